"""Residuals, and their correlation within units and within periods."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel.engine._arrays import lazy_blocks
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.engine._cells import Cells
from daskpanel.engine._packed import Packed
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.ols._fit import Fit
from daskpanel.estimators.ols._rows import Rows
from daskpanel.estimators.ols._solve import Solution


def _unweighted(solution: Solution, block: Block) -> Packed:
    """The regressors as they enter the fit, and then the residual, in each row that is used."""
    rows = Rows(solution.problem, block)
    return Packed(rows.cells, np.ascontiguousarray((rows.with_residuals(solution.slopes) / rows.roots).T))


def _residuals(solution: Solution, block: Block) -> Packed:
    rows = Rows(solution.problem, block)
    return Packed(rows.cells, rows.with_residuals(solution.slopes)[-1] / rows.roots)


def residuals(fit: Fit) -> xr.DataArray:
    panel = fit.model.panel
    values = lazy_blocks("residuals", fit.blocks, partial(_residuals, fit.solution), panel.sizes["time"])
    return xr.DataArray(
        values, {name: panel[name] for name in ("unit", "time")}, ("unit", "time"), "residual"
    )


def correlations(fit: Fit, lags: int) -> pd.DataFrame:
    found = reduce_blocks("correlations", fit.blocks, partial(_step, fit.solution, lags))
    sums, earlier = found["sums"], found["edges"][0][1].between(0, 0)
    for head, tail in found["edges"]:  # the pairs of units that lie in different blocks
        joined = Packed.stacked([earlier, head])
        sums[1] += _across_units(joined, lags) - _across_units(earlier, lags) - _across_units(head, lags)
        earlier = _last_units(Packed.stacked([earlier, tail]), lags)
    count, a, b, aa, bb, ab = np.moveaxis(sums, 2, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        values = (count * ab - a * b) / np.sqrt((count * aa - a**2) * (count * bb - b**2))
    names = [*fit.labels, "residual"]
    index = pd.MultiIndex.from_product(
        [["unit", "time"], range(1, lags + 1), names], names=["within", "lag", "term"]
    )
    table = pd.DataFrame(
        {"correlation": values.ravel(), "pairs": count.ravel().round().astype(int)}, index
    ).reset_index()
    return table[table["term"] != "intercept"].reset_index(drop=True)


def _step(solution: Solution, lags: int, block: Block) -> dict[str, Any]:
    values = _unweighted(solution, block)
    cells, head = values.cells, values.between(0, min(lags, values.shape[0]))
    later = (cells & cells.moved(lag) for lag in range(1, lags + 1))
    within = [_pair_sums(values.at(each), values.at(each.moved(-lag))) for lag, each in enumerate(later, 1)]
    edges = [replace(each, values=each.values.copy()) for each in (head, _last_units(values, lags))]
    return {"sums": np.array([within, _across_units(values, lags)]), "edges": [edges]}


def _last_units(values: Packed, count: int) -> Packed:
    return values.between(max(values.shape[0] - count, 0), values.shape[0])


def _across_units(values: Packed, lags: int) -> Floats:
    """`_pair_sums` by lag, of the rows in one period whose units lie that far apart."""
    cells, sums = values.cells, []
    for lag in range(1, lags + 1):
        shifted = replace(
            values, cells=Cells(cells.shape, cells.starts + lag * cells.shape[1], cells.lengths)
        )
        shared = cells & shifted.cells
        sums.append(_pair_sums(values.at(shared), shifted.at(shared)))
    return np.array(sums)


def _pair_sums(a: Floats, b: Floats) -> Floats:
    """By (statistic, column): the count, the sums, the squares and the product of (pair, column) values."""
    ones = np.ones(len(a))
    products = (np.einsum("nc,nc->c", *pair) for pair in ((a, a), (b, b), (a, b)))
    return np.array([np.full(a.shape[1], len(a)), ones @ a, ones @ b, *products])
