"""The whole study of returns to scale, from a fitted cost function to a report."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from daskpanel._errors import counted
from daskpanel.banks._cost import CostFunction
from daskpanel.banks._design import Periods
from daskpanel.banks._expansion import ExpansionPath
from daskpanel.results._report import Section
from daskpanel.results._summary import Summary, Table, with_period_labels

_MOST_RAYS = 24
_MOST_PERIODS = 6


@dataclass(frozen=True)
class Study:
    """`inference` holds the measures' shared options, and `equity` those of the equity test, or None to skip it."""

    model: CostFunction
    time: Periods
    scale_fixed: bool
    inference: Mapping[str, Any]
    equity: Mapping[str, Any] | None
    cap: float | None = None
    specifications: Mapping[str, Any] | None = None

    def periods(self) -> list[Any]:
        """By default the first, the middle and the last of the periods with rows."""
        design = self.model._design
        observed = design.rows.observed
        positions = (
            np.unique(observed[[0, len(observed) // 2, -1]])
            if self.time is None
            else design.periods(self.time)
        )
        return list(design.times[positions])

    def run(self, show: Callable[[Summary], None]) -> tuple[ExpansionPath, list[Section]]:
        """Compute each part, showing its summary as it ends."""
        model, periods, freq = self.model, self.periods(), self.model._design.rows.freq
        sections = [
            Section(title) for title in ("Banks", "Cost function", "Expansion paths", "Rays", "Translog")
        ]
        banks, fit, paths, rays, translog = sections

        def add(section: Section, summary: Summary) -> None:
            section.summary(summary)
            show(summary)

        def table(title: str, frame: pd.DataFrame) -> Summary:
            return Summary(title, {}, [Table(with_period_labels(frame, freq) if "time" in frame else frame)])

        banks.summary(table("Summary statistics", model.describe(periods)))
        banks.summary(table("Banks in each cell", model.cell_counts(periods)))
        banks.figure(model.plot_sizes(periods), "The distribution of size.")
        add(fit, model.summary())
        searched = model._model.surface is not None
        fit.figure(
            model.plot(), "The cross-validation criterion." if searched else "The fit along each variable."
        )

        expansion = model.expansion_path(periods, scale_fixed=self.scale_fixed, **self.inference)
        add(paths, expansion.summary())
        if len(periods) <= _MOST_PERIODS:
            paths.figure(
                expansion.plot(), "Each bank's measure. An interval below 1 means increasing returns."
            )
        others = model.robustness(periods, specifications=self.specifications, reps=None)
        add(paths, others.summary())
        if len(periods) <= _MOST_PERIODS:
            paths.figure(
                others.plot(), "The median elasticity under each choice. Below 1 means increasing returns."
            )
        if self.cap is not None:
            split = expansion.size_cap(self.cap)
            if model._design.fixed and not self.scale_fixed:
                growing = model.expansion_path(periods, scale_fixed=True, reps=None)
                split["if fixed inputs split too"] = growing.size_cap(self.cap)["extra_cost"]
            add(
                paths,
                table(f"Splitting {counted(split['unit'].nunique(), 'bank')} above {self.cap:,.10g}", split),
            )

        ray = model.ray_scale(periods, scale_fixed=self.scale_fixed, **self.inference)
        add(rays, ray.summary())
        if len(ray.tidy().groupby(["time", "cell"])) <= _MOST_RAYS:
            rays.figure(
                ray.plot(),
                "Average cost along the median bank's ray. A falling curve means increasing returns.",
            )
        test = model.translog_test()
        add(translog, test.summary())
        translog.figure(test.plot(), "The Wald statistic of each period and cell.")
        if self.equity is not None:
            equity = model.equity_test(periods[-1], **self.equity, **self.inference)
            sections.append(Section("Equity"))
            add(sections[-1], equity.summary())
            sections[-1].figure(
                equity.plot(), "Above the shaded range a bank has too much equity, and below it too little."
            )
        return expansion, sections
