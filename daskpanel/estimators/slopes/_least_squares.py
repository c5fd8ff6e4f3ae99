"""The pass that the one-step and two-step estimators share: each unit's Q = X'MX and S = X'My."""

from typing import Any

import numpy as np

from daskpanel.engine._blocks import Block
from daskpanel.estimators._linear import Floats, GramRoot, Inverse, diagonals, invert, mirrored
from daskpanel.estimators.slopes._model import Pass
from daskpanel.kernels._moments import RANK_TOLERANCE
from daskpanel.kernels._slopes import INFORMATIVE, slope_statistics
from daskpanel.kernels._tiles import by_tile, by_unit, next_changes


def statistic_count(k: int) -> int:
    """The size of the upper triangle of Q, and of S."""
    return k * (k + 1) // 2 + k


def unit_statistics(work: Pass, block: Block, *, changes: bool = False) -> tuple[dict[str, Any], Floats]:
    """The block's totals, and its (window, statistic, unit) array.

    `totals["residual"]` covers the regressors, y and, with `changes`, each regressor's next change.
    """
    k, starts = work.k, work.starts
    spare = k if changes else 0
    columns = work.columns(block)
    statistics = by_tile(len(block.keys), len(starts), statistic_count(k))
    within = np.zeros((len(starts), k, k))
    residual = np.zeros((len(starts), k + 1 + spare, k + 1 + spare))
    counts = np.zeros((len(starts), INFORMATIVE + k))
    for number, tile in work.tiles(columns, spare):
        if changes:
            next_changes(tile, 1 + work.factors, 1 + len(columns), k)
        slope_statistics(
            tile,
            number,
            starts,
            work.width,
            work.factors,
            work.min_periods,
            statistics,
            within,
            residual,
            counts,
        )
    statistics = by_unit(statistics, len(block.keys))
    totals = {
        "within": mirrored(within),
        "residual": mirrored(residual),
        "counts": counts,
        "root": GramRoot.of(statistics.swapaxes(1, 2)),
        "audit": work.audit(block, columns),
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
