"""Held-out prediction errors for a whole grid of both bandwidths, from one visit to each neighbour.

Neighbours are sorted into shells, between successive bandwidths, and into classes that the discrete kernel
weighs alike. The weight h^2 - d^2 is linear in h^2, so with A the unweighted cross-products of the inner
shells, going out one shell adds (h^2 - h_before^2) A and the new shell's own weighted cross-products. Every
step adds positive parts, so nothing cancels. The discrete bandwidths are then solved side by side in strips;
where there is only one, the shells are.
"""

from typing import Any

import numpy as np

from daskpanel.kernels._arrays import new_empty, new_ones, new_zeros
from daskpanel.kernels._jit import (
    Floats1,
    Floats2,
    Floats3,
    Floats4,
    InFloats1,
    InFloats2,
    InFloats3,
    InInts1,
    InLabels1,
    InLabels2,
    Ints1,
    Ints2,
    Searchable,
    helper,
    kernel,
    routine,
)
from daskpanel.kernels._lanes import STRIP, Lanes, as_strips, spread_strip, where
from daskpanel.kernels._local_fit import LOCAL_TOLERANCE
from daskpanel.kernels._local_moments import (
    BATCH,
    LINEAR,
    ONE,
    Y,
    add_products,
    centre_on,
    places_of,
    strips_of,
    term_count,
)
from daskpanel.kernels._neighbors import most_in_a_group, neighbours, new_search, visit
from daskpanel.kernels._selection import BINS, sort_into_shells
from daskpanel.kernels._strips import borrowed, prefetch, release

# What a fit falls back on: the count and the sum of the outcomes, under the classes' weights and without.
_COUNT, _AMOUNT, _ALL_COUNT, _ALL_AMOUNT = range(4)


@routine
def _sort_into_classes(
    rows: Any, weights: Floats1, cells: InLabels1, cell_classes: InLabels1, keys: Any, out: Any, ends: Ints1
) -> None:
    """`out` gets the rows and their weights by class, each of which ends at its entry in `ends`."""
    ends[:] = 0
    for i in range(len(rows)):
        prefetch(cells, rows[min(i + 32, len(rows) - 1)])
        keys[i] = key = cell_classes[np.uint32(cells[np.uint32(rows[i])])]
        ends[np.uint32(key)] += 1
    filled = 0
    for key in range(len(ends)):
        filled, ends[key] = filled + ends[key], filled
    for i in range(len(rows)):
        at = np.uint64(ends[np.uint32(keys[i])])
        ends[np.uint32(keys[i])] += 1
        out[0][at], out[1][at] = rows[i], weights[i]


@helper
def _intercepts(products: Lanes, dimensions: int, path: Lanes) -> tuple[Lanes, Lanes]:
    """The fit at the highest degree of full rank, and whether that is the degree asked for.

    Elimination turns the fit into a sum with a part for each term, so lower degrees are partial sums.
    """
    size = len(products)
    for j in range(size):
        path[j] = 0.0
        path[size + j] = LOCAL_TOLERANCE * products[j, j]
    path[ONE] = 1.0
    fit, partial, regular = spread_strip(0.0), spread_strip(0.0), spread_strip(1.0)
    for j in range(size):
        if j == Y:
            continue
        regular *= products[j, j] > path[size + j]
        inverse = where(regular, 1.0 / products[j, j], 0.0)
        outcome = products[min(j, Y), max(j, Y)]
        partial += path[j] * outcome * inverse
        if j in (ONE, LINEAR + dimensions - 1, size - 1):
            fit = where(regular, partial, fit)
        for a in range(max(j + 1, LINEAR), size):
            multiplier = products[j, a] * inverse
            path[a] -= multiplier * path[j]
            products[Y, a] -= multiplier * outcome
            for b in range(a, size):
                products[a, b] -= multiplier * products[j, b]
    return fit, regular


@helper
def _mix(sums: Floats3, places: Ints2, weights: Any, products: Any, means: Any) -> None:
    """Add up the classes under their `weights`. These and the results are all strips, or all single lanes."""
    size, count, amount = len(places), places[ONE, ONE], places[ONE, Y]
    for a in range(size):
        for b in range(a, size):
            value = weights[0] * sums[0, 0, np.uint64(places[a, b])]
            for group in range(1, len(weights)):
                value += weights[group] * sums[0, group, np.uint64(places[a, b])]
            products[a, b] = value
    for j in range(len(means)):
        means[j] = 0.0
    for group in range(len(weights)):
        means[_COUNT] += weights[group] * sums[1, group, count]
        means[_AMOUNT] += weights[group] * sums[1, group, amount]
        means[_ALL_COUNT] += sums[1, group, count]
        means[_ALL_AMOUNT] += sums[1, group, amount]


@routine
def _score(products: Floats3, means: Floats2, path: Floats2, dimensions: int, y: float, out: Floats2) -> None:
    """Add, in each lane, the squared error to `out[0]` and any fallback to `out[1]`."""
    square, mean, errors = as_strips(products), as_strips(means), as_strips(out)
    has_weight = square[ONE, ONE] > 0.0
    fit, regular = _intercepts(square, dimensions, as_strips(path))
    tied = where(mean[_COUNT], mean[_AMOUNT] / mean[_COUNT], mean[_ALL_AMOUNT] / mean[_ALL_COUNT])
    error = y - where(has_weight, fit, tied)
    errors[0] += error * error
    errors[1] += 1.0 - regular


@kernel
def grid_errors(
    index: Searchable,
    cells: InLabels1,
    queries: InFloats2,
    outcomes: InFloats1,
    batches: InInts1,
    query_cells: InLabels1,
    cell_classes: InLabels2,
    class_weights: InFloats3,
    ranks: InInts1,
    degree: int,
    errors: Floats4,
) -> None:
    """Add query q's squared errors to `errors[batches[q], :, 0]`, and its fallbacks to `errors[batches[q], :, 1]`.

    `ranks` are ascending neighbour counts.
    `cell_classes[query_cells[q]]` gives each cell's class, and `class_weights[:, class]` its weight under each
    discrete bandwidth, in whole strips or as a single number. The lanes of `errors` run over ranks, and within
    each over those bandwidths.
    """
    dimensions, classes = queries.shape[1] - 1, class_weights.shape[1]
    size = term_count(dimensions, degree)
    strips = strips_of(size)
    room = new_search(index)
    arrays = (
        new_zeros((BATCH, strips, STRIP)),
        new_zeros((index[4].shape[1], STRIP)),
        new_ones(BATCH),
        new_empty((2, classes, strips * STRIP, strips, STRIP)),
        new_ones((size, size, STRIP)),
        new_ones((4, STRIP)),
        new_empty((2 * size, STRIP)),
        places_of(size),
    )
    lists = (
        new_empty(len(room.labels), np.int32),
        new_empty(BINS, np.int32),
        new_empty(len(ranks), np.int64),
        new_empty(classes, np.int64),
    )
    shared, search = borrowed(index), borrowed(room)
    terms, centre, ones, sums, products, means, path, places = borrowed(arrays)
    keys, bins, shell_ends, ends = borrowed(lists)
    cells, cell_classes, class_weights, errors = borrowed((cells, cell_classes, class_weights, errors))
    around = (shared[4], centre, dimensions, degree, terms, ones)
    flat, blocks = sums.reshape((2, classes, -1)), as_strips(sums)
    runs = as_strips(sums.reshape((2, -1, STRIP)))
    for q in range(len(queries)):
        visit(shared, search, queries, q, ranks[-1] + most_in_a_group(shared))
        found, distances, largest = neighbours(shared, search, queries, q, ranks[-1], classes > 0)
        sort_into_shells(
            distances, found, largest, ranks, (keys, bins), (search.spare, search.labels), shell_ends
        )
        level = shared[4][search.labels[0], 0, Y]
        centre_on(queries[q], level, centre)
        sums[:] = 0.0
        y, out, done, limit = outcomes[q] - level, errors[batches[q]], 0, 0.0
        for shell in range(len(ranks)):
            rows, weights = search.labels[done : shell_ends[shell]], search.spare[done : shell_ends[shell]]
            growth, limit = (weights[-1] - limit, weights[-1]) if len(rows) else (0.0, limit)
            done = shell_ends[shell]
            for i in range(runs.shape[1]):
                runs[0, i] += growth * runs[1, i]
            for i in range(len(rows)):
                weights[i] = limit - weights[i]
            ends[0] = len(rows)
            if classes > 1:
                _sort_into_classes(
                    rows, weights, cells, cell_classes[query_cells[q]], keys, (found, distances), ends
                )
                rows, weights = found, distances
            start = 0
            for group in range(classes):
                stop = ends[group]
                add_products(
                    around, rows[start:stop], weights[start:stop], blocks[0, group], blocks[1, group]
                )
                start = stop

            if class_weights.shape[2] == STRIP:
                for strip in range(len(class_weights)):
                    _mix(flat, places, as_strips(class_weights[strip]), as_strips(products), as_strips(means))
                    _score(products, means, path, dimensions, y, out[shell * len(class_weights) + strip])
            else:
                lane = shell % STRIP
                _mix(flat, places, class_weights[0, :, 0], products[:, :, lane], means[:, lane])
                if lane == STRIP - 1 or shell == len(ranks) - 1:
                    _score(products, means, path, dimensions, y, out[shell // STRIP])
    release((room, arrays, lists))
