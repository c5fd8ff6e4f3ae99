"""Recursive demeaning with instruments, extended to unit factor loadings.

Arrays over the transformed columns run: the 2k instruments, the k regressors, y.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskpanel._errors import warn
from daskpanel._public import public
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.engine._resumable import resumable
from daskpanel.engine._storage import PathLike
from daskpanel.estimators._bands import Bands
from daskpanel.estimators._linear import Floats, Inverse, diagonals, invert, mirrored
from daskpanel.estimators._tiling import Tile
from daskpanel.estimators.slopes._finish import ABSORBED, FEW_UNITS, NOT_IDENTIFIED, finish, identification
from daskpanel.estimators.slopes._model import Model, Pass, specify
from daskpanel.estimators.slopes._result import SlopeResult
from daskpanel.estimators.slopes._scores import bootstrap_influences
from daskpanel.kernels._lanes import LANES
from daskpanel.kernels._moments import LEVEL_TOLERANCE, RANK_TOLERANCE
from daskpanel.kernels._recursive import instrument_scores, period_moments
from daskpanel.kernels._slopes import INFORMATIVE
from daskpanel.terms._language import Terms

_WEAK_F = 10.0


@public
@resumable
def recursive_iv(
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
    """The slopes of `one_step`'s model, estimated so that feedback from y to later x causes no bias.

    y and x at t are replaced by their errors of prediction from the unit's later rows, regressed on an
    intercept and the factors, over sqrt(1 + leverage). No earlier shock is left in such an error, so x at t,
    and x at t less its mean up to t, are valid instruments. They are centred by period, the first stage is
    pooled, and errors are clustered by unit. x must be known before y's period: "lag(log(tna))".

    The arguments are those of `one_step`. `reps` and `seed` serve only the inference across windows.
    """
    model = specify(panel, y, x, factors, window, step, min_periods, reps, level, seed, where)
    k = model.whole.k
    fit = model.in_passes(
        partial(_fit, model), 2 * k, least=2 * model.whole.windows.width
    )  # the period means
    weak = (fit["first_stage_f"] < _WEAK_F) & ~np.isin(fit["status"], NOT_IDENTIFIED)
    notes = [
        f"Each unit's last {model.whole.factors + 1} usable rows serve only to predict its earlier ones."
    ]
    if k > 1 and (fit["effective_units"] < FEW_UNITS).any():
        notes.append(
            "A regressor varies in few units, which can inflate every first-stage F; "
            "try the model without it."
        )
    if weak.any():
        where = f" in {weak.any(axis=1).sum():,} of {len(weak):,} windows" if model.window else ""
        notes.append(
            f"The instruments are weak{where} (first-stage F below {_WEAK_F:g}), so intervals may not cover."
        )
    result = finish(
        model,
        fit,
        method="recursive IV",
        covariance=fit["covariance"],
        errors="clustered by unit",
        extras={"first_stage_f": fit["first_stage_f"]},
        notes=notes,
    )
    for caution in notes[1:]:
        warn(caution)
    return result


@dataclass(frozen=True)
class _PeriodMoments:
    """Counts and means by (window, period), and cross-products around those means. They add over blocks."""

    means: Floats
    products: Floats

    def __add__(self, other: "_PeriodMoments") -> "_PeriodMoments":
        ours, theirs = self.means[..., :1], other.means[..., :1]
        share = theirs / np.maximum(ours + theirs, 1)
        shift = other.means[..., 1:] - self.means[..., 1:]
        between = (shift * ours * share).swapaxes(1, 2) @ shift
        means = np.concatenate([ours + theirs, self.means[..., 1:] + shift * share], axis=2)
        return _PeriodMoments(means, self.products + other.products + between)


def _moments(work: Pass, block: Block) -> dict[str, Any]:
    windows, size, sample = len(work.chosen), 3 * work.k + 2, work.sample(block)
    means = np.zeros((windows, work.windows.width, size))
    products = np.zeros((windows, size, size))
    counts = np.zeros((windows, INFORMATIVE + 3 * work.k))
    for tile in work.tiling(sample, calendar=True).tiles(work.labels):
        sums = means[tile.windows, tile.periods], products[tile.windows], counts[tile.windows]
        period_moments(tile.values, tile.starts, tile.width, work.factors, work.min_periods, *sums)
    moments = _PeriodMoments(means, mirrored(products[:, 1:, 1:]))
    return {"moments": moments, "counts": counts, "audit": work.audit(sample)}


@dataclass(frozen=True)
class _Solution:
    """Two-stage least squares in each window.

    `weights` takes a unit's instrument scores to its influence on the slopes. `combinations` builds
    residuals from the columns: the model's, then each regressor's in its conditional first stage, whose
    coefficients on the instruments sum to `strength` (instrument, regressor) as cross-products.
    """

    slopes: Floats
    inverse: Inverse
    absorbed: Any
    instruments: Any
    weights: Floats
    combinations: Floats
    strength: Floats


def _solve(moments: _PeriodMoments, k: int) -> _Solution:
    z, x = slice(0, 2 * k), slice(2 * k, 3 * k)
    centred = diagonals(moments.products)
    levels = (moments.means[..., :1] * moments.means[..., 1:] ** 2).sum(axis=1)
    floors = RANK_TOLERANCE * centred + LEVEL_TOLERANCE * levels
    # A regressor without variation takes its instruments with it, so the others' slopes are as without it.
    absorbed = ~(centred[:, x] > floors[:, x] + RANK_TOLERANCE**2 * levels[:, x])
    live = np.concatenate([~absorbed] * 3 + [np.ones_like(absorbed[:, :1])], axis=1)
    products = np.where(live[:, :, None] & live[:, None, :], moments.products, 0.0)

    instruments = invert(products[:, z, z], floors[:, z])
    first_stage = instruments.matrix @ products[:, z, x]
    explained = products[:, x, z] @ first_stage
    inverse = invert(explained, np.maximum(RANK_TOLERANCE * diagonals(explained), 1e-14 * centred[:, x]))
    weights = inverse.matrix @ first_stage.swapaxes(1, 2)
    slopes = np.einsum("waz,wz->wa", weights, products[:, z, -1])

    # Column j of the inverse, over its diagonal, removes the other regressors from regressor j by IV.
    net = inverse.matrix / np.where(inverse.kept, diagonals(inverse.matrix), 1.0)[:, None, :]
    combinations = np.zeros((len(slopes), 1 + k, 3 * k + 1))
    combinations[:, 0, x], combinations[:, 0, -1] = -slopes, 1.0
    combinations[:, 1:, x] = net.swapaxes(1, 2)
    combinations[:, 1:, z] = -(first_stage @ net).swapaxes(1, 2)
    return _Solution(
        slopes, inverse, absorbed, instruments.kept, weights, combinations, products[:, z, x] @ net
    )


def _scores(work: Pass, means: Floats, solution: _Solution, block: Block) -> tuple[dict[str, Floats], Bands]:
    k = work.k
    first_stage = np.zeros((len(work.chosen), k, 2 * k, 2 * k))

    def fill(tile: Tile, number: int, out: Floats) -> None:
        windows, scores = tile.windows, np.empty((len(out), (1 + k) * 2 * k, LANES))
        given = means[windows, tile.periods], solution.combinations[windows]
        instrument_scores(
            tile.values, tile.starts, tile.width, work.factors, work.min_periods, *given, scores
        )
        by_residual = scores.reshape(len(out), 1 + k, 2 * k, LANES)
        out[:, :, number] = solution.weights[windows] @ by_residual[:, 0]
        first_stage[windows] += by_residual[:, 1:] @ by_residual[:, 1:].swapaxes(2, 3)

    influence = work.tiling(work.sample(block), calendar=True).by_band(work.labels, k, fill)
    return {"covariance": influence.products(), "first_stage": first_stage}, influence


def _first_stage_f(solution: _Solution, score_products: Floats) -> Floats:
    """Sanderson and Windmeijer's conditional F, clustered by unit; with one regressor, the usual F."""
    kept = solution.instruments
    freedom = np.maximum(kept.sum(axis=1) - solution.inverse.kept.sum(axis=1) + 1, 1)
    statistics = np.empty_like(solution.slopes)
    for j in range(statistics.shape[1]):
        inverse = invert(np.where(kept[:, :, None] & kept[:, None, :], score_products[:, j], 0.0))
        strength = solution.strength[:, :, j]
        statistics[:, j] = np.einsum("wa,wab,wb->w", strength, inverse.matrix, strength) / freedom
    return statistics


def _fit(model: Model, work: Pass) -> dict[str, Any]:
    totals = reduce_blocks("recursive-iv", model.blocks, partial(_moments, work))
    solution = _solve(totals["moments"], work.k)
    step = partial(_scores, work, totals["moments"].means, solution)
    sums, draws = bootstrap_influences("recursive-iv-errors", model, step)
    counts, squares, fourths = np.split(totals["counts"], [-2 * work.k, -work.k], axis=1)
    status = identification(counts, solution.inverse)
    status[solution.absorbed & (counts[:, INFORMATIVE:] > 0)] = ABSORBED
    return {
        "slopes": solution.slopes,
        "draws": draws,
        "covariance": sums["covariance"],
        "first_stage_f": _first_stage_f(solution, sums["first_stage"]),
        "status": status,
        "counts": counts,
        "effective_units": squares**2 / np.where(fourths > 0, fourths, np.nan),
        "audit": totals["audit"],
    }
