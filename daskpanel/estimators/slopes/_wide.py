"""`slope_statistics` by matrix products, for models whose moments in a tile would not fit the processor's cache."""

from typing import Any

import numpy as np

from daskpanel.engine._cells import Ints
from daskpanel.estimators._linear import Floats
from daskpanel.kernels._moments import LEVEL_TOLERANCE, RANK_TOLERANCE
from daskpanel.kernels._slopes import INFORMATIVE


def wide_statistics(
    values: Floats,
    number: int,
    starts: Ints,
    width: int,
    factors: int,
    min_periods: int,
    statistics: Floats,
    within: Floats,
    residual: Floats,
    counts: Floats,
    sink: tuple[Any, ...],
) -> None:
    """The arguments are those of `slope_statistics`. The sink gets only its sums by period."""
    k, (entries, sums, *_, places, origin, _) = within.shape[1], sink
    x, (first, second) = slice(factors, factors + k), np.triu_indices(k)
    packing = np.append(first * (k + 1) + second, np.arange(k) * (k + 1) + k)
    for w, start in enumerate(starts):
        tile = values[start : start + width].transpose(2, 0, 1)  # by (lane, slot, column)
        usable, rows = tile[:, :, :1], tile[:, :, 0].sum(axis=1)
        columns = np.multiply(tile[:, :, 1:], usable, order="C")
        means = columns.sum(axis=1) / np.maximum(rows, 1)[:, None]
        columns -= means[:, None] * usable
        squares, enough = _squares(columns), rows >= min_periods
        floors = RANK_TOLERANCE * squares + LEVEL_TOLERANCE * rows[:, None] * means**2
        varying = enough[:, None] & (squares > floors)
        within[w] += _products(columns[:, :, x] * varying[:, None, x])

        freedom = rows - 1
        for j in range(factors):
            factor = columns[:, :, j : j + 1]
            length = _squares(factor)[:, 0]
            kept = (length > floors[:, j]) & (freedom > 0)
            overlaps = factor.swapaxes(1, 2) @ columns[:, :, j + 1 :]
            columns[:, :, j + 1 :] -= factor * (overlaps / np.where(kept, length, np.inf)[:, None, None])
            freedom -= kept
        used, columns = enough & (freedom > 0), columns[:, :, factors:]
        varies = np.repeat(used[:, None], columns.shape[2], axis=1)
        varies[:, :k] &= _squares(columns[:, :, :k]) > floors[:, x]
        counts[w, :INFORMATIVE] += enough.sum(), rows @ enough, freedom @ used, ((rows > 0) & ~enough).sum()
        counts[w, INFORMATIVE:] += varies[:, :k].sum(axis=0)
        columns = columns * varies[:, None]
        residual[w] += _products(columns)

        columns = columns[:, :, : k + 1]
        statistics[w, :, number] = np.transpose([_products(own).take(packing) for own in columns])
        if entries[w] >= 0:
            periods = (
                places.T if len(places) else np.broadcast_to(origin + np.arange(width), usable.shape[:2])
            )
            for period in np.unique(periods[periods >= 0]):
                sums[entries[w], period] += _products(columns[periods == period]).take(packing)


def _squares(columns: Floats) -> Floats:
    return np.einsum("ltc,ltc->lc", columns, columns)


def _products(columns: Floats) -> Floats:
    rows = columns.reshape(-1, columns.shape[-1])
    return rows.T @ rows.copy()
