"""Gaussian elimination of a positive matrix's small, separate blocks, which only a border of coefficients joins."""

import numpy as np

from daskpanel.kernels._arrays import new_empty, new_zeros
from daskpanel.kernels._bounds import longest
from daskpanel.kernels._jit import Floats1, Floats2, InFloats1, InInts1, InLabels1, Labels1, kernel


@kernel
def eliminate(
    indptr: InLabels1,
    indices: InLabels1,
    entries: InFloats1,
    order: InLabels1,
    edges: InInts1,
    places: InLabels1,
    rows: Labels1,
    lower: Floats1,
    pivots: Floats1,
    taken: Floats2,
) -> None:
    """Factor each block `order[edges[k] : edges[k + 1]]` of a CSR matrix, in the form that `factor_solve` takes.

    `places` are the coefficients' positions in `order`, and -1 less their position for those in the border.
    `taken` plus its transpose becomes what the blocks take from the border's own equations.
    """
    most, border, stored = longest(edges), len(taken), 0
    block, update = new_empty((most, most)), new_empty(border)
    side, scaled = new_zeros((most + 3, border)), new_zeros((most + 3, border))  # rows go four at a time
    slots, touched = new_zeros(border, np.int64), new_empty(border, np.int64)
    for k in range(len(edges) - 1):
        first, size, count = edges[k], edges[k + 1] - edges[k], 0
        for i in range(size):
            for j in range(size):
                block[i, j] = 0.0
            for entry in range(indptr[order[first + i]], indptr[order[first + i] + 1]):
                place = places[indices[entry]]
                if place >= 0:
                    block[i, place - first] += entries[entry]
                    continue
                if not slots[-1 - place]:
                    touched[count] = -1 - place
                    count += 1
                    slots[-1 - place] = count
                side[i, slots[-1 - place] - 1] += entries[entry]
        for j in range(size):
            pivots[first + j] = block[j, j]
            for b in range(count):
                scaled[j, b] = side[j, b] / block[j, j]
            for i in range(j + 1, size):
                rows[stored], lower[stored] = first + i, block[j, i] / block[j, j]
                ratio, stored = lower[stored], stored + 1
                if ratio != 0.0:
                    for b in range(np.uint64(i), np.uint64(size)):
                        block[i, b] -= ratio * block[j, b]
                    for b in range(count):
                        side[i, b] -= ratio * side[j, b]
        for a in range(count):
            for b in range(a + 1):
                update[b] = 0.0
            for j in range(0, size, 4):
                p, q, r, s = scaled[j, a], scaled[j + 1, a], scaled[j + 2, a], scaled[j + 3, a]
                for b in range(a + 1):
                    update[b] += p * side[j, b] + q * side[j + 1, b] + r * side[j + 2, b] + s * side[j + 3, b]
            update[a] /= 2
            for b in range(a + 1):
                taken[np.uint64(touched[a]), np.uint64(touched[b])] += update[b]
        for a in range(count):
            slots[touched[a]] = 0
        for j in range(size):
            for b in range(count):
                side[j, b] = scaled[j, b] = 0.0
