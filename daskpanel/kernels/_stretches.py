"""Kernels on stretches: runs of consecutive cells, each given by its first cell and its length, in rising order.

The cells of all stretches, one after another, are the rows.
"""

import numpy as np

from daskpanel.kernels._arrays import new_empty
from daskpanel.kernels._jit import (
    Bytes1,
    Floats1,
    InBytes1,
    InFloats1,
    InInts1,
    Ints1,
    Ints2,
    helper,
    kernel,
)


@kernel
def overlaps(starts: InInts1, lengths: InInts1, other_starts: InInts1, other_lengths: InInts1) -> Ints2:
    """For each stretch that both sides hold: its first cell, its length, and its first row on either side."""
    found = new_empty((4, len(starts) + len(other_starts)), np.int64)
    count = i = j = row = other_row = 0
    while i < len(starts) and j < len(other_starts):
        first = max(starts[i], other_starts[j])
        end, other_end = starts[i] + lengths[i], other_starts[j] + other_lengths[j]
        if min(end, other_end) > first:
            found[0, count], found[1, count] = first, min(end, other_end) - first
            found[2, count] = row + first - starts[i]
            found[3, count] = other_row + first - other_starts[j]
            count += 1
        if end <= other_end:
            row += lengths[i]
            i += 1
        else:
            other_row += other_lengths[j]
            j += 1
    return found[:, :count].copy()


@kernel
def flagged(starts: InInts1, lengths: InInts1, flags: InBytes1, changes: int, bridge: int) -> Ints2:
    """The starts and lengths of the runs of flagged rows, continued over gaps of at most `bridge` rows.

    `changes` counts the rows whose flag differs from that of the row before.
    """
    found = new_empty((2, len(starts) + changes // 2 + 1), np.int64)
    count = row = 0
    for i in range(len(starts)):
        stop, offset, last = row + lengths[i], starts[i] - row, -bridge - 1
        while True:
            first = _next(flags, row, stop, 1)
            row = _next(flags, first, stop, 0)
            if first == stop:
                break
            if first - last > bridge:
                found[0, count] = first + offset
                count += 1
            found[1, count - 1], last = row + offset - found[0, count - 1], row
    return found[:, :count].copy()


@helper
def _next(flags: InBytes1, row: int, stop: int, wanted: int) -> int:
    """The first row from `row` on that has the wanted flag, or `stop`. Long runs are passed eight at a time."""
    while row + 8 <= stop:
        total = 0
        for ahead in range(8):
            total += flags[np.uint64(row + ahead)]
        if total != 8 * (1 - wanted):
            break
        row += 8
    while row < stop and flags[np.uint64(row)] != wanted:
        row += 1
    return row


@helper
def _copy(
    source: InFloats1, origins: InInts1, target: Floats1, places: InInts1, lengths: InInts1, width: int
) -> None:
    for i in range(len(lengths)):
        origin, place = np.uint64(origins[i] * width), np.uint64(places[i] * width)
        for step in range(np.uint64(lengths[i] * width)):
            target[place + step] = source[origin + step]


@kernel
def copy_words(
    source: InInts1, origins: InInts1, target: Ints1, places: InInts1, lengths: InInts1, width: int
) -> None:
    """Copy runs of rows, each row being `width` words."""
    _copy(source, origins, target, places, lengths, width)  # type: ignore[arg-type]


@kernel
def copy_bytes(
    source: InBytes1, origins: InInts1, target: Bytes1, places: InInts1, lengths: InInts1, width: int
) -> None:
    """Copy runs of rows, each row being `width` bytes."""
    _copy(source, origins, target, places, lengths, width)  # type: ignore[arg-type]


@kernel
def count_up(firsts: InInts1, lengths: InInts1, step: int, out: Ints1) -> None:
    """Fill `out` with a run for each stretch that counts up from its first value."""
    row = np.uint64(0)
    for i in range(len(firsts)):
        first = firsts[i]
        for ahead in range(np.uint64(lengths[i])):
            out[row + ahead] = first + step * np.int64(ahead)
        row += np.uint64(lengths[i])


@kernel
def unit_digests(bounds: InInts1, periods: InInts1, words: InInts1, known: InBytes1, out: Ints1) -> None:
    """For each unit, a sum of hashes of the (period, value) pairs in its `known` rows."""
    for unit in range(len(out)):
        total = np.uint64(0)
        for row in range(np.uint64(bounds[unit]), np.uint64(bounds[unit + 1])):
            mixed = np.uint64(words[row]) + np.uint64(periods[row] + 1) * np.uint64(0x9E3779B97F4A7C15)
            mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            total += (mixed ^ (mixed >> np.uint64(31))) * np.uint64(known[row])
        out[unit] = np.int64(total)
