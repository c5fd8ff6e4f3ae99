"""Held-out prediction errors for a whole grid of both bandwidths, from one visit to each neighbour.

Neighbours are sorted into shells, between successive bandwidths, and into classes that the discrete kernel
weighs alike. The weight h^2 - d^2 is linear in h^2, so with A the unweighted cross-products of the inner
shells, going out one shell adds (h^2 - h_before^2) A and the new shell's own weighted cross-products. Every
step adds positive parts, so nothing cancels. The discrete bandwidths are then solved side by side in strips.
"""

from typing import Any

import numpy as np

from daskpanel.kernels._jit import (
    Floats1,
    Floats3,
    Floats4,
    InFloats1,
    InFloats2,
    InFloats3,
    InInts1,
    InLabels1,
    InLabels2,
    Searchable,
    helper,
    kernel,
    routine,
)
from daskpanel.kernels._lanes import LANES, STRIP, Lanes, as_strips, spread_strip, where
from daskpanel.kernels._local_fit import LOCAL_TOLERANCE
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
from daskpanel.kernels._selection import order_statistics


@routine
def _sort_into_groups(
    distances: Floats1,
    rows: Any,
    limits: Floats1,
    cells: InLabels1,
    cell_classes: InLabels1,
    classes: int,
    keys: Any,
    out: Any,
) -> None:
    """Order the candidates by (shell, class). `out` gets their rows and distances, and the groups' ends."""
    sorted_rows, slack, ends = out
    keys[: len(distances)] = 0
    for limit in limits:
        for i in range(len(distances)):
            keys[i] += np.int32(distances[i] > limit)
    ends[:] = 0
    for i in range(len(distances)):
        key = keys[i] * classes + cell_classes[np.uint32(cells[np.uint32(rows[i])])]
        keys[i] = key
        ends[np.uint32(key)] += 1
    filled = 0
    for key in range(len(ends)):
        filled, ends[key] = filled + ends[key], filled
    for i in range(len(distances)):
        at = np.uint64(ends[np.uint32(keys[i])])
        ends[np.uint32(keys[i])] += 1
        sorted_rows[at], slack[at] = rows[i], distances[i]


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


@routine
def _score_shell(
    weighted: Floats3,
    plain: Floats3,
    class_weights: InFloats3,
    dimensions: int,
    y: float,
    work: Any,
    errors: Floats3,
) -> None:
    """Add, for each discrete bandwidth, the squared error to `errors[0]` and any fallback to `errors[1]`."""
    products, path = as_strips(work[0]), as_strips(work[1])
    weights, out = as_strips(class_weights), as_strips(errors)
    size = len(products)
    for strip in range(weights.shape[1]):
        for a in range(size):
            for b in range(a, size):
                products[a, b] = 0.0
        count, amount, all_count, all_amount = spread_strip(0.0), spread_strip(0.0), 0.0, 0.0
        for group in range(len(weights)):
            if plain[group, ONE, ONE] == 0:
                continue
            weight = weights[group, strip]
            count += weight * plain[group, ONE, ONE]
            amount += weight * plain[group, ONE, Y]
            all_count += plain[group, ONE, ONE]
            all_amount += plain[group, ONE, Y]
            for a in range(size):
                for b in range(a, size):
                    products[a, b] += weight * weighted[group, a, b]
        has_weight = products[ONE, ONE] > 0.0
        fit, regular = _intercepts(products, dimensions, path)
        error = y - where(has_weight, fit, where(count, amount / count, all_amount / all_count))
        out[0, strip] += error * error
        out[1, strip] += 1.0 - regular


@kernel
def grid_errors(
    index: Searchable,
    cells: InLabels1,
    queries: InFloats2,
    outcomes: InFloats1,
    query_cells: InLabels1,
    cell_classes: InLabels2,
    class_weights: InFloats3,
    ranks: InInts1,
    degree: int,
    errors: Floats4,
) -> None:
    """Add the queries' squared errors to `errors[rank, 0]`, and their fallbacks to `errors[rank, 1]`.

    `ranks` are ascending neighbour counts. `cell_classes[query_cells[q]]` gives each cell's class, and
    `class_weights[class]` its weight under each discrete bandwidth, in strips like the last axes of `errors`.
    """
    records, dimensions, classes = index[4], queries.shape[1] - 1, len(class_weights)
    size = term_count(dimensions, degree)
    strips = strips_of(size)
    terms, centre, ones = (
        np.zeros((BATCH, strips, STRIP)),
        np.zeros((records.shape[1], STRIP)),
        np.ones(BATCH),
    )
    sums = np.empty((2, classes, strips * STRIP, strips, STRIP))
    weighted, plain = as_strips(sums[0]), as_strips(sums[1])
    squares = sums.reshape((2, classes, strips * STRIP, -1))
    work = (np.empty((size, size, STRIP)), np.empty((2 * size, STRIP)))
    limits, ends = np.empty(len(ranks)), np.empty((len(ranks) + 1) * classes, np.int64)
    room = candidate_room(ranks[-1] + ranks[-1] // 2)
    keys, rows, slack = np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0)
    for start in range(0, len(queries), LANES):
        room = find_candidates(index, queries[start : start + LANES], ranks[-1], room)
        capacity = room[0].shape[1]
        if len(keys) < capacity:
            keys, rows, slack = np.empty(capacity, np.int32), np.empty(capacity, np.int32), np.empty(capacity)
        for q in range(start, min(start + LANES, len(queries))):
            distances = room[0][q - start, : room[2][q - start]]
            order_statistics(distances, ranks, keys, limits)
            _sort_into_groups(
                distances,
                room[1][q - start],
                limits,
                cells,
                cell_classes[query_cells[q]],
                classes,
                keys,
                (rows, slack, ends),
            )
            level = records[rows[0], 0, Y]
            centre_on(queries[q], level, centre)
            sums[:] = 0.0
            done = 0
            for shell in range(len(ranks)):
                growth = limits[shell] - limits[max(shell - 1, 0)]
                for group in range(classes):
                    if squares[1, group, ONE, ONE] > 0:
                        for a in range(size):
                            for strip in range(a // STRIP, strips):
                                weighted[group, a, strip] += growth * plain[group, a, strip]
                    stop = ends[shell * classes + group]
                    for first in range(done, stop, BATCH):
                        batch = min(BATCH, stop - first)
                        weights = slack[first : first + batch]
                        for i in range(batch):
                            weights[i] = limits[shell] - weights[i]
                        fill_terms(records, centre, rows, first, batch, dimensions, degree, terms)
                        add_products(terms, weights, batch, weighted[group])
                        add_products(terms, ones, batch, plain[group])
                    done = stop
                _score_shell(
                    squares[0],
                    squares[1],
                    class_weights,
                    dimensions,
                    outcomes[q] - level,
                    work,
                    errors[shell],
                )
