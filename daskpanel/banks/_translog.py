"""A test of the translog cost function: are its coefficients the same for small and large banks?"""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from daskpanel.banks._design import CostVariables, Design, Periods
from daskpanel.banks._ray import cell_labels
from daskpanel.estimators._linear import Floats, invert
from daskpanel.estimators.local._cells import Cells
from daskpanel.estimators.local._model import LocalModel
from daskpanel.estimators.local._rows import Rows
from daskpanel.results._base import TableResult
from daskpanel.results._summary import Summary, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BANKS_PER_COEFFICIENT = 5


def translog_test(design: Design, model: LocalModel, time: Periods, leverage: bool) -> "TranslogTest":
    periods = design.rows.observed.tolist() if time is None else design.periods(time)
    step = partial(_tests, design.variables, model.data.cells, leverage)
    table = pd.DataFrame(
        [row for rows in design.rows.by_periods("translog-test", step, periods) for row in rows]
    )
    table["time"], table["cell"] = design.times[table["time"]], cell_labels(model)[table["cell"]]
    about = {"freq": design.rows.freq, "size": design.size_label, "covariance": "HC3" if leverage else "HC0"}
    return TranslogTest(table, ("time", "cell"), about)


def _tests(variables: CostVariables, cells: Cells, leverage: bool, rows: Rows) -> list[dict[str, Any]]:
    x, y, size = variables.regressors(variables.levels(rows), None), variables.y(rows), variables.size(rows)
    groups = pd.DataFrame({"time": rows.time, "cell": cells.numbers(rows.categories)}).groupby(
        ["time", "cell"]
    )
    return [
        {"time": period, "cell": number} | _wald(x[at], y[at], size[at], leverage)
        for (period, number), at in sorted(groups.indices.items())
    ]


def _wald(x: Floats, y: Floats, size: Floats, leverage: bool) -> dict[str, Any]:
    """(b1 - b2)' (V1 + V2)^-1 (b1 - b2), for the banks up to the median size and those above it."""
    first, second = np.triu_indices(x.shape[1])
    count = 1 + x.shape[1] + len(first)
    found = {"banks": len(y), "statistic": np.nan, "df": count, "p_value": np.nan}
    small = size <= np.median(size)
    if min(small.sum(), (~small).sum()) <= count:
        return found | {"status": "too few banks"}
    # The statistic is the same in any basis of the quadratics; an orthonormal one keeps it well conditioned.
    centred = x - x.mean(axis=0)
    design = np.column_stack([np.ones(len(x)), centred, centred[:, first] * centred[:, second]])
    if not all(invert((design[half].T @ design[half])[None]).kept.all() for half in (small, ~small)):
        return found | {"status": "not identified: collinear"}
    basis = np.linalg.qr(design)[0]
    gap, covariance = np.zeros(count), np.zeros((count, count))
    for sign, half in ((1, small), (-1, ~small)):
        weights = np.linalg.pinv(basis[half])
        coefficients = weights @ y[half]
        residuals = y[half] - basis[half] @ coefficients
        if leverage:
            residuals /= np.maximum(1 - np.einsum("ij,ji->i", basis[half], weights), 1e-12)
        gap += sign * coefficients
        covariance += (weights * residuals**2) @ weights.T
    statistic = gap @ np.linalg.lstsq(covariance, gap, rcond=None)[0]
    return found | {"statistic": statistic, "p_value": chdtrc(count, statistic), "status": "ok"}


@dataclass(frozen=True, eq=False, repr=False)
class TranslogTest(TableResult):
    """A row per period and cell: the Wald `statistic`, its `df` and its `p_value`."""

    def summary(self) -> Summary:
        """The range of the statistics, and how many cells reject."""
        table, about = self._table, self._about
        tested = table[table["status"] == "ok"]
        facts = {
            "Cells": f"{len(tested):,} tested, {len(table) - len(tested):,} too small or collinear",
            "Split": f"at each cell's median {about['size']}; {table['df'].iloc[0]} coefficients, "
            f"{about['covariance']} covariance",
        }
        found = {
            "least": tested["statistic"].min(),
            "greatest": tested["statistic"].max(),
            "p_greatest": tested["p_value"].max(),
        }
        found |= {
            f"rejected at {level:.0%}": int((tested["p_value"] <= level).sum()) for level in (0.05, 0.01)
        }
        notes = []
        if about["covariance"] == "HC0":
            notes.append(
                "With this many coefficients White's covariance rejects a true translog far too often; "
                "see vcov='HC3'."
            )
        elif small := int((tested["banks"] < _BANKS_PER_COEFFICIENT * tested["df"]).sum()):
            notes.append(
                f"Cells tested with under {_BANKS_PER_COEFFICIENT} banks per coefficient: {small:,}. HC3 has "
                "little power there, so not rejecting says little."
            )
        return Summary(
            "Translog: the same coefficients for small and large banks?",
            facts,
            [Table(pd.DataFrame([found]))],
            notes,
        )

    def plot(self) -> "Figure":
        """Plot each cell's statistic by period, with the 1% critical value."""
        from daskpanel.banks._plots import plot_translog

        return plot_translog(self._table)
