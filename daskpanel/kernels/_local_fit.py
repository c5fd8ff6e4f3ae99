"""Local polynomial fits at one pair of bandwidths.

A neighbour's weight is (h^2 - d^2) times its cell's, with h the distance to the k-th nearest row. Where the
terms are collinear among the neighbours, the degree is lowered until they are not. Where no neighbour has
weight, because of ties, the fit is the mean of the rows within h, under their cells' weights if any has one.
"""

from typing import Any

import numpy as np

from daskpanel.kernels._arrays import new_empty, new_zeros
from daskpanel.kernels._jit import (
    Floats1,
    Floats2,
    Floats3,
    InFloats2,
    InInts1,
    InLabels1,
    Ints1,
    Ints2,
    Labels1,
    Searchable,
    helper,
    kernel,
    routine,
)
from daskpanel.kernels._lanes import STRIP, as_strips, spread_strip, total
from daskpanel.kernels._local_moments import (
    BATCH,
    Y,
    add_products,
    centre_on,
    fill_terms,
    places_of,
    strips_of,
    term_count,
)
from daskpanel.kernels._neighbors import most_in_a_group, neighbours, new_search, visit
from daskpanel.kernels._strips import borrowed, release

LOCAL_TOLERANCE = 1e-10
TIED = -1  # in place of a degree


@routine
def _weigh(
    distances: Floats1, rows: Any, limit: float, cells: InLabels1, cell_weights: Floats1, weights: Floats1
) -> tuple[int, bool]:
    """Fill `weights`. Returns the first candidate that has one, and whether the neighbours are tied."""
    for i in range(len(rows)):
        weights[i] = limit - distances[i] if distances[i] < limit else 0.0
    for i in range(len(rows) if len(cell_weights) > 1 else 0):
        weights[i] *= cell_weights[np.uint32(cells[np.uint32(rows[i])])]
    for i in range(len(rows)):
        if weights[i] > 0:
            return i, False
    by_cell, first = False, 0
    for i in range(len(rows)):
        by_cell |= distances[i] <= limit and cell_weights[cells[rows[i]]] > 0
    for i in range(len(rows) - 1, -1, -1):
        weights[i] = (distances[i] <= limit) * (cell_weights[cells[rows[i]]] if by_cell else 1.0)
        first = i if weights[i] > 0 else first
    return first, True


@routine
def _with_weight(rows: Any, weights: Floats1, kept: Any) -> int:
    """Pack the positive weights to the front, with their rows in `kept`."""
    count = np.uint64(0)
    for i in range(len(rows)):
        weight = weights[i]
        weights[count], kept[count] = weight, rows[i]
        count += np.uint64(weight > 0)
    return np.int64(count)  # type: ignore[return-value]


@routine
def _factorise(
    products: Floats1, places: Ints2, dimensions: int, degree: int, order: Ints1, factor: Floats2
) -> int:
    """Cholesky's factor of the terms in `order`, while their rank is full. Returns the degree reached."""
    for j in range(len(order)):
        for i in range(j + 1):
            value = products[places[order[i], order[j]]]
            for c in range(i):
                value -= factor[i, c] * factor[j, c]
            if i < j:
                factor[j, i] = value / factor[i, i]
            elif value > LOCAL_TOLERANCE * products[places[order[j], order[j]]]:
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
    counts: InInts1,
    degree: int,
    targets: InFloats2,
    coefficients: Floats3,
    degrees: Ints2,
    ends: Ints1,
    near: Labels1,
    influence: Floats2,
) -> None:
    """Fit at each query with each of the `counts` of neighbours, from one search. Only the last of these fits
    leaves out the query's group. `cell_weights[query_cells[q]]` weighs the rows' cells.

    `coefficients[fit, q]` becomes the fit and its derivatives (NaN beyond the degree reached), and
    `degrees[fit, q]` that degree. Each row of `targets` combines the last fit's coefficients, and is thus a
    weighted sum of y. If there are any, `near` and `influence[target]` get its rows and weights, query q's ending
    at `ends[q]`; entries beyond their length are counted but not kept.
    """
    dimensions = queries.shape[1] - 1
    size = term_count(dimensions, degree)
    strips = strips_of(size)
    room = new_search(index)
    arrays = (
        new_zeros((BATCH, strips, STRIP)),
        new_zeros((index[4].shape[1], STRIP)),
        new_empty((strips * STRIP, strips, STRIP)),
        new_empty((size, size)),
        new_empty(size),
        new_zeros((len(targets), strips, STRIP)),
    )
    shared, search = borrowed(index), borrowed(room)
    terms, centre, products, factor, vector, directions = borrowed(arrays)
    order, places, most = new_empty(size - 1, np.int64), places_of(size), 0
    for j in range(size - 1):
        order[j] = j + (j >= Y)
    for count in counts:
        most = max(most, count)
    records, flat, sums, weights = shared[4], products.reshape(-1), as_strips(products), search.spare
    around = (records, centre, dimensions, degree, terms, vector)
    end, last = 0, len(counts) - 1
    for q in range(len(queries)):
        need = counts[last] + most_in_a_group(shared) * (queries[q, dimensions] >= 0)
        visit(shared, search, queries, q, max(need, most))
        for fit in range(len(counts)):
            rows, distances, limit = neighbours(shared, search, queries, q, counts[fit], fit == last)
            first, tied = _weigh(distances, rows, limit, cells, cell_weights[query_cells[q]], weights)
            level = records[rows[first], 0, Y]
            if len(targets) or len(rows) * strips > 2 * counts[fit]:
                rows = search.labels[: _with_weight(rows, weights, search.labels)]
            centre_on(queries[q], level, centre)
            flat[:] = 0.0
            add_products(around, rows, weights, sums, sums[:0])

            reached = 0 if tied else degree
            tried = order[: term_count(dimensions, reached) - 1]
            reached = _factorise(flat, places, dimensions, reached, tried, factor)
            used = term_count(dimensions, reached) - 1
            known = min(used, 1 + dimensions)
            for j in range(used):
                vector[j] = flat[places[Y, order[j]]]
            _solve(factor, used, vector)
            for j in range(1 + dimensions):
                coefficients[fit, q, j] = vector[j] if j < known else np.nan
            coefficients[fit, q, 0] += level
            degrees[fit, q] = TIED if tied else reached
            if len(targets) == 0 or fit < last:
                continue

            directions[:] = 0.0
            for target in range(len(targets)):
                for j in range(used):
                    vector[j] = targets[target, j] if j < known else 0.0
                _solve(factor, used, vector)
                for j in range(used):
                    directions[target, order[j] // STRIP, order[j] % STRIP] = vector[j]
            for start in range(0, len(rows) if end + len(rows) <= len(near) else 0, BATCH):
                stop = min(start + BATCH, len(rows))
                fill_terms(records, centre, rows, start, stop - start, dimensions, degree, terms)
                _add_influence(
                    as_strips(terms), as_strips(directions), weights[start:stop], influence, end + start
                )
                for i in range(start, stop):
                    near[end + i] = rows[i]
            end += len(rows)
            ends[q] = end
    release((room, arrays))


@helper
def _add_influence(terms: Any, directions: Any, weights: Floats1, influence: Floats2, start: int) -> None:
    for target in range(len(directions)):
        for i in range(len(weights)):
            product = spread_strip(0.0)
            for strip in range(terms.shape[1]):
                product += terms[i, strip] * directions[target, strip]
            influence[target, start + i] = weights[i] * total(product)
