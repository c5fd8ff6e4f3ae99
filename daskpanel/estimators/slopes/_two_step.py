"""The traditional two-step estimator, with Stock and Watson's (2008) covariance."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskpanel._public import public
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.engine._resumable import resumable
from daskpanel.engine._storage import PathLike
from daskpanel.estimators._bands import Bands
from daskpanel.estimators._linear import Floats, invert, mirrored
from daskpanel.estimators._tiling import Tile
from daskpanel.estimators.slopes._finish import finish, identification
from daskpanel.estimators.slopes._least_squares import (
    effective_units,
    invert_residual_products,
    statistic_count,
    unit_statistics,
)
from daskpanel.estimators.slopes._model import Model, Pass, specify
from daskpanel.estimators.slopes._result import SlopeResult
from daskpanel.estimators.slopes._scores import bootstrap_influences
from daskpanel.kernels._slopes import ROWS, UNITS, two_step_residuals
from daskpanel.terms._language import Terms

_NOTE = (
    "The first step takes part of the regressors' effect into the loadings, which shrinks the slopes towards "
    "zero, and the errors ignore that step. one_step has neither fault."
)


@public
@resumable
def two_step(
    panel: xr.Dataset,
    y: str,
    x: Terms,
    *,
    factors: Terms = (),
    window: int | None = None,
    step: int = 1,
    min_periods: int | None = None,
    reps: int | None = 5000,
    where: str | None = None,
    level: float = 0.95,
    seed: int = 0,
    checkpoint: PathLike | None = None,
) -> SlopeResult:
    """Regress each unit's y on the factors, then y - beta_i'F_t on x with unit fixed effects.

    The covariance is Stock and Watson's. With x demeaned by unit, residuals u, N rows, n units and T_i rows
    in unit i, its middle term is

        sum_i (T_i - 1)/(T_i - 2) [N/(N - n - k) sum_t x x' u^2 - (sum_t x x')(sum_t u^2)/(T_i - 1)^2],

    which is theirs when all T_i are equal, and an extension otherwise.

    The arguments are those of `one_step`. `reps` and `seed` serve only the inference across windows.
    """
    model = specify(panel, y, x, factors, window, step, min_periods, reps, level, seed, where)
    fit = model.in_passes(partial(_fit, model), statistic_count(model.whole.k))
    return finish(
        model,
        fit,
        method="two-step",
        covariance=fit["covariance"],
        errors="Stock-Watson",
        correction="N / (N - units - regressors), and Stock and Watson's for fixed T",
        notes=[_NOTE] if model.whole.factors else [],
    )


def _totals(work: Pass, block: Block) -> dict[str, Any]:
    return unit_statistics(work, block)[0]


def _residuals(work: Pass, slopes: Floats, bread: Floats, block: Block) -> tuple[Floats, Bands]:
    middle = np.zeros((len(work.chosen), 3, work.k, work.k))

    def fill(tile: Tile, number: int, out: Floats) -> None:
        options = tile.starts, tile.width, work.factors, work.min_periods
        two_step_residuals(tile.values, number, *options, slopes[tile.windows], out, middle[tile.windows])

    scores = work.tiling(work.sample(block)).by_band(work.labels, work.k, fill)
    return mirrored(middle), scores.transformed(bread)


def _fit(model: Model, work: Pass) -> dict[str, Any]:
    k = work.k
    totals = reduce_blocks("two-step", model.blocks, partial(_totals, work))
    counts = totals["counts"]
    # A regressor that the factors explain still gets a number from the second step, but one that says
    # nothing about its slope. So identification is judged, and such a regressor dropped, as in one step.
    judged = invert_residual_products(totals, k)
    bread = invert(totals["within"] * judged.kept[:, :, None] * judged.kept[:, None, :]).matrix
    slopes = np.einsum("wab,wb->wa", bread, totals["residual"][:, :k, k])
    middle, draws = bootstrap_influences("two-step-errors", model, partial(_residuals, work, slopes, bread))
    freedom = counts[:, ROWS] - counts[:, UNITS] - judged.kept.sum(axis=1)
    inflation = counts[:, ROWS] / np.where(freedom > 0, freedom, np.nan)
    return {
        "slopes": slopes,
        "draws": draws,
        "covariance": bread @ (inflation[:, None, None] * middle[:, 0] - middle[:, 1] + middle[:, 2]) @ bread,
        "status": identification(counts, judged),
        "counts": counts,
        "effective_units": effective_units(totals, k),
        "audit": totals["audit"],
    }
