"""Local polynomial fits at one pair of bandwidths.

A neighbour's weight is (h^2 - d^2) times its cell's, with h the distance to the k-th nearest row. Where the
terms are collinear among the neighbours, the degree is lowered until they are not. Where no neighbour has
weight, because of ties, the fit is the mean of the rows within h, under their cells' weights if any has one.
"""

from typing import Any

import numpy as np

from daskpanel.kernels._jit import (
    Floats1,
    Floats2,
    InFloats2,
    InLabels1,
    Ints1,
    Labels1,
    Searchable,
    helper,
    kernel,
    routine,
)
from daskpanel.kernels._lanes import LANES, STRIP, as_strips, spread_strip, total
from daskpanel.kernels._local_moments import (
    BATCH,
    LINEAR,
    ONE,
    Y,
    add_products,
    centre_on,
    fill_terms,
    strips_of,
    term_count,
)
from daskpanel.kernels._neighbors import candidate_room, find_candidates
from daskpanel.kernels._selection import kth_smallest

LOCAL_TOLERANCE = 1e-10
TIED = -1  # in place of a degree


@helper
def _keep_weighted(
    distances: Floats1, rows: Any, limit: float, cells: InLabels1, cell_weights: Floats1
) -> tuple[Any, bool]:
    """Turn candidates into neighbours: `distances` into weights, with both arrays packed to the front."""
    tied = True
    for i in range(len(distances)):
        if distances[i] < limit and cell_weights[cells[rows[i]]] > 0:
            tied = False
            break
    by_cell = not tied
    for i in range(len(distances) if tied else 0):
        by_cell |= distances[i] <= limit and cell_weights[cells[rows[i]]] > 0
    kept = np.uint64(0)
    for i in range(len(distances)):
        row = rows[i]
        weight = (1.0 if distances[i] <= limit else 0.0) if tied else limit - distances[i]
        if by_cell and len(cell_weights) > 1:
            weight *= cell_weights[np.uint32(cells[np.uint32(row)])]
        distances[kept], rows[kept] = weight, row
        kept += np.uint64(weight > 0)
    return np.int64(kept), tied


@routine
def _factorise(products: Floats2, dimensions: int, degree: int, order: Ints1, factor: Floats2) -> int:
    """Cholesky's factor of the terms in `order`, while their rank is full. Returns the degree reached."""
    for j in range(len(order)):
        for i in range(j + 1):
            value = products[order[i], order[j]]
            for c in range(i):
                value -= factor[i, c] * factor[j, c]
            if i < j:
                factor[j, i] = value / factor[i, i]
            elif value > LOCAL_TOLERANCE * products[order[j], order[j]]:
                factor[j, j] = np.sqrt(value)
            else:
                return 1 if j > dimensions else 0
    return degree


@routine
def _solve(factor: Floats2, size: int, vector: Floats1) -> None:
    for j in range(size):
        for c in range(j):
            vector[j] -= factor[j, c] * vector[c]
        vector[j] /= factor[j, j]
    for j in range(size - 1, -1, -1):
        for c in range(j + 1, size):
            vector[j] -= factor[c, j] * vector[c]
        vector[j] /= factor[j, j]


@kernel
def local_fits(
    index: Searchable,
    cells: InLabels1,
    queries: InFloats2,
    query_cells: InLabels1,
    cell_weights: InFloats2,
    k: int,
    degree: int,
    targets: InFloats2,
    coefficients: Floats2,
    degrees: Ints1,
    ends: Ints1,
    neighbours: Labels1,
    influence: Floats2,
) -> None:
    """Fit at each query. `cell_weights[query_cells[q]]` weighs the rows' cells.

    `coefficients[q]` becomes the fit and its derivatives (NaN beyond the degree reached), and `degrees[q]`
    that degree. Each row of `targets` combines those coefficients, and is thus a weighted sum of y. If there
    are any, `neighbours` and `influence[target]` get its rows and weights, query q's ending at `ends[q]`;
    entries beyond their length are counted but not kept.
    """
    records, dimensions = index[4], queries.shape[1] - 1
    size = term_count(dimensions, degree)
    strips = strips_of(size)
    order = np.array([term for term in range(size) if term != Y])
    terms, centre = np.zeros((BATCH, strips, STRIP)), np.zeros((records.shape[1], STRIP))
    products = np.empty((strips * STRIP, strips, STRIP))
    square = products.reshape((len(products), -1))
    factor, vector = np.empty((size, size)), np.empty(size)
    directions = np.zeros((len(targets), strips, STRIP))
    room = candidate_room(k + k // 2)
    end = 0
    for start in range(0, len(queries), LANES):
        room = find_candidates(index, queries[start : start + LANES], k, room)
        for q in range(start, min(start + LANES, len(queries))):
            weights, rows = room[0][q - start, : room[2][q - start]], room[1][q - start]
            count, tied = _keep_weighted(
                weights, rows, kth_smallest(weights, k), cells, cell_weights[query_cells[q]]
            )
            level = records[rows[0], 0, Y]
            centre_on(queries[q], level, centre)
            products[:] = 0.0
            for first in range(0, count, BATCH):
                batch = min(BATCH, count - first)
                fill_terms(records, centre, rows, first, batch, dimensions, degree, terms)
                add_products(terms, weights[first:], batch, as_strips(products))

            reached = 0 if tied else degree
            reached = _factorise(
                square, dimensions, reached, order[: term_count(dimensions, reached) - 1], factor
            )
            used = term_count(dimensions, reached) - 1
            known = min(used, 1 + dimensions)
            vector[0] = square[ONE, Y]
            vector[1:used] = square[Y, LINEAR : used + 1]
            _solve(factor, used, vector)
            coefficients[q] = np.nan
            coefficients[q, :known] = vector[:known]
            coefficients[q, 0] += level
            degrees[q] = TIED if tied else reached
            if len(targets) == 0:
                continue

            directions[:] = 0.0
            for target in range(len(targets)):
                vector[:] = 0.0
                vector[:known] = targets[target, :known]
                _solve(factor, used, vector)
                for j in range(used):
                    directions[target, order[j] // STRIP, order[j] % STRIP] = vector[j]
            for first in range(0, count if end + count <= len(neighbours) else 0, BATCH):
                batch = min(BATCH, count - first)
                fill_terms(records, centre, rows, first, batch, dimensions, degree, terms)
                _add_influence(
                    as_strips(terms),
                    as_strips(directions),
                    weights[first : first + batch],
                    influence,
                    end + first,
                )
                for i in range(first, first + batch):
                    neighbours[end + i] = rows[i]
            end += count
            ends[q] = end


@helper
def _add_influence(terms: Any, directions: Any, weights: Floats1, influence: Floats2, start: int) -> None:
    for target in range(len(directions)):
        for i in range(len(weights)):
            product = spread_strip(0.0)
            for strip in range(terms.shape[1]):
                product += terms[i, strip] * directions[target, strip]
            influence[target, start + i] = weights[i] * total(product)
