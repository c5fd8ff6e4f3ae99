"""Residuals, and their correlation within units and within periods."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel.engine._arrays import lazy_blocks
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.ols._fit import Fit
from daskpanel.estimators.ols._rows import Rows
from daskpanel.estimators.ols._solve import Solution


def _unweighted(solution: Solution, block: Block) -> Floats:
    """The regressors as they enter the fit, and the residual, by (unit, column, period); NaN where not used."""
    rows = Rows(solution.problem, block)
    return rows.with_residuals(solution.slopes) / np.where(rows.usable, rows.roots, np.nan)[:, None]


def _residuals(solution: Solution, block: Block) -> Floats:
    return _unweighted(solution, block)[:, -1]


def residuals(fit: Fit) -> xr.DataArray:
    panel = fit.model.panel
    values = lazy_blocks("residuals", fit.blocks, partial(_residuals, fit.solution), panel.sizes["time"])
    return xr.DataArray(
        values, {name: panel[name] for name in ("unit", "time")}, ("unit", "time"), "residual"
    )


def correlations(fit: Fit, lags: int) -> pd.DataFrame:
    found = reduce_blocks("correlations", fit.blocks, partial(_step, fit.solution, lags))
    sums, earlier = found["sums"], found["edges"][0][1][:0]
    for head, tail in found["edges"]:  # the pairs of units that lie in different blocks
        joined = np.concatenate([earlier, head])
        sums[1] += _pair_sums(joined, 0, lags) - _pair_sums(earlier, 0, lags) - _pair_sums(head, 0, lags)
        earlier = np.concatenate([earlier, tail])[-lags:]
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
    sums = np.array([_pair_sums(values, axis, lags) for axis in (2, 0)])
    return {"sums": sums, "edges": [(values[:lags].copy(), values[-lags:].copy())]}


def _pair_sums(values: Floats, axis: int, lags: int) -> Floats:
    """By (lag, statistic, column): the count, sums, squares and product of the pairs that lie `lag` apart."""
    values = np.moveaxis(values, [axis, 1], [0, 2])
    present, filled = 1.0 * ~np.isnan(values), np.nan_to_num(values)
    factors = (
        (present, present),
        (filled, present),
        (present, filled),
        (filled**2, present),
        (present, filled**2),
        (filled, filled),
    )
    return np.array(
        [[np.einsum("abc,abc->c", a[lag:], b[:-lag]) for a, b in factors] for lag in range(1, lags + 1)]
    )
