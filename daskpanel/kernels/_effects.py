"""Absorbing effects: one exactly, group by group, and the others by conjugate gradients.

Rows are in order of their group, and every value is multiplied by the root of its row's weight. `basis` is
(term, row), and orthonormal within each group. With `means` it is left out, and stands for a constant.
The other effects' coefficients are (level, WIDTH) arrays, for as many columns at once.
"""

import numpy as np
from numba import types

from daskpanel.kernels._arrays import new_empty
from daskpanel.kernels._bounds import longest
from daskpanel.kernels._jit import (
    Floats2,
    Floats3,
    InFloats1,
    InFloats2,
    InInts1,
    InLabels1,
    InLabels2,
    helper,
    kernel,
)
from daskpanel.kernels._lanes import _LanesType, _spreader, _viewer
from daskpanel.kernels._lanes import total as total_of

WIDTH, _BATCH = 4, 512
_HARMLESS = 100.0  # a mean up to this many times a residual costs the group two digits at most
_as_vectors, _spread = _viewer(WIDTH), _spreader(_LanesType(WIDTH, types.float64))


@helper
def _sum(values: InFloats1, start: np.uint64, stop: np.uint64) -> float:
    a = b = c = d = 0.0
    row, last = start, stop
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    while row + three < last:
        a, b, c, d = a + values[row], b + values[row + one], c + values[row + two], d + values[row + three]
        row += four
    for rest in range(row, last):
        a += values[rest]
    return (a + b) + (c + d)


@kernel
def project(bounds: InInts1, means: bool, basis: InFloats2, columns: Floats2, overlaps: Floats3) -> None:
    """Replace columns by their residuals on each group's basis, and add what goes to each (column, group, term)."""
    for j in range(len(columns)):
        column = columns[j]
        for group in range(len(bounds) - 1):
            start, stop = np.uint64(bounds[group]), np.uint64(bounds[group + 1])
            for _ in range(2):  # the second sweep removes the rounding of the first
                if means:
                    mean = _sum(column, start, stop) / (stop - start)
                    overlaps[j, group, 0] += mean
                    for row in range(start, stop):
                        column[row] -= mean
                    if abs(mean) <= _HARMLESS * abs(column[start]):
                        break
                for term in range(len(basis)):
                    overlap = 0.0
                    for row in range(start, stop):
                        overlap += basis[term, row] * column[row]
                    overlaps[j, group, term] += overlap
                    for row in range(start, stop):
                        column[row] -= overlap * basis[term, row]


@kernel
def means_product(bounds: InInts1, codes: InLabels2, x: InFloats2, out: Floats2) -> None:
    """Add D'MDx to `out`, where M removes each group's mean, and a row of D has ones at `codes[:, row]`.

    Groups may be a few rows each, so no loop runs over one alone: its end would be mispredicted.
    """
    given, sums, most = _as_vectors(x), _as_vectors(out), longest(bounds) + _BATCH
    room, means = _as_vectors(new_empty((most, WIDTH))), _as_vectors(new_empty((_BATCH + 1, WIDTH)))
    groups, first = new_empty(most, np.uint32), 0
    while first < len(bounds) - 1:
        last = first + 1
        while last < len(bounds) - 1 and bounds[np.uint64(last)] < bounds[first] + _BATCH:
            last += 1
        start, rows = np.uint64(bounds[first]), np.uint64(bounds[last] - bounds[first])
        groups[:rows] = 0
        for group in range(last - first):
            groups[np.uint64(bounds[first + group] - bounds[first])], means[group] = group, _spread(0.0)
        own = np.uint32(0)
        for i in range(rows):
            room[i] = given[np.uint32(codes[0, start + i])]
            own = groups[i] = max(own, groups[i])
        for term in range(1, len(codes)):
            for i in range(rows):
                room[i] += given[np.uint32(codes[term, start + i])]
        for i in range(rows):
            means[groups[i]] += room[i]
        for group in range(last - first):
            means[group] *= 1.0 / (bounds[first + group + 1] - bounds[first + group])
        for term in range(len(codes)):
            for i in range(rows):
                sums[np.uint32(codes[term, start + i])] += room[i] - means[groups[i]]
        first = last


@kernel
def basis_product(
    bounds: InInts1, basis: InFloats2, codes: InLabels2, factors: InFloats2, x: InFloats2, out: Floats2
) -> None:
    """The same where M removes each group's basis, and a row of D has `factors[:, row]` at its codes."""
    given, sums = _as_vectors(x), _as_vectors(out)
    room = _as_vectors(new_empty((longest(bounds), WIDTH)))
    for group in range(len(bounds) - 1):
        start, rows = np.uint64(bounds[group]), np.uint64(bounds[group + 1] - bounds[group])
        for i in range(rows):
            value = _spread(0.0)
            for term in range(len(codes)):
                value += factors[term, start + i] * given[np.uint32(codes[term, start + i])]
            room[i] = value
        for term in range(len(basis)):
            overlap = _spread(0.0)
            for i in range(rows):
                overlap += basis[term, start + i] * room[i]
            for i in range(rows):
                room[i] -= overlap * basis[term, start + i]
        for i in range(rows):
            for term in range(len(codes)):
                sums[np.uint32(codes[term, start + i])] += factors[term, start + i] * room[i]


@kernel
def factor_solve(
    order: InLabels1,
    starts: InLabels1,
    rows: InLabels1,
    lower: InFloats1,
    pivots: InFloats1,
    x: InFloats2,
    out: Floats2,
) -> None:
    """Solve L diag(pivots) L' on the coefficients in `order`. L has a unit diagonal; the rest is by sparse columns."""
    given, found, room = _as_vectors(x), _as_vectors(out), _as_vectors(new_empty((len(order), WIDTH)))
    for j in range(len(order)):
        room[j] = given[np.uint32(order[j])]
    for j in range(len(order)):
        value = room[j]
        for entry in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            room[np.uint32(rows[entry])] -= lower[entry] * value
    for j in range(len(order) - 1, -1, -1):
        value = room[j] * (1.0 / pivots[j])
        for entry in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            value -= lower[entry] * room[np.uint32(rows[entry])]
        room[j] = found[np.uint32(order[j])] = value


@kernel
def stretches_product(
    bounds: InInts1,
    ends: InLabels2,
    rows: InFloats1,
    widths: InFloats1,
    diagonal: InFloats1,
    x: InFloats2,
    out: Floats2,
) -> None:
    """D'MDx for one effect without weights, where each group is a few stretches of consecutive segments.

    A stretch is a (first, stop) row of `ends`, and costs two running sums whatever its length. A segment stands
    for `widths` levels, and a group has `rows` rows. `out` is zero, with one spare segment.
    """
    given, found = _as_vectors(x), _as_vectors(out)
    running = _as_vectors(new_empty((len(widths) + 1, WIDTH)))
    total = running[0] = _spread(0.0)
    for segment in range(len(widths)):
        total += widths[segment] * given[segment]
        running[segment + 1] = total
    for group in range(len(bounds) - 1):
        total = _spread(0.0)
        for i in range(np.uint64(bounds[group]), np.uint64(bounds[group + 1])):
            total += running[np.uint32(ends[i, 1])] - running[np.uint32(ends[i, 0])]
        mean = total * (1.0 / rows[group])
        for i in range(np.uint64(bounds[group]), np.uint64(bounds[group + 1])):
            found[np.uint32(ends[i, 0])] += mean
            found[np.uint32(ends[i, 1])] -= mean
    total = _spread(0.0)
    for segment in range(len(widths)):
        total += found[segment]
        found[segment] = diagonal[segment] * given[segment] - widths[segment] * total


@kernel
def few_products(columns: InFloats2, products: Floats2) -> None:
    """Add the cross-products of (column, row) values. For a few columns this is several times as fast as BLAS."""
    count, rows = columns.shape
    room, step = new_empty((count, 256, WIDTH)), 256 * WIDTH
    flat, vectors = room.reshape((count, step)), _as_vectors(room)
    for start in range(0, rows, step):
        if start + step > rows:
            flat[:] = 0.0
        for a in range(count):
            for i in range(np.uint64(min(step, rows - start))):
                flat[a, i] = columns[a, np.uint64(start) + i]
            for b in range(a + 1):
                even = odd = _spread(0.0)
                for i in range(128):
                    even += vectors[a, 2 * i] * vectors[b, 2 * i]
                    odd += vectors[a, 2 * i + 1] * vectors[b, 2 * i + 1]
                products[a, b] = products[b, a] = products[a, b] + total_of(even + odd)


@kernel
def dots(a: InFloats2, b: InFloats2, out: Floats2) -> None:
    """Each column's inner product, in the one row of `out`."""
    left, right, total = _as_vectors(a), _as_vectors(b), _spread(0.0)
    for level in range(len(a)):
        total += left[level] * right[level]
    _as_vectors(out)[0] = total


@kernel
def combine(keep: InFloats2, target: Floats2, add: InFloats2, source: InFloats2) -> None:
    """target = keep * target + add * source, with one row of multipliers each."""
    changed, given, a, b = _as_vectors(target), _as_vectors(source), _as_vectors(keep)[0], _as_vectors(add)[0]
    for level in range(len(target)):
        changed[level] = a * changed[level] + b * given[level]


@kernel
def scale_levels(scales: InFloats1, x: InFloats2, out: Floats2) -> None:
    given, found = _as_vectors(x), _as_vectors(out)
    for level in range(len(scales)):
        found[level] = scales[level] * given[level]
