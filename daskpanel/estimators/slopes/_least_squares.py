"""The pass that the one-step and two-step estimators share: each unit's Q = X'MX and S = X'My."""

from typing import Any

import numpy as np

from daskpanel.engine._blocks import Block
from daskpanel.estimators._bands import Bands
from daskpanel.estimators._conditioning import Glimpse
from daskpanel.estimators._linear import Floats, Inverse, diagonals, invert, mirrored
from daskpanel.estimators._tiling import Tile
from daskpanel.estimators.slopes._model import Pass
from daskpanel.estimators.slopes._scores import PeriodSums
from daskpanel.estimators.slopes._wide import wide_statistics
from daskpanel.kernels._moments import RANK_TOLERANCE
from daskpanel.kernels._slopes import INFORMATIVE, ROWS, slope_statistics
from daskpanel.kernels._tiles import next_changes

# The most that rounding is taken to be of a factor's variance.
_MOST_BLUR = 1e-6
# From this many regressors on, matrix products are faster than the kernel.
_WIDE = 64


def statistic_count(k: int) -> int:
    """The size of the upper triangle of Q, and of S."""
    return k * (k + 1) // 2 + k


def unit_statistics(work: Pass, block: Block) -> tuple[dict[str, Any], Bands]:
    """The block's totals, and its units' statistics.

    `totals["residual"]` covers the regressors, y and each regressor's next change.
    """
    k, windows, sample = work.k, len(work.chosen), work.sample(block)
    within = np.zeros((windows, k, k))
    residual = np.zeros((windows, 2 * k + 1, 2 * k + 1))
    counts = np.zeros((windows, INFORMATIVE + k))
    by_period = PeriodSums(work, block, statistic_count(k), calendar=work.clustering.time)
    two_way = work.clustering.time and work.clustering.across is not None
    accumulate = wide_statistics if k >= _WIDE and not two_way else slope_statistics

    def fill(tile: Tile, number: int, out: Floats) -> None:
        next_changes(tile.values, 1 + work.factors, 1 + len(work.labels), k)
        sums = within[tile.windows], residual[tile.windows], counts[tile.windows], by_period.sink(tile)
        accumulate(tile.values, number, tile.starts, tile.width, work.factors, work.min_periods, out, *sums)

    tiling = work.tiling(sample, calendar=work.clustering.time)
    statistics = tiling.by_band(work.labels, statistic_count(k), fill, k)
    glimpse = work.glimpse(sample)
    totals = {
        "within": mirrored(within),
        "residual": mirrored(residual),
        "noise": _noise(glimpse, work.factors, within, counts[:, ROWS]),
        "counts": counts,
        "root": statistics.root(),
        "by_cluster": work.clustering.sums(statistics, block.keys),
        "by_period": by_period.totals,
        "audit": work.audit(sample, glimpse),
    }
    return totals, statistics


def _noise(glimpse: Glimpse, factors: int, within: Floats, rows: Floats) -> Floats:
    """By (window, regressor), the squared rounding of single precision: its own, and what the factors pass on."""
    noise, blur = glimpse.noise**2, 0.0
    if noise[:factors].any() and glimpse.values.size:
        spreads = np.maximum(glimpse.values[:factors].var(axis=1), noise[:factors] / _MOST_BLUR)
        blur = np.sum(noise[:factors] / np.where(spreads > 0, spreads, 1))
    return np.outer(rows, noise[factors:]) + blur * diagonals(within)


def solve_one_step(totals: dict[str, Any], k: int) -> tuple[Inverse, Floats]:
    """Rounding in the pooled Q is relative to the regressors before the factors were removed."""
    floors = RANK_TOLERANCE * diagonals(totals["within"])
    inverse = invert(totals["residual"][:, :k, :k], floors, np.sqrt(totals["noise"]))
    return inverse, np.einsum("wab,wb->wa", inverse.matrix, totals["residual"][:, :k, k])


def score_maps(slopes: Floats) -> Floats:
    """By (window, term, statistic): takes statistics to the scores S - Q slopes."""
    windows, k = slopes.shape
    maps, (first, second) = np.zeros((windows, k, statistic_count(k))), np.triu_indices(k)
    entries = np.arange(len(first))
    maps[:, first, entries], maps[:, second, entries] = -slopes[:, second], -slopes[:, first]
    maps[:, :, -k:] = np.eye(k)
    return maps


def effective_units(totals: dict[str, Any], k: int) -> Floats:
    """(sum Q_i)^2 / sum Q_i^2 for each regressor: how many units of equal weight would tell as much."""
    pooled = diagonals(totals["residual"])[:, :k]
    own = totals["root"].rows[:, :, np.flatnonzero(np.equal(*np.triu_indices(k)))]
    squares = np.square(own / np.where(pooled > 0, pooled, np.inf)[:, None]).sum(axis=1)
    return 1 / np.where(squares > 0, squares, np.nan)
