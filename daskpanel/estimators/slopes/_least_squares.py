"""The pass that the one-step and two-step estimators share: each unit's Q = X'MX and S = X'My."""

from typing import Any

import numpy as np

from daskpanel.engine._blocks import Block
from daskpanel.estimators._bands import Bands
from daskpanel.estimators._linear import Floats, Inverse, diagonals, invert, mirrored
from daskpanel.estimators._tiling import Tile
from daskpanel.estimators.slopes._model import Pass
from daskpanel.kernels._moments import RANK_TOLERANCE
from daskpanel.kernels._slopes import INFORMATIVE, slope_statistics
from daskpanel.kernels._tiles import next_changes


def statistic_count(k: int) -> int:
    """The size of the upper triangle of Q, and of S."""
    return k * (k + 1) // 2 + k


def unit_statistics(work: Pass, block: Block, *, changes: bool = False) -> tuple[dict[str, Any], Bands]:
    """The block's totals, and its units' statistics.

    `totals["residual"]` covers the regressors, y and, with `changes`, each regressor's next change.
    """
    k, windows, sample = work.k, len(work.chosen), work.sample(block)
    spare = k if changes else 0
    within = np.zeros((windows, k, k))
    residual = np.zeros((windows, k + 1 + spare, k + 1 + spare))
    counts = np.zeros((windows, INFORMATIVE + k))

    def fill(tile: Tile, number: int, out: Floats) -> None:
        if changes:
            next_changes(tile.values, 1 + work.factors, 1 + len(work.labels), k)
        sums = within[tile.windows], residual[tile.windows], counts[tile.windows]
        slope_statistics(
            tile.values, number, tile.starts, tile.width, work.factors, work.min_periods, out, *sums
        )

    statistics = work.tiling(sample).by_band(work.labels, statistic_count(k), fill, spare)
    totals = {
        "within": mirrored(within),
        "residual": mirrored(residual),
        "counts": counts,
        "root": statistics.root(),
        "audit": work.audit(sample),
    }
    return totals, statistics


def invert_residual_products(totals: dict[str, Any], k: int) -> Inverse:
    """Invert the pooled Q. Rounding in it is relative to the regressors before the factors were removed."""
    return invert(totals["residual"][:, :k, :k], RANK_TOLERANCE * diagonals(totals["within"]))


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
