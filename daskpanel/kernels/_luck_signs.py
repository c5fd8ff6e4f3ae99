"""The t ratio of each fund's alpha when its residuals take random signs, by looking sums up.

Seven periods have only 128 patterns of signs, far fewer than there are replicates. So a fund's sums under every
pattern are tabled once, with a basis vector in each lane, and a replicate adds one entry for each seven periods.
"""

import numpy as np

from daskpanel.kernels._arrays import new_empty, new_zeros
from daskpanel.kernels._jit import Floats1, Floats2, InFloats1, InFloats2, InInts1, InLabels2, helper, kernel
from daskpanel.kernels._lanes import STRIP, Lanes, as_strips, spread_strip, total
from daskpanel.kernels._moments import RANK_TOLERANCE

_BITS = 7
WORD = 4 * _BITS  # periods whose four tables fit the fastest cache
_ENTRIES, _MASK = 1 << _BITS, np.uint32((1 << _BITS) - 1)
_LINE = 8  # floats in a cache line


@helper
def _aligned(rows: int) -> Floats2:
    """Rows of STRIP floats, none of which straddles two cache lines."""
    room = new_zeros(rows * STRIP + _LINE)
    skip = -np.int64(room.ctypes.data // 8) % _LINE
    return room[skip : skip + rows * STRIP].reshape(rows, STRIP)


@helper
def _add_word(terms: Lanes, tables: Lanes, words: InLabels2, word: int, sums: Lanes) -> None:
    """`terms` are the rows of one word's periods, and zero where the fund has none."""
    for table in range(4):
        origin, whole = table * _ENTRIES, spread_strip(0.0)
        for bit in range(_BITS):
            whole += terms[table * _BITS + bit]
        tables[origin] = whole
        for bit in range(_BITS):
            twice = 2.0 * terms[table * _BITS + bit]
            for entry in range(origin, origin + (1 << bit)):
                tables[np.uint64(entry + (1 << bit))] = tables[np.uint64(entry)] - twice
    first, second, third, fourth = tables, tables[_ENTRIES:], tables[2 * _ENTRIES :], tables[3 * _ENTRIES :]
    own = words[word]
    for b in range(len(sums)):
        bits = np.uint32(own[b])
        low = first[np.uint32(bits & _MASK)] + second[np.uint32(bits >> _BITS & _MASK)]
        sums[b] += low + (third[np.uint32(bits >> 2 * _BITS & _MASK)] + fourth[np.uint32(bits >> 3 * _BITS)])


@helper
def _to_ratios(along: Floats1, left: Floats1, squares: float, freedom: int) -> None:
    for b in range(len(along)):
        ratio = along[b] * np.sqrt(freedom / left[b])
        along[b] = ratio if left[b] > RANK_TOLERANCE * squares else np.nan


@kernel
def signed_ratios(
    basis: InFloats2,
    lifts: InFloats1,
    periods: InInts1,
    starts: InInts1,
    lengths: InInts1,
    words: InLabels2,
    out: Floats2,
) -> None:
    """`out[b, fund]` gets the t ratio in replicate b, or NaN if it has none.

    `basis` comes from `unit_bases`, with the constant last, and `lifts` are y's coordinates on that last vector.
    Signs go to the residuals of a fit without the constant. That of period t
    is negative if `words[t // WORD, b]` has bit t % WORD set.
    """
    size, reps = len(basis) - 1, len(out)
    by_period, by_replicate = _aligned(WORD), _aligned(reps)
    terms, sums, tables = as_strips(by_period), as_strips(by_replicate), as_strips(_aligned(4 * _ENTRIES))
    found, left, values = new_empty((_LINE, reps)), new_empty(reps), new_empty(len(periods))
    for fund in range(len(starts)):
        start, stop, squares = starts[fund], starts[fund] + lengths[fund], 0.0
        for row in range(start, stop):
            values[row - start] = value = basis[size, row] + lifts[fund] * basis[size - 1, row]
            squares += value * value
        along = found[fund % _LINE]
        left[:] = squares
        for low in range(0, size, STRIP):
            row, width = start, min(STRIP, size - low)
            while row < stop:
                word = periods[row] // WORD
                by_period[:] = 0.0
                while row < stop and periods[row] < (word + 1) * WORD:
                    for j in range(width):
                        by_period[periods[row] - word * WORD, j] = basis[low + j, row] * values[row - start]
                    row += 1
                _add_word(terms, tables, words, word, sums)
            for b in range(reps):
                left[b] -= total(sums[b] * sums[b])
                along[b], sums[b] = by_replicate[b, np.uint64(width - 1)], spread_strip(0.0)
        _to_ratios(along, left, squares, lengths[fund] - size)
        if fund % _LINE == _LINE - 1 or fund == len(starts) - 1:
            waiting = fund % _LINE + 1
            for b in range(reps):
                target = out[b, fund + 1 - waiting :]
                for each in range(waiting):
                    target[each] = found[each, b]
