"""The pass that the one-step and two-step estimators share: each unit's Q = X'MX and S = X'My."""

from typing import Any

import numpy as np

from daskpanel.engine._blocks import Block
from daskpanel.estimators._bands import Bands
from daskpanel.estimators._linear import Floats, Inverse, diagonals, invert, mirrored
from daskpanel.estimators._tiling import Tile
from daskpanel.estimators.slopes._model import Pass
from daskpanel.estimators.slopes._scores import PeriodSums
from daskpanel.kernels._moments import RANK_TOLERANCE
from daskpanel.kernels._slopes import INFORMATIVE, slope_statistics
from daskpanel.kernels._tiles import next_changes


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

    def fill(tile: Tile, number: int, out: Floats) -> None:
        next_changes(tile.values, 1 + work.factors, 1 + len(work.labels), k)
        sums = within[tile.windows], residual[tile.windows], counts[tile.windows], by_period.sink(tile)
        slope_statistics(
            tile.values, number, tile.starts, tile.width, work.factors, work.min_periods, out, *sums
        )

    tiling = work.tiling(sample, calendar=work.clustering.time)
    statistics = tiling.by_band(work.labels, statistic_count(k), fill, k)
    totals = {
        "within": mirrored(within),
        "residual": mirrored(residual),
        "counts": counts,
        "root": statistics.root(),
        "by_cluster": work.clustering.sums(statistics, block.keys),
        "by_period": by_period.totals,
        "audit": work.audit(sample),
    }
    return totals, statistics


def solve_one_step(totals: dict[str, Any], k: int) -> tuple[Inverse, Floats]:
    """Rounding in the pooled Q is relative to the regressors before the factors were removed."""
    inverse = invert(totals["residual"][:, :k, :k], RANK_TOLERANCE * diagonals(totals["within"]))
    return inverse, np.einsum("wab,wb->wa", inverse.matrix, totals["residual"][:, :k, k])


def score_maps(slopes: Floats) -> Floats:
    """By (window, term, statistic): takes statistics to the scores S - Q slopes."""
    q, s = unpack(np.eye(statistic_count(slopes.shape[1])), slopes.shape[1])
    return s.T - np.einsum("mab,wb->wam", q, slopes)


def unpack(packed: Floats, k: int) -> tuple[Floats, Floats]:
    """Q and S from statistics on the last axis."""
    upper = np.zeros((*packed.shape[:-1], k, k))
    upper[..., *np.triu_indices(k)] = packed[..., :-k]
    return mirrored(upper), packed[..., -k:]


def effective_units(totals: dict[str, Any], k: int) -> Floats:
    """(sum Q_i)^2 / sum Q_i^2 for each regressor: how many units of equal weight would tell as much."""
    pooled = diagonals(totals["residual"])[:, :k]
    shares = diagonals(unpack(totals["root"].rows, k)[0]) / np.where(pooled > 0, pooled, np.nan)[:, None]
    return 1 / np.square(shares).sum(axis=1)
