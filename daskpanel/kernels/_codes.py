"""Rows labelled by whole-number codes: numbering, counting, summing, singletons and connected groups."""

import numpy as np

from daskpanel.kernels._arrays import new_empty
from daskpanel.kernels._jit import (
    Floats1,
    Floats2,
    InFloats1,
    InFloats2,
    InInts1,
    InLabels1,
    InLabels2,
    Ints1,
    Labels1,
    Labels2,
    helper,
    kernel,
)


@kernel
def number_keys(keys: InInts1, low: int, table: Labels1, codes: Labels1) -> Ints1:
    """The distinct keys in order, with each row's position among them in `codes`.

    `table` is zero, and has a place for every number from `low` to the greatest key.
    """
    for key in keys:
        table[np.uint64(key - low)] = 1
    distinct, count = new_empty(min(len(keys), len(table)) + 1, np.int64), 0
    for place in range(len(table)):
        distinct[count], present = low + place, table[place]
        table[place] = count
        count += present
    for row in range(len(keys)):
        codes[row] = table[np.uint64(keys[row] - low)]
    return distinct[:count]


@kernel
def find_keys(keys: InInts1, distinct: InInts1, shift: int, firsts: InLabels1, codes: Labels1) -> None:
    """Each key's position among the `distinct` ones, of which `firsts[b]` are less than `b << shift`."""
    for row in range(len(keys)):
        key = keys[row]
        bucket = np.uint64(key >> shift)
        low, count = np.int64(firsts[bucket]), firsts[bucket + np.uint64(1)] - firsts[bucket]
        while count > 1:
            half = count >> 1
            low += half * (distinct[np.uint64(low + half)] <= key)
            count -= half
        codes[row] = low


@kernel
def take_codes(values: InLabels1, places: InLabels1, out: Labels1) -> None:
    for row in range(len(places)):
        out[row] = values[np.uint32(places[row])]


@kernel
def take_numbers(values: InFloats1, places: InLabels1, out: Floats1) -> None:
    for row in range(len(places)):
        out[row] = values[np.uint32(places[row])]


@kernel
def tally(codes: InLabels1, counts: Labels1) -> int:
    """Add each code's rows to its count. Returns the number of runs of equal codes."""
    runs, last = 0, -1
    for code in codes:
        counts[np.uint32(code)] += 1
        runs += code != last
        last = code
    return runs


@kernel
def find_runs(codes: InLabels1, runs: Labels2) -> int:
    """Describe the codes by (length, first, step) runs. Returns how many there are, or -1 if `runs` has no room."""
    count, start = 0, 0
    while start < len(codes):
        if count == len(runs):
            return -1
        stop = min(start + 2, len(codes))
        step = codes[stop - 1] - codes[start]
        while stop < len(codes) and codes[np.uint64(stop)] - codes[np.uint64(stop - 1)] == step:
            stop += 1
        runs[count, 0], runs[count, 1], runs[count, 2] = stop - start, codes[start], step
        count, start = count + 1, stop
    return count


@kernel
def fill_runs(runs: InLabels2, codes: Labels1) -> None:
    start = np.uint64(0)
    for run in range(len(runs)):
        length, first, step = np.uint64(runs[run, 0]), runs[run, 1], runs[run, 2]
        for i in range(length):
            codes[start + i] = first + step * np.int32(i)
        start += length


@kernel
def add_by(codes: InLabels1, values: InFloats1, sums: Floats1) -> None:
    for row in range(len(codes)):
        sums[np.uint32(codes[row])] += values[row]


@kernel
def add_columns_by(codes: InLabels1, columns: InFloats2, sums: Floats2) -> None:
    """`add_by` for each column. Three go at once, so that a run of one code does not wait on its own sum."""
    for j in range(0, len(columns) - 2, 3):
        for row in range(len(codes)):
            code = np.uint32(codes[row])
            for k in range(3):
                sums[np.uint64(j + k), code] += columns[np.uint64(j + k), row]
    for j in range(len(columns) // 3 * 3, len(columns)):
        for row in range(len(codes)):
            sums[np.uint64(j), np.uint32(codes[row])] += columns[np.uint64(j), row]


@kernel
def take_by(codes: InLabels1, factors: InFloats1, effects: InFloats2, columns: Floats2) -> None:
    """From each column subtract each row's effect, times its factor if there are any."""
    for j in range(len(columns)):
        own, values = effects[j], columns[j]
        if len(factors):
            for row in range(len(codes)):
                values[row] -= factors[row] * own[np.uint32(codes[row])]
        else:
            for row in range(len(codes)):
                values[row] -= own[np.uint32(codes[row])]


@helper
def _least(codes: InLabels2, row: int, counts: InLabels1, removed: Labels1) -> int:
    least = 3
    for effect in range(len(codes)):
        level = np.uint32(codes[effect, np.uint64(row)])
        least = min(least, counts[level] - removed[level])
    return least


@kernel
def peel(codes: InLabels2, counts: InLabels1, removed: Labels1) -> None:
    """Remove rows that are alone in a level, and then those that they leave alone. Count them in `removed`.

    `codes` is (effect, row), with the levels of all effects numbered in one sequence. `counts` are over all rows
    anywhere, so a row with a level that has none left is one that went earlier.
    """
    alive, count, changed = new_empty(codes.shape[1], np.int32), 0, False
    alive[:] = 3
    for effect in range(len(codes)):  # with no branch, these loads need not wait for each other
        for row in range(len(alive)):
            level = np.uint32(codes[effect, row])
            alive[row] = min(alive[row], counts[level] - removed[level])
    for row in range(len(alive)):
        least, alive[np.uint64(count)] = alive[row], row
        count += (least == 1) | (least == 2)  # the others are safe for now
        changed |= least == 1
    while changed:
        kept, changed = 0, False
        for row in alive[:count]:
            least = _least(codes, row, counts, removed)
            if least == 1:
                changed = True
                for effect in range(len(codes)):
                    removed[np.uint32(codes[effect, np.uint64(row)])] += 1
            alive[np.uint64(kept)] = row
            kept += least == 2
        count = kept
        for i in range(count // 2):  # a chain may unravel in either direction
            alive[i], alive[count - 1 - i] = alive[count - 1 - i], alive[i]


@helper
def _root(parents: Labels1, node: int) -> int:
    at = np.uint32(node)
    while np.uint32(parents[at]) != at:
        parents[at] = parents[np.uint32(parents[at])]
        at = np.uint32(parents[at])
    return np.int64(at)  # type: ignore[return-value]


@kernel
def link(first: InLabels1, second: InLabels1, shift: int, parents: Labels1) -> None:
    """Join the trees of `first[row]` and `shift + second[row]`. A tree's root is its least node."""
    for row in range(len(first)):
        a, b = _root(parents, first[row]), _root(parents, shift + second[row])
        if a != b:
            parents[np.uint32(max(a, b))] = min(a, b)
