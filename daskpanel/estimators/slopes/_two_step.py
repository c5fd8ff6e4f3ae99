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
from daskpanel.estimators.slopes._feedback import feedback_notes, measure_feedback
from daskpanel.estimators.slopes._finish import finish
from daskpanel.estimators.slopes._least_squares import (
    effective_units,
    score_maps,
    solve_one_step,
    statistic_count,
    unit_statistics,
)
from daskpanel.estimators.slopes._model import Model, Pass, specify
from daskpanel.estimators.slopes._result import SlopeResult
from daskpanel.estimators.slopes._scores import bootstrap_influences
from daskpanel.estimators.slopes._shocks import clustered
from daskpanel.estimators.slopes._status import identification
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
    cluster: Terms = "unit",
    lags: int | None = None,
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

    which is theirs when all T_i are equal, and an extension otherwise. It takes rows as independent; any
    `cluster` but "unit" replaces it.

    The arguments are those of `one_step`. `reps` and `seed` serve only the inference across windows.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=200, months=60, slope=-0.5, feedback=0)
        >>> dp.two_step(panel, "ret", "lag(log(tna))", factors=["mktrf", "smb", "hml", "umd"])
    """
    model = specify(panel, y, x, factors, window, step, min_periods, reps, level, seed, where, cluster, lags)
    fit = model.in_passes(partial(_fit, model), statistic_count(model.whole.k))
    notes = feedback_notes(model, fit, "two-step") or [_NOTE] * bool(model.whole.factors)
    if not model.whole.clustering.plain:
        return finish(model, fit, method="two-step", covariance=fit["covariance"], notes=notes)
    return finish(
        model,
        fit,
        method="two-step",
        covariance=fit["stock_watson"],
        errors="Stock-Watson",
        correction="N / (N - units - regressors), and Stock and Watson's for fixed T",
        notes=notes,
    )


def _totals(work: Pass, block: Block) -> dict[str, Any]:
    return unit_statistics(work, block)[0]


def _residuals(work: Pass, slopes: Floats, bread: Floats, block: Block) -> tuple[dict[str, Floats], Bands]:
    middle = np.zeros((len(work.chosen), 3, work.k, work.k))

    def fill(tile: Tile, number: int, out: Floats) -> None:
        options = tile.starts, tile.width, work.factors, work.min_periods
        two_step_residuals(tile.values, number, *options, slopes[tile.windows], out, middle[tile.windows])

    influence = work.tiling(work.sample(block)).by_band(work.labels, work.k, fill).transformed(bread)
    by_cluster = work.clustering.sums(influence, block.keys)
    return {"middle": mirrored(middle), "by_unit": influence.products(), "by_cluster": by_cluster}, influence


def _fit(model: Model, work: Pass) -> dict[str, Any]:
    k = work.k
    totals = reduce_blocks("two-step", model.blocks, partial(_totals, work))
    counts = totals["counts"]
    # A regressor that the factors explain still gets a number from the second step, but one that says
    # nothing about its slope. So identification is judged, and such a regressor dropped, as in one step.
    judged, joint = solve_one_step(totals, k)
    bread = invert(totals["within"] * judged.kept[:, :, None] * judged.kept[:, None, :]).matrix
    slopes = np.einsum("wab,wb->wa", bread, totals["residual"][:, :k, k])
    sums, draws = bootstrap_influences("two-step-errors", model, partial(_residuals, work, slopes, bread))
    feedback = measure_feedback(totals, judged, joint)
    # The estimate is bread X'My, so a period's shock enters through the one-step scores.
    errors = clustered(
        model,
        work,
        by_unit=sums["by_unit"],
        by_cluster=sums["by_cluster"],
        by_period=totals["by_period"],
        maps=bread @ score_maps(joint),
        counts=counts,
        draws=draws,
        spent=work.factors + 1,
        bias=feedback["bias"],
    )
    middle = sums["middle"]
    freedom = counts[:, ROWS] - counts[:, UNITS] - judged.kept.sum(axis=1)
    inflation = counts[:, ROWS] / np.where(freedom > 0, freedom, np.nan)
    return {
        "slopes": slopes,
        "stock_watson": bread
        @ (inflation[:, None, None] * middle[:, 0] - middle[:, 1] + middle[:, 2])
        @ bread,
        "status": identification(counts, judged, judged.varies),
        "counts": counts,
        "effective_units": effective_units(totals, k),
        "audit": totals["audit"],
        **errors,
        **feedback,
    }
