"""Recursive demeaning with instruments, extended to unit factor loadings.

Arrays over the transformed columns run: the 2k instruments, the k regressors, y.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel._public import public
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.engine._resumable import resumable
from daskpanel.engine._storage import PathLike
from daskpanel.estimators._bands import Bands
from daskpanel.estimators._linear import Floats, Inverse, diagonals, invert, mirrored
from daskpanel.estimators._tiling import Tile
from daskpanel.estimators.slopes._attrition import WEIGHT_COLUMNS, Survival, fit_survival
from daskpanel.estimators.slopes._feedback import timing_cautions
from daskpanel.estimators.slopes._finish import FEW_UNITS, finish
from daskpanel.estimators.slopes._model import Model, Pass, specify
from daskpanel.estimators.slopes._result import SlopeResult
from daskpanel.estimators.slopes._scores import PeriodSums, bootstrap_influences
from daskpanel.estimators.slopes._shocks import clustered
from daskpanel.estimators.slopes._status import NOT_IDENTIFIED, identification
from daskpanel.kernels._lanes import LANES
from daskpanel.kernels._moments import LEVEL_TOLERANCE, RANK_TOLERANCE
from daskpanel.kernels._recursive import instrument_scores, period_moments
from daskpanel.kernels._slopes import INFORMATIVE, ROWS
from daskpanel.terms._language import Terms, regressor_list
from daskpanel.terms._sample import Sample

_WEAK_F = 10.0
_WEIGHTS_SHOWN, _HEAVY_WEIGHT = 5, 100.0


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
    cluster: Terms = "unit",
    lags: int | None = None,
    attrition: bool | Terms = False,
    reps: int | None = 5000,
    where: str | None = None,
    level: float = 0.95,
    seed: int = 0,
    checkpoint: PathLike | None = None,
) -> SlopeResult:
    """The slopes of `one_step`'s model, estimated so that feedback from y to later x causes no bias.

    y and x at t are replaced by their errors of prediction from the unit's later rows, regressed on an
    intercept and the factors, over sqrt(1 + leverage). No earlier shock is left in such an error, so x at t,
    and x at t less its mean up to t, are valid instruments. They are centred by period, and the first
    stage is pooled. x must be known before y's period: "lag(log(tna))".

    The other arguments are those of `one_step`. `reps` and `seed` serve only the inference across windows.

    Args:
        attrition: Allow for units that close after bad returns, by weighting later rows with the inverse of
            their estimated chance of survival. True takes a logit of closing on the regressors and on trailing
            abnormal returns. A list gives the logit's terms, as they stand in a row after which the unit may close.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=1000, months=60, slope=-0.5)
        >>> dp.recursive_iv(panel, "ret", "lag(log(tna))", factors=["mktrf", "smb", "hml", "umd"])
    """
    terms = [] if isinstance(attrition, bool) else regressor_list("attrition", attrition)
    if not terms and not isinstance(attrition, bool):
        raise PanelError("attrition needs at least one term; True gives the default closure model")
    model = specify(
        panel, y, x, factors, window, step, min_periods, reps, level, seed, where, cluster, lags, terms
    )
    survival, record, cautions = fit_survival(model) if terms or attrition else (None, None, [])
    k, period_means = model.whole.k, 2 * model.whole.windows.width
    fit = model.in_passes(partial(_fit, model, survival), 2 * k, least=period_means)
    if record is not None:
        record["largest_weights"] = _largest_weights(model, fit["largest"])
        if any(each["weight"] > _HEAVY_WEIGHT for each in record["largest_weights"]):
            cautions.append(
                f"A survival weight exceeds {_HEAVY_WEIGHT:g}: a unit lived on where the closure model all but "
                "rules it out. Its rows may sway the estimate."
            )
    weak = (fit["first_stage_f"] < _WEAK_F) & ~np.isin(fit["status"], NOT_IDENTIFIED)
    if k > 1 and (fit["effective_units"] < FEW_UNITS).any():
        cautions.append(
            "A regressor varies in few units, which can inflate every first-stage F; "
            "try the model without it."
        )
    if weak.any():
        where = f" in {weak.any(axis=1).sum():,} of {len(weak):,} windows" if model.window else ""
        cautions.append(
            f"The instruments are weak{where} (first-stage F below {_WEAK_F:g}), so intervals may not cover."
        )
    unlagged = timing_cautions(model, fit)
    return finish(
        model,
        fit,
        method="recursive IV",
        covariance=fit["covariance"],
        extras={"first_stage_f": fit["first_stage_f"]},
        notes=[
            f"Each unit's last {model.whole.factors + 1} usable rows serve only to predict its earlier ones."
        ],
        cautions=[*cautions, *unlagged],
        attrition=record,
        evidence={"weak": bool(weak.any()), "unlagged": bool(unlagged)},
    )


def _largest_weights(model: Model, found: list[tuple[float, int]]) -> list[dict[str, Any]]:
    """From (weight, unit's position) pairs, in which a unit may recur."""
    largest = {unit: weight for weight, unit in sorted(found)}
    units = sorted(largest, key=lambda unit: (-round(largest[unit], 9), unit))[:_WEIGHTS_SHOWN]
    return [{"unit": str(model.panel["unit"].to_numpy()[unit]), "weight": largest[unit]} for unit in units]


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


def _sample(work: Pass, survival: Survival | None, block: Block) -> tuple[Sample, tuple[str, ...]]:
    """With the labels of its tiles' columns."""
    sample = work.sample(block)
    if survival is None:
        return sample, work.labels
    survival.add_weights(sample)
    return sample, (*work.labels, *WEIGHT_COLUMNS)


def _moments(work: Pass, survival: Survival | None, block: Block) -> dict[str, Any]:
    windows, size, (sample, labels) = len(work.chosen), 3 * work.k + 2, _sample(work, survival, block)
    weights, largest = np.empty((windows, LANES)), np.zeros(len(block.keys))
    means = np.zeros((windows, work.windows.width, size))
    products = np.zeros((windows, size, size))
    counts = np.zeros((windows, INFORMATIVE + 3 * work.k))
    for tile in work.tiling(sample, calendar=True).tiles(labels):
        sums = means[tile.windows, tile.periods], products[tile.windows], counts[tile.windows]
        period_moments(tile.values, tile.starts, tile.width, work.factors, work.min_periods, *sums, weights)
        if survival is not None:
            np.maximum.at(largest, tile.units, weights[: len(tile.starts), : len(tile.units)].max(axis=0))
    moments = _PeriodMoments(means, mirrored(products[:, 1:, 1:]))
    heaviest = np.argsort(-largest, kind="stable")[:_WEIGHTS_SHOWN]
    pairs = [(float(largest[unit]), block.start + int(unit)) for unit in heaviest if largest[unit] > 0]
    glimpse = work.glimpse(sample)
    return {
        "moments": moments,
        "noise": np.outer(counts[:, ROWS], glimpse.noise[work.factors :] ** 2),
        "counts": counts,
        "largest": pairs,
        "audit": work.audit(sample, glimpse),
    }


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


def _solve(moments: _PeriodMoments, noise: Floats, k: int) -> _Solution:
    """`noise` is the regressors' squared rounding in single precision."""
    z, x = slice(0, 2 * k), slice(2 * k, 3 * k)
    centred = diagonals(moments.products)
    levels = (moments.means[..., :1] * moments.means[..., 1:] ** 2).sum(axis=1)
    floors = RANK_TOLERANCE * centred + LEVEL_TOLERANCE * levels
    # A regressor without variation takes its instruments with it, so the others' slopes are as without it.
    absorbed = ~(centred[:, x] > floors[:, x] + RANK_TOLERANCE**2 * levels[:, x] + noise)
    live = np.concatenate([~absorbed] * 3 + [np.ones_like(absorbed[:, :1])], axis=1)
    products = np.where(live[:, :, None] & live[:, None, :], moments.products, 0.0)

    instruments = invert(products[:, z, z], floors[:, z], np.sqrt(np.tile(noise, 2)))
    first_stage = instruments.matrix @ products[:, z, x]
    # An inverse leaves a residual that is large for nearly collinear instruments, so it is applied again.
    first_stage += instruments.matrix @ (products[:, z, x] - products[:, z, z] @ first_stage)
    explained = products[:, x, z] @ first_stage
    least = np.maximum(RANK_TOLERANCE * diagonals(explained), 1e-14 * centred[:, x])
    inverse = invert(explained, least, np.sqrt(noise))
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


def _scores(
    work: Pass, survival: Survival | None, means: Floats, solution: _Solution, joint: bool, block: Block
) -> tuple[dict[str, Any], Bands]:
    k, (sample, labels) = work.k, _sample(work, survival, block)
    by_period, timing = PeriodSums(work, block, 2 * k, calendar=True), np.zeros((len(work.chosen), k, 3))
    first_stage = np.zeros((len(work.chosen), k, 2 * k, 2 * k))
    by_shock = np.zeros((len(work.chosen) * (joint and work.clustering.time), work.windows.width, 2 * k))

    def fill(tile: Tile, number: int, out: Floats) -> None:
        windows, scores = tile.windows, np.empty((len(out), (1 + k) * 2 * k, LANES))
        given = means[windows, tile.periods], solution.combinations[windows]
        sums: Any = scores, timing[windows], by_shock[windows], by_period.sink(tile)
        instrument_scores(tile.values, tile.starts, tile.width, work.factors, work.min_periods, *given, *sums)
        by_residual = scores.reshape(len(out), 1 + k, 2 * k, LANES)
        out[:, :, number] = solution.weights[windows] @ by_residual[:, 0]
        first_stage[windows] += by_residual[:, 1:] @ by_residual[:, 1:].swapaxes(2, 3)

    influence = work.tiling(sample, calendar=True).by_band(labels, k, fill)
    totals = {
        "by_unit": influence.products(),
        "by_cluster": work.clustering.sums(influence, block.keys),
        "by_period": by_period.totals | {"by_shock": by_shock},
        "first_stage": first_stage,
        "timing": timing,
    }
    return totals, influence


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


def _fit(model: Model, survival: Survival | None, work: Pass) -> dict[str, Any]:
    totals = reduce_blocks("recursive-iv", model.blocks, partial(_moments, work, survival))
    solution = _solve(totals["moments"], totals["noise"], work.k)
    step = partial(_scores, work, survival, totals["moments"].means, solution, bool(model.joint_reps))
    sums, draws = bootstrap_influences("recursive-iv-errors", model, step)
    counts, squares, fourths = np.split(totals["counts"], [-2 * work.k, -work.k], axis=1)
    status = identification(counts, solution.inverse, ~solution.absorbed)
    errors = clustered(
        model,
        work,
        by_unit=sums["by_unit"],
        by_cluster=sums["by_cluster"],
        by_period=sums["by_period"],
        maps=solution.weights,
        counts=counts,
        draws=draws,
        spent=0,
    )
    return {
        **errors,
        "slopes": solution.slopes,
        "timing": sums["timing"],
        "largest": totals["largest"],
        "first_stage_f": _first_stage_f(solution, sums["first_stage"]),
        "status": status,
        "counts": counts,
        "effective_units": squares**2 / np.where(fourths > 0, fourths, np.nan),
        "audit": totals["audit"],
    }
