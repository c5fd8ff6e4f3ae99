"""Gaussian elimination of a positive matrix's small, separate blocks, which only a border of coefficients joins."""

import numpy as np

from daskpanel.kernels._jit import (
    Floats1,
    Floats2,
    InFloats1,
    InFloats2,
    InInts1,
    InLabels1,
    Ints1,
    Labels1,
    kernel,
)

_NARROW = 64


@kernel
def eliminate(
    indptr: InLabels1,
    indices: InLabels1,
    entries: InFloats1,
    order: InLabels1,
    edges: InInts1,
    places: InLabels1,
    starts: InLabels1,
    rows: Labels1,
    lower: Floats1,
    pivots: Floats1,
    block: Floats2,
    sides: Floats2,
    slots: Ints1,
    touched: Ints1,
) -> tuple[int, int]:
    """Factor the first few blocks `order[edges[k] : edges[k + 1]]` of a CSR matrix, as `factor_solve` takes them.

    `places` are the coefficients' positions in `order`, and -1 less their position for those in the border.
    It stops when `sides` is full, or when the blocks share too little of the border, and returns the counts of
    blocks and of `touched` coefficients. From those coefficients' equations the blocks take W'W, where W is the
    upper left part of `sides`. That and `slots` must be zero at first, and `block` is room to work in.
    """
    count, widest, done = 0, _NARROW, 0
    while done < len(edges) - 1 and edges[done + 1] - edges[0] <= len(sides) and 4 * count <= 5 * widest:
        first, size, side = edges[done], edges[done + 1] - edges[done], sides[edges[done] - edges[0] :]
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
            pivots[first + j], stored = block[j, j], starts[first + j]
            for i in range(j + 1, size):
                rows[stored], lower[stored] = first + i, block[j, i] / block[j, j]
                ratio, stored = lower[stored], stored + 1
                if ratio != 0.0:
                    for b in range(np.uint64(i), np.uint64(size)):
                        block[i, b] -= ratio * block[j, b]
                    for b in range(count):
                        side[i, b] -= ratio * side[j, b]
            scale = 1 / np.sqrt(block[j, j])
            for b in range(count):
                side[j, b] *= scale
        widest, done = widest if done else max(widest, count), done + 1
    for a in range(count):
        slots[touched[a]] = 0
    return done, count


@kernel
def subtract_among(places: InInts1, taken: InFloats2, matrix: Floats2) -> None:
    for a in range(len(places)):
        for b in range(len(places)):
            matrix[np.uint64(places[a]), np.uint64(places[b])] -= taken[a, b]
