"""Statistics of rows within groups.

Rows come in runs. Run i has `lengths[i]` rows from `offsets[i]` on, and its first row is in group `origins[i]`. With
`step` 1 each further row is in the next group, as the periods of one style are; with 0 it is in the same one.
"""

import numpy as np

from daskpanel.kernels._arrays import new_empty
from daskpanel.kernels._jit import Floats1, Floats2, InFloats1, InInts1, Ints1, helper, kernel


@helper
def _add(moments: Floats2, group: np.uint64, value: float, weight: float) -> None:
    usable = (np.abs(value) < np.inf) & (weight > 0) & (weight < np.inf)
    value, weight = value if usable else 0.0, weight if usable else 0.0
    pivot = moments[0, group] if moments[1, group] > 0 else value
    moments[0, group] = pivot
    moments[1, group] += weight
    moments[2, group] += weight * (value - pivot)
    moments[3, group] += weight * (value - pivot) * (value - pivot)


@kernel
def add_moments(
    values: InFloats1,
    weights: InFloats1,
    offsets: InInts1,
    lengths: InInts1,
    origins: InInts1,
    step: int,
    moments: Floats2,
) -> None:
    """By group: one of its values, its weight, and the sums of the deviations from that value and of their squares.

    What is not finite is passed over. Without `weights` each row has the weight 1.
    """
    for i in range(len(offsets)):
        row, group, length = np.uint64(offsets[i]), np.uint64(origins[i]), np.uint64(lengths[i])
        if step and not len(weights):  # the usual case, in a loop that vectorises
            for ahead in range(length):
                _add(moments, group + ahead, values[row + ahead], 1.0)
        else:
            for ahead in range(length):
                weight = weights[row + ahead] if len(weights) else 1.0
                _add(moments, group + ahead * np.uint64(step), values[row + ahead], weight)


@kernel
def spread_groups(
    table: InFloats1, offsets: InInts1, lengths: InInts1, origins: InInts1, step: int, out: Floats1
) -> None:
    """Each row gets its group's entry."""
    for i in range(len(offsets)):
        row, group, length = np.uint64(offsets[i]), np.uint64(origins[i]), np.uint64(lengths[i])
        if step:
            for ahead in range(length):
                out[row + ahead] = table[group + ahead]
        else:
            for ahead in range(length):
                out[row + ahead] = table[group]


@kernel
def deal(
    source: InFloats1,
    offsets: InInts1,
    lengths: InInts1,
    origins: InInts1,
    step: int,
    places: Ints1,
    back: bool,
    target: Floats1,
) -> None:
    """Move each row to its group's next place, or `back` from there. `places` start as each group's first."""
    for i in range(len(offsets)):
        for ahead in range(np.uint64(lengths[i])):
            row, group = np.uint64(offsets[i]) + ahead, np.uint64(origins[i]) + ahead * np.uint64(step)
            place = np.uint64(places[group])
            places[group] += 1
            if back:
                target[row] = source[place]
            else:
                target[place] = source[row]


# From here on, group g has the values from `bounds[g]` to `bounds[g + 1]`.


@kernel
def sort_small(values: Floats1, bounds: InInts1, most: int, order: Ints1) -> None:
    """Sort each group of at most `most` values. An `order` gets the places in the group that they came from."""
    sources = new_empty(most, np.int64)
    for g in range(len(bounds) - 1):
        own = values[bounds[g] : bounds[g + 1]]
        if len(own) > most:
            continue
        for i in range(len(own)):
            value, j = own[i], i
            while j > 0 and own[np.uint64(j - 1)] > value:
                own[np.uint64(j)], sources[np.uint64(j)] = own[np.uint64(j - 1)], sources[np.uint64(j - 1)]
                j -= 1
            own[np.uint64(j)], sources[np.uint64(j)] = value, i
        for i in range(len(own) if len(order) else 0):
            order[bounds[g] + i] = sources[i]


@kernel
def shared_ranks(values: InFloats1, bounds: InInts1, order: InInts1, out: Floats1) -> None:
    """Ranks over the group's count, where ties share their mean rank. `order` sorts each group."""
    for g in range(len(bounds) - 1):
        part = slice(bounds[g], bounds[g + 1])
        own, places, ranks, first = values[part], order[part], out[part], 0
        while first < len(own):
            end, value = first + 1, own[np.uint64(places[first])]
            while end < len(own) and own[np.uint64(places[end])] == value:
                end += 1
            for i in range(first, end):
                ranks[np.uint64(places[i])] = (first + end + 1) / 2 / len(own)
            first = end


@kernel
def tile_numbers(
    values: InFloats1, bounds: InInts1, ordered: InFloats1, counts: InInts1, tiles: int, out: Floats1
) -> None:
    """One more than the number of cuts below each value. NaN in a group with fewer than `tiles` to cut.

    The cuts are quantiles of the group's first `counts[g]` `ordered` values. Their places are found in whole
    numbers, so that no rounding puts a cut beside the value on which it falls.
    """
    for g in range(len(counts)):
        own, found = values[bounds[g] : bounds[g + 1]], out[bounds[g] : bounds[g + 1]]
        for i in range(len(own)):
            found[i] = 1.0 if counts[g] >= tiles else np.nan
        for j in range(1, tiles if counts[g] >= tiles else 0):
            place, rest = divmod((counts[g] - 1) * j, tiles)
            cut = ordered[bounds[g] + place]
            if rest:
                cut += (ordered[bounds[g] + place + 1] - cut) * (rest / tiles)
            for i in range(len(own)):
                found[i] += 1.0 if own[i] > cut else 0.0
