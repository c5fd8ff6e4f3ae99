"""Expansion-path scale economies: each bank's returns to scale at its own output mix."""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from daskpanel._errors import PanelError, listing
from daskpanel._public import public
from daskpanel.banks._design import Design, Periods
from daskpanel.banks._inference import (
    ROUNDING,
    Bootstrap,
    bootstrap_facts,
    cost_ratios,
    measure_about,
    measure_notes,
)
from daskpanel.banks._size_cap import split_factor
from daskpanel.estimators.local._model import LocalModel
from daskpanel.results._base import TableResult
from daskpanel.results._summary import Summary, Table, with_period_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CLASSES = ("increasing", "constant", "decreasing")


def expansion_path(
    design: Design,
    model: LocalModel,
    bootstrap: Bootstrap,
    time: Periods,
    step: float,
    scale_fixed: bool,
    units: Any,
) -> "ExpansionPath":
    rows, data = design.rows_in(time), model.data
    ranks = (
        pd.Series(design.size[rows])
        .groupby(design.rows.time[rows])
        .rank(method="average", pct=True)
        .to_numpy()
    )
    complete = None
    if units is not None:
        ids = pd.Index(design.row_labels(rows)["unit"])
        wanted = pd.Index(np.ravel(list(units) if isinstance(units, Set | Mapping) else units))
        if len(wanted) == 0 or not wanted.isin(ids).all():
            raise PanelError(
                f"units names no bank, or one without a usable row then: {listing(wanted.difference(ids))}"
            )
        places = pd.Series(-design.size[rows]).groupby(design.rows.time[rows]).rank(method="min")
        complete = None if ids.isin(wanted).all() else int(places[~ids.isin(wanted)].min()) - 1
        rows, ranks = rows[ids.isin(wanted)], ranks[ids.isin(wanted)]
    codes = data.cells.codes[data.row_cells[rows]]
    levels, periods = design.levels[rows], design.rows.time[rows]
    columns, _, _ = cost_ratios(
        design, model, bootstrap, levels, periods, codes, (1 + step, 1 - step), scale_fixed
    )
    table = pd.DataFrame(design.row_labels(rows) | columns)
    low, high = table["conf_low"], table["conf_high"]
    table["returns"] = np.select(
        [high < 1 - ROUNDING, low > 1 + ROUNDING, low <= high],
        ["increasing", "decreasing", "constant"],
        "unknown",
    )
    table["size"] = design.size[rows]
    table["size_quartile"] = np.ceil(4 * ranks - 1e-9).astype(int)
    table["cost"] = design.cost[rows]
    table["outside"] = data.extent.outside(data.x[rows], data.groups[rows])
    return ExpansionPath(
        table,
        ("unit", "time"),
        measure_about(design, model, bootstrap, scale_fixed) | {"step": step, "largest_included": complete},
    )


@dataclass(frozen=True, eq=False, repr=False)
class ExpansionPath(TableResult):
    """A row per bank and period. `returns` is "increasing" if the interval lies below 1, "decreasing" if above,
    and "constant" if it holds 1. `statistic` and `p_value` test constant returns."""

    def counts(self) -> pd.DataFrame:
        """The number of banks with each kind of returns, by period."""
        counts = pd.crosstab(self._table["time"], self._table["returns"])
        classes = [*_CLASSES, *(["unknown"] if "unknown" in counts else [])]
        return counts.reindex(columns=classes, fill_value=0).rename_axis(columns=None).reset_index()

    def quartiles(self) -> pd.DataFrame:
        """The spread of the estimates, and the kinds of returns, by period and size quartile."""
        groups = self._table.groupby(["time", "size_quartile"])
        spread = groups["estimate"].describe().rename(columns={"25%": "q1", "50%": "median", "75%": "q3"})
        kinds = {
            name: groups["returns"].agg(lambda returns, name=name: (returns == name).sum())
            for name in _CLASSES
        }
        return spread[["min", "q1", "median", "mean", "q3", "max"]].assign(**kinds).reset_index()

    @public
    def size_cap(self, cap: float, *, largest: int = 20) -> pd.DataFrame:
        """The yearly cost of splitting each bank above `cap` into the fewest equal parts within it.

        A part's cost follows from the mean measure of the period's `largest` banks. The parts share the fixed
        inputs too, so the measure that fits is the one with `scale_fixed`. The cost is the period's
        own, so a merger's spike carries over.
        """
        if not cap > 0:
            raise PanelError(f"cap must be a positive size, not {cap!r}")
        table, included = self._table, self._about["largest_included"]
        if largest > (largest if included is None else included):
            raise PanelError(
                f"size_cap needs the {largest} largest banks, and units= kept only the first {included}; "
                "include them, or lower largest="
            )
        top = table.sort_values("size").groupby("time").tail(largest)
        over = table.loc[table["size"] > cap, ["unit", "time", "size", "cost"]]
        over["measure"] = top.groupby("time")["estimate"].mean().reindex(over["time"]).to_numpy()
        over["parts"] = np.ceil(over["size"] / cap).astype(int)
        factor = split_factor(over["measure"], 1 / over["parts"], self._about["step"])[1]
        return over.assign(extra_cost=over["cost"] * (over["parts"] * factor - 1)).reset_index(drop=True)

    def summary(self) -> Summary:
        """The kinds of returns by period, and the estimates by size quartile."""
        about, table = self._about, self._table
        facts = {"Path": f"outputs from {1 - about['step']:g} to {1 + about['step']:g} times each bank's own"}
        counts = self.counts().assign(median=table.groupby("time")["estimate"].median().to_numpy())
        tables = [
            Table(
                with_period_labels(counts, about["freq"]), "Banks by returns to scale, and the median measure"
            ),
            Table(with_period_labels(self.quartiles(), about["freq"]), f"By quartile of {about['size']}"),
        ]
        notes = measure_notes(about, int(table["outside"].sum()), len(table), "banks")
        if flagged := int((table["status"] != "ok").sum()):
            notes.append(f"{flagged:,} rows have a status other than ok.")
        return Summary(
            "Expansion-path scale economies (below 1: increasing returns)",
            facts | bootstrap_facts(about),
            tables,
            notes,
        )

    def plot(self) -> "Figure":
        """Plot each bank's interval, sorted by its upper limit, a panel per size quartile and period."""
        from daskpanel.banks._plots import plot_expansion

        return plot_expansion(with_period_labels(self._table, self._about["freq"]), self._about["level"])
