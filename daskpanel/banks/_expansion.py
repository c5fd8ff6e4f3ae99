"""Expansion-path scale economies: each bank's returns to scale at its own output mix."""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskpanel._errors import PanelError, listing
from daskpanel._public import public
from daskpanel.banks._design import Design, Periods
from daskpanel.banks._elasticity import ELASTICITIES, elasticity, words_fact
from daskpanel.banks._inference import (
    ROUNDING,
    Bootstrap,
    bootstrap_facts,
    cost_ratios,
    growth_in_words,
    measure_about,
    measure_notes,
)
from daskpanel.banks._size_cap import split_factor
from daskpanel.estimators.local._model import LocalModel
from daskpanel.estimators.local._rows import Rows
from daskpanel.panel._calendar import period_labels
from daskpanel.results._base import TableResult
from daskpanel.results._summary import Summary, Table, with_period_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CLASSES = ("increasing", "constant", "decreasing")


def expansion_path(
    design: Design,
    model: LocalModel,
    bootstrap: Bootstrap,
    time: Periods,
    step: float,
    scale_fixed: bool,
    units: Any,
) -> "ExpansionPath":
    rows = design.rows_in(time)
    sizes = pd.Series(design.size(rows)).groupby(rows.time)
    ranks = sizes.rank(method="average", pct=True).to_numpy()
    complete = None
    if units is not None:
        ids = pd.Index(design.row_labels(rows)["unit"])
        wanted = pd.Index(np.ravel(list(units) if isinstance(units, Set | Mapping) else units))
        if len(wanted) == 0 or not wanted.isin(ids).all():
            raise PanelError(
                f"units names no bank, or one without a usable row then: {listing(wanted.difference(ids))}"
            )
        places = sizes.rank(method="min", ascending=False)
        complete = None if ids.isin(wanted).all() else int(places[~ids.isin(wanted)].min()) - 1
        rows, ranks = rows[ids.isin(wanted)], ranks[ids.isin(wanted)]
    last = rows.time == rows.time[-1]
    subject = f"the median {'bank' if complete is None else 'of these banks'} in "
    subject += period_labels(design.times[rows.time[-1:]], design.rows.freq)[0]
    table, words = path_table(design, model, bootstrap, rows, step, scale_fixed, last, subject)
    table.insert(table.columns.get_loc("cost"), "size_quartile", np.ceil(4 * ranks - 1e-9).astype(int))
    about = {"step": step, "largest_included": complete, "in_words": words}
    return ExpansionPath(
        table, ("unit", "time"), measure_about(design, model, bootstrap, scale_fixed) | about
    )


def path_table(
    design: Design,
    model: LocalModel,
    bootstrap: Bootstrap,
    rows: Rows,
    step: float,
    scale_fixed: bool,
    told: NDArray[np.bool_],
    subject: str,
) -> tuple[pd.DataFrame, str]:
    """The measure at these rows, and a sentence on those that are `told`."""
    data, factors = model.data, (1 + step, 1 - step)
    points = design.levels(rows), rows.time, data.cells.encode(rows.categories)
    columns, _, _ = cost_ratios(design, model, bootstrap, *points, factors, scale_fixed)
    elasticities = {name: columns.pop(name) for name in ELASTICITIES}
    table = pd.DataFrame(design.row_labels(rows) | columns)
    idle = ~points[0][:, : len(design.outputs)].any(axis=1)
    table.loc[idle, "status"] = "no output to scale"
    low, high = table["conf_low"], table["conf_high"]
    table["returns"] = np.select(
        [idle, high < 1 - ROUNDING, low > 1 + ROUNDING, low <= high],
        ["unknown", "increasing", "decreasing", "constant"],
        "unknown",
    )
    table["size"], table["cost"] = design.size(rows), design.cost(rows)
    table["outside"] = data.extent.outside(design.x(rows), rows.keys)
    chosen = points[0][told], points[1][told], points[2][told]
    known = {bool(scale_fixed): elasticities["elasticity"][told]}
    return table.assign(**elasticities), growth_in_words(design, model, subject, chosen, factors, known)


@dataclass(frozen=True, eq=False, repr=False)
class ExpansionPath(TableResult):
    """A row per bank and period. `returns` is "increasing" if the interval lies below 1, "decreasing" if above,
    and "constant" if it holds 1; without an interval, or for a bank with no output, it is "unknown". `statistic`
    and `p_value` test constant returns.

    The measure is no elasticity. `elasticity`, the percentage rise in cost for 1% more output, is
    1 + log(measure) / log(theta), and `elasticity_low` and `elasticity_high` are its interval.
    """

    def counts(self) -> pd.DataFrame:
        """The number of banks with each kind of returns, by period."""
        counts = pd.crosstab(self._table["time"], self._table["returns"])
        classes = [*CLASSES, *(["unknown"] if "unknown" in counts else [])]
        return counts.reindex(columns=classes, fill_value=0).rename_axis(columns=None).reset_index()

    def quartiles(self) -> pd.DataFrame:
        """The spread of the estimates, and the kinds of returns, by period and size quartile.

        The elasticity and its limits are medians over the banks.
        """
        groups = self._table.groupby(["time", "size_quartile"])
        spread = groups["estimate"].describe().rename(columns={"25%": "q1", "50%": "median", "75%": "q3"})
        kinds = {
            name: groups["returns"].agg(lambda returns, name=name: (returns == name).sum())
            for name in CLASSES
        }
        table = spread[["min", "q1", "median", "mean", "q3", "max"]].assign(**kinds)
        return table.join(groups[self._elasticities].median()).reset_index()

    @property
    def _elasticities(self) -> list[str]:
        return [name for name in ELASTICITIES if name in self._table]  # a result saved without them has none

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
        over["extra_cost"] = over["cost"] * (over["parts"] * factor - 1)
        over["elasticity"] = elasticity(
            over["measure"], (1 + self._about["step"]) / (1 - self._about["step"])
        )
        return over.reset_index(drop=True)

    def summary(self) -> Summary:
        """The kinds of returns by period, and the estimates by size quartile."""
        about, table = self._about, self._table
        facts = words_fact(about) | {
            "Path": f"outputs from {1 - about['step']:g} to {1 + about['step']:g} times each bank's own"
        }
        counts = self.counts().assign(median=table.groupby("time")["estimate"].median().to_numpy())
        counts = counts.join(table.groupby("time")[self._elasticities].median(), on="time")
        quartiles = self.quartiles().drop(columns=["min", "q1", "mean", "q3", "max"])
        tables = [
            Table(with_period_labels(shown, about["freq"]).round(3), caption)
            for shown, caption in (
                (
                    counts,
                    "Banks by returns to scale, and the medians of their measures, elasticities and limits",
                ),
                (quartiles, f"By quartile of {about['size']}"),
            )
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
