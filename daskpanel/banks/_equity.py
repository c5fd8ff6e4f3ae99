"""Whether banks hold the equity that minimises cost: the derivative of cost in equity, against its price."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from daskpanel._errors import PanelError
from daskpanel._public import public
from daskpanel.banks._design import Design
from daskpanel.banks._inference import Bootstrap, bootstrap_facts
from daskpanel.estimators.local._model import LocalModel
from daskpanel.estimators.local._rows import Rows
from daskpanel.estimators.local._smoother import statuses
from daskpanel.results._base import TableResult
from daskpanel.results._summary import Summary, Table, with_period_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VERDICTS = ("too little", "not rejected", "too much")
_PUBLISHED_SIZES = (300e3, 2e6, 10e6, 50e6)


def equity_position(design: Design, equity: str | None, price: Sequence[float]) -> int:
    if np.shape(price) != (2,) or not 0 <= price[0] <= price[1]:
        raise PanelError(
            f"price is the lowest and the highest price of equity, such as (0.14, 0.18), not {price!r}"
        )
    name = equity or ("equity" if "equity" in design.fixed or not design.fixed else design.fixed[-1])
    if name not in design.fixed:
        raise PanelError(f"{name!r} is not among the cost function's fixed inputs; add it to fixed=")
    return design.names.index(name)


def equity_test(
    design: Design,
    model: LocalModel,
    bootstrap: Bootstrap,
    rows: Rows,
    position: int,
    price: Sequence[float],
) -> "EquityTest":
    """With m the fitted log of cost over the numeraire w, dC/dZ = w exp(m) (dm / d log(offset + Z)) / (offset + Z)."""
    data = model.data
    targets = np.eye(1 + len(data.labels))[[0, 1 + position]]
    draws = bootstrap.run(
        model, design.x(rows)[:, None], data.cells.encode(rows.categories), np.ones(1), targets
    )
    levels = design.levels(rows)
    scale = levels[:, -1] / (levels[:, position] + design.offsets[position])
    estimate = scale * np.exp(draws.estimates[:, 0]) * draws.estimates[:, 1]
    replicates = draws.estimates[..., None] + draws.errors
    with np.errstate(over="ignore", invalid="ignore"):
        errors = scale[:, None] * np.exp(replicates[:, 0]) * replicates[:, 1] - estimate[:, None]
        columns = bootstrap.inference(estimate, errors, 0.0, statuses(draws.degrees, model.kernel.degree))
    table = pd.DataFrame(design.row_labels(rows) | columns)
    known = np.isfinite(table["std_error"])
    for name, beyond in (
        ("p_too_little", errors <= (estimate + price[1])[:, None]),
        ("p_too_much", errors >= (estimate + price[0])[:, None]),
    ):
        table[name] = np.where(known, (1 + beyond.sum(axis=1)) / (1 + errors.shape[1]), np.nan)
    table["verdict"] = _verdicts(table, 1 - bootstrap.level)
    table["size"], table["outside"] = design.size(rows), data.extent.outside(design.x(rows), rows.keys)
    about = {
        "equity": design.names[position],
        "price": list(price),
        "size": design.size_label,
        "notes": [*design.caveats, *model.notes],
    }
    return EquityTest(table, ("unit", "time"), bootstrap.about(model) | about)


def _verdicts(table: pd.DataFrame, significance: float) -> np.ndarray:
    little, much = (table[name] for name in ("p_too_little", "p_too_much"))
    return np.select(
        [little <= significance, much <= significance, little.notna()],
        ["too little", "too much", "not rejected"],
        "unknown",
    )


@dataclass(frozen=True, eq=False, repr=False)
class EquityTest(TableResult):
    """A row per bank and period; `estimate` is the derivative of cost in equity.

    At the optimum a dollar of equity saves its price. `p_too_little` tests the null that it saves at most
    the highest price, and `p_too_much` that it saves at least the lowest. `verdict` is at significance 1 -
    level.
    """

    @public
    def shares(
        self, *, significance: Sequence[float] = (0.01, 0.1), sizes: Sequence[float] = _PUBLISHED_SIZES
    ) -> pd.DataFrame:
        """The percentage of banks with each verdict, by period, size class and significance.

        Banks are `unknown` without a test, or at a significance below 1/(reps + 1), which no p-value reaches.

        Args:
            sizes: The limits of the classes; by default the published ones, in thousands of dollars.
        """
        table, rows, kinds = self._table, [], (*_VERDICTS, "unknown")
        least = 1 / (1 + (self._about["reps"] or 0))
        classes = {"all": np.ones(len(table), bool)}
        for low, high in pairwise([-np.inf, *np.sort(np.ravel(sizes)), np.inf]):
            label = (
                f"up to {high:,.10g}"
                if low == -np.inf
                else f"over {low:,.10g}" + (f" to {high:,.10g}" if high < np.inf else "")
            )
            classes[label] = ((table["size"] > low) & (table["size"] <= high)).to_numpy()
        for time in table["time"].unique():
            for label, inside in classes.items():
                banks = table[inside & (table["time"] == time)]
                for level in np.atleast_1d(significance) if len(banks) else ():
                    verdicts = _verdicts(banks, level)
                    verdicts = np.where(level >= least, verdicts, "unknown")
                    shares = {name.replace(" ", "_"): 100 * (verdicts == name).mean() for name in kinds}
                    rows.append(
                        {"time": time, "size": label, "banks": len(banks), "significance": level} | shares
                    )
        found = pd.DataFrame(rows)
        return found if found["unknown"].any() else found.drop(columns="unknown")

    def summary(self) -> Summary:
        """The verdicts by size class."""
        about, table = self._about, self._table
        facts = {
            "Derivative": f"of cost in {about['equity']}, local quadratic; "
            f"median {table['estimate'].median():.4f}",
            "Price": f"{about['price'][0]:g} to {about['price'][1]:g} per unit of {about['equity']}, "
            "in the period of cost",
        }
        shown = Table(
            with_period_labels(self.shares(), about["freq"]).round(2),
            f"Percentage of banks, by {about['size']}",
        )
        return Summary(
            "Do banks hold the equity that minimises cost?",
            facts | bootstrap_facts(about),
            [shown],
            about["notes"],
        )

    def plot(self) -> "Figure":
        """Plot each bank's derivative against its size, with the range in which equity would be optimal."""
        from daskpanel.banks._plots import plot_equity

        return plot_equity(self._table, self._about)
