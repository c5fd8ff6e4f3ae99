"""What is computed in a group, once all that the blocks know of it has come together."""

from collections.abc import Sequence
from itertools import compress, pairwise

import numpy as np

from daskpanel.engine._cells import Ints
from daskpanel.kernels._groups import shared_ranks, sort_small, tile_numbers
from daskpanel.terms._evaluator import Values

# Up to this many values, an insertion sort takes less time than a call of NumPy's.
_SMALL = 40


def merged(parts: Sequence[Values | Sequence[Values]], places: Sequence[Ints], groups: int) -> Values:
    """The blocks' moments, as `kernels.add_moments` gives them, brought to one value in each group and added."""
    found = np.zeros((4, groups))
    for (own, weight, first, second), at in zip(parts, places, strict=True):
        pivot = np.where(found[1][at] > 0, found[0][at], own)
        shift = np.where(weight > 0, own - pivot, 0)
        found[0][at] = pivot
        found[1][at] += weight
        found[2][at] += first + weight * shift
        found[3][at] += second + shift * (2 * first + weight * shift)
    return found


def from_moments(function: str, moments: Values) -> Values:
    """Equal values have exactly their own mean and no deviation, and whole numbers have an exact sum."""
    pivot, weight, first, second = moments
    if function == "count":
        return weight
    weight = np.where(weight > (function == "std"), weight, np.nan)
    if function == "std":
        return np.sqrt(np.maximum(second - first * first / weight, 0) / (weight - 1))
    total = pivot * weight + first
    return total if function == "sum" else np.where(first == 0 * weight, pivot, total / weight)


def _large(bounds: Ints) -> list[slice]:
    return [slice(*ends) for ends in compress(pairwise(bounds.tolist()), (np.diff(bounds) > _SMALL).tolist())]


def sort_within(values: Values, bounds: Ints) -> Values:
    """In place."""
    sort_small(values, bounds, _SMALL, np.empty(0, np.int64))
    for part in _large(bounds):
        values[part].sort()
    return values


def ranks(values: Values, bounds: Ints) -> Values:
    order, found = np.empty(len(values), np.int64), values.copy()
    sort_small(found, bounds, _SMALL, order)
    for part in _large(bounds):
        order[part] = values[part].argsort()
    shared_ranks(values, bounds, order, found)
    return found


def quantiles(ordered: Values, bounds: Ints, levels: Sequence[float]) -> Values:
    """By (level, group), as `numpy.quantile` gives them; NaN for an empty group."""
    counts = np.diff(bounds)
    found, filled = np.full((len(levels), len(counts)), np.nan), counts > 0
    positions = np.multiply.outer(levels, counts[filled] - 1)
    low, high = (
        ordered[bounds[:-1][filled] + each(positions).astype(np.int64)] for each in (np.floor, np.ceil)
    )
    share = positions % 1
    found[:, filled] = np.where(share < 0.5, low + (high - low) * share, high - (high - low) * (1 - share))
    return found


def tiles(values: Values, bounds: Ints, count: int, among: Values | None) -> tuple[Values, Ints]:
    """Each value's tile, and how many values set the cuts in each group. `among` is 1 for those, or else 0."""
    counts, cutting = np.diff(bounds), values.copy()
    if among is not None:
        cutting[among == 0] = np.inf
        counts = np.diff(np.append(0, among.cumsum())[bounds]).astype(np.int64)
    tile_numbers(values, bounds, sort_within(cutting, bounds), counts, count, found := np.empty(len(values)))
    return found, counts
