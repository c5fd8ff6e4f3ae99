"""Weighted cross-products of a local polynomial's terms, over one query's neighbours.

A row of `records` is (1, y, the d coordinates), padded to whole strips. Its *terms* around a query are the
same less the query's record, which has 0 in place of the 1; at degree 2 the coordinates' products follow.
Cross-products are (term, term) arrays of which the upper triangle is meant.
"""

from typing import Any

import numpy as np

from daskpanel.kernels._jit import Floats1, Floats2, Floats3, InFloats3, helper, routine
from daskpanel.kernels._lanes import STRIP, Lanes, as_strips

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


@helper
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


@helper
def add_products(terms: Floats3, weights: Floats1, count: int, out: Lanes) -> None:
    """Add sum_i weights[i] terms[i] terms[i]' to `out`, a (term, strip) array, a square block at a time."""
    strips = as_strips(terms)
    for a in range(terms.shape[1]):
        at = a * STRIP
        for b in range(a, terms.shape[1]):
            # Eight named sums, so that they stay in registers.
            s0, s1, s2, s3 = out[at, b], out[at + 1, b], out[at + 2, b], out[at + 3, b]
            s4, s5, s6, s7 = out[at + 4, b], out[at + 5, b], out[at + 6, b], out[at + 7, b]
            for i in range(count):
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


@routine
def centre_on(query: Floats1, level: float, centre: Floats2) -> None:
    """The record to subtract for this query. y is measured from `level`, which keeps its digits."""
    flat = centre.reshape(-1)
    flat[Y] = level
    for j in range(len(query) - 1):
        flat[LINEAR + j] = query[j]
