"""Weighted cross-products of a local polynomial's terms, over one query's neighbours.

A row of `records` is (1, y, the d coordinates), padded to whole strips. Its *terms* around a query are the
same less the query's record, which has 0 in place of the 1; at degree 2 the coordinates' products follow.
Cross-products are kept in square blocks of STRIP terms, of which those on and above the diagonal are filled. A
block above it is a strip for each of its rows. A block on it is symmetric, so five strips hold it all: the
terms times themselves, rotated by 0 to 4 lanes. `places_of` says where each product lies.
"""

from typing import Any

import numpy as np

from daskpanel.kernels._arrays import new_empty
from daskpanel.kernels._jit import Floats1, Floats2, Floats3, InFloats3, Ints2, helper, routine
from daskpanel.kernels._lanes import STRIP, Lanes, as_strips
from daskpanel.kernels._strips import prefetch, rotate_1, rotate_2, rotate_3, rotate_4

ONE, Y, LINEAR = 0, 1, 2
BATCH = 64  # rows whose terms stay in the first-level cache


@helper
def term_count(dimensions: int, degree: int) -> int:
    """The number of terms, y included."""
    return (
        LINEAR + (dimensions if degree > 0 else 0) + (dimensions * (dimensions + 1) // 2 if degree > 1 else 0)
    )


@helper
def strips_of(terms: int) -> int:
    return -(-terms // STRIP)


@routine
def fill_terms(
    records: InFloats3,
    centre: Floats2,
    rows: Any,
    start: int,
    count: int,
    dimensions: int,
    degree: int,
    terms: Floats3,
) -> None:
    """`terms[i]` becomes the terms of `rows[start + i]`."""
    source, target, middle = as_strips(records), as_strips(terms), as_strips(centre)
    for strip in range(min(source.shape[1], target.shape[1])):
        offset = middle[strip]
        for i in range(count):
            target[i, strip] = source[np.uint32(rows[np.uint64(start + i)]), strip] - offset
    if degree == 2:
        flat = terms.reshape((len(terms), -1))
        column = np.uint64(LINEAR + dimensions)
        for a in range(np.uint64(LINEAR), np.uint64(LINEAR + dimensions)):
            for b in range(a, np.uint64(LINEAR + dimensions)):
                for i in range(count):
                    flat[i, column] = flat[i, a] * flat[i, b]
                column += np.uint64(1)


@routine
def places_of(size: int) -> Ints2:
    """The flat position of each product of two terms, among cross-products that are (block row, block, lane)."""
    places, strips = new_empty((size, size), np.int64), strips_of(size)
    for a in range(size):
        for b in range(a, size):
            row, lane = a, b % STRIP
            if a // STRIP == b // STRIP:
                by, lane = (b - a, a % STRIP) if b - a <= STRIP // 2 else (STRIP - b + a, lane)
                row = a - a % STRIP + by
            places[a, b] = places[b, a] = (row * strips + b // STRIP) * STRIP + lane
    return places


@helper
def _load(sums: Lanes, block: int) -> Any:
    at = block * STRIP
    return sums[at, block], sums[at + 1, block], sums[at + 2, block], sums[at + 3, block], sums[at + 4, block]


@helper
def _store(sums: Lanes, block: int, values: Any) -> None:
    at = block * STRIP
    sums[at, block], sums[at + 1, block], sums[at + 2, block], sums[at + 3, block], sums[at + 4, block] = (
        values
    )


@helper
def _with_row(sums: Any, weighted: Lanes, terms: Lanes) -> Any:
    return (
        sums[0] + weighted * terms,
        sums[1] + weighted * rotate_1(terms),
        sums[2] + weighted * rotate_2(terms),
        sums[3] + weighted * rotate_3(terms),
        sums[4] + weighted * rotate_4(terms),
    )


@routine
def _add_batch(terms: Floats3, weights: Floats1, out: Lanes) -> None:
    strips = as_strips(terms)
    for a in range(terms.shape[1]):
        at, sums = a * STRIP, _load(out, a)
        for i in range(len(weights)):
            sums = _with_row(sums, strips[i, a] * weights[i], strips[i, a])
        _store(out, a, sums)
        for b in range(a + 1, terms.shape[1]):
            # Eight named sums, so that they stay in registers.
            s0, s1, s2, s3 = out[at, b], out[at + 1, b], out[at + 2, b], out[at + 3, b]
            s4, s5, s6, s7 = out[at + 4, b], out[at + 5, b], out[at + 6, b], out[at + 7, b]
            for i in range(len(weights)):
                weighted = strips[i, np.uint64(b)] * weights[i]
                s0 += weighted * terms[i, a, 0]
                s1 += weighted * terms[i, a, 1]
                s2 += weighted * terms[i, a, 2]
                s3 += weighted * terms[i, a, 3]
                s4 += weighted * terms[i, a, 4]
                s5 += weighted * terms[i, a, 5]
                s6 += weighted * terms[i, a, 6]
                s7 += weighted * terms[i, a, 7]
            out[at, b], out[at + 1, b], out[at + 2, b], out[at + 3, b] = s0, s1, s2, s3
            out[at + 4, b], out[at + 5, b], out[at + 6, b], out[at + 7, b] = s4, s5, s6, s7


@helper
def add_products(around: Any, rows: Any, weights: Floats1, weighted: Lanes, plain: Any) -> None:
    """Add the rows' cross-products to `weighted` under the weights, and to `plain` without, unless that is empty.

    `around` is the records, the centre, the dimensions, the degree, room for a batch of terms, and as many ones.
    """
    records, centre, dimensions, degree, terms, ones = around
    if terms.shape[1] > 1 or degree == 2:
        for first in range(0, len(rows), BATCH):
            batch = min(BATCH, len(rows) - first)
            fill_terms(records, centre, rows, first, batch, dimensions, degree, terms)
            _add_batch(terms, weights[first : first + batch], weighted)
            if len(plain):
                _add_batch(terms, ones[:batch], plain)
        return
    # One strip holds all terms, so they never leave the registers.
    source, middle, sums = as_strips(records), as_strips(centre)[0], _load(weighted, 0)
    if len(plain):
        others = _load(plain, 0)
        for i in range(len(rows)):
            # These rows come by distance, and so from all over the memory.
            prefetch(source, rows[np.uint64(min(i + 24, len(rows) - 1))] * source.shape[1])
            gaps = source[np.uint32(rows[i]), 0] - middle
            sums, others = _with_row(sums, gaps * weights[i], gaps), _with_row(others, gaps, gaps)
        _store(plain, 0, others)
    else:
        for i in range(len(rows)):
            gaps = source[np.uint32(rows[i]), 0] - middle
            sums = _with_row(sums, gaps * weights[i], gaps)
    _store(weighted, 0, sums)


@routine
def centre_on(query: Floats1, level: float, centre: Floats2) -> None:
    """The record to subtract for this query. y is measured from `level`, which keeps its digits."""
    flat = centre.reshape(-1)
    flat[Y] = level
    for j in range(len(query) - 1):
        flat[LINEAR + j] = query[j]
