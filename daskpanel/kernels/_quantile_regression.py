"""Weighted quantile regression, solved exactly by moving from vertex to vertex.

A vertex fits k rows exactly. A step releases the one whose dual value is furthest outside its bounds, and
follows that edge to its lowest point, which is a weighted quantile of where the other residuals cross zero
(Barrodale and Roberts 1973). The first vertex is the starting guess, held by k rows of no weight.
"""

from typing import Any

import numpy as np

from daskpanel.kernels._arrays import new_empty
from daskpanel.kernels._jit import Floats1, Floats2, InFloats2, helper, kernel, routine

_PIVOT = 1e-10
# Ties would let steps of length zero cycle. y is nudged by this share of its size while vertices are chosen,
# and the last vertex is solved with y itself.
_NUDGE = 1e-11


@helper
def _crossing(distances: Floats1, gains: Floats1, order: Any, count: int, needed: float) -> int:
    """Of the rows in `order[:count]`, the nearest at which the gains so far reach `needed`; else the furthest."""
    low, high, found = 0, count, -1
    while low < high:
        middle = (low + high) // 2
        order[middle], order[high - 1] = order[high - 1], order[middle]
        pivot, split, below = order[high - 1], low, 0.0
        for i in range(low, high - 1):
            row = order[i]
            nearer = distances[row] < distances[pivot]
            order[i], order[split] = order[split], row
            split += nearer
            below += gains[row] * nearer
        order[high - 1], order[split] = order[split], pivot
        if split > low and below >= needed:
            high, found = split, pivot
        elif below + gains[pivot] >= needed or split + 1 == high:
            return pivot
        else:
            needed -= below + gains[pivot]
            low = split + 1
    return found


@routine
def _minimise(x: Floats2, y: Floats1, weights: Floats1, rows: int, level: float, beta: Floats1) -> bool:
    """Move `beta` to the minimum over the first `rows` columns of x. False if it is not identified."""
    size = len(beta)
    basis, edges, pull, entering = np.full(size, -1), np.eye(size), new_empty(size), new_empty(size)
    residuals, signs, moves = new_empty(rows), new_empty(rows), new_empty(rows)
    distances, gains, order = new_empty(rows), new_empty(rows), new_empty(rows, np.uint32)
    mass = weights[:rows].sum()
    for i in range(rows):
        residuals[i] = y[i] + _NUDGE * ((i * i * 0.7548776662466927 + i * 0.5698402909980532) % 1.0 - 0.5)
    for j in range(size):
        for i in range(rows):
            residuals[i] -= x[j, i] * beta[j]

    for _ in range(100 + 50 * size + 2 * rows):
        for i in range(rows):
            signs[i] = weights[i] * (level - (residuals[i] < 0))
        for j in range(size):
            if basis[j] >= 0:
                signs[basis[j]] = 0.0
        for j in range(size):
            pull[j] = np.dot(x[j, :rows], signs)
        leaving, steepest, needed, way = -1, 1e-11 * mass, 0.0, 1.0
        for j in range(size):
            dual = 0.0
            for a in range(size):
                dual += pull[a] * edges[j, a]
            weight = weights[basis[j]] if basis[j] >= 0 else 0.0
            descent = dual - weight * (1 - level) if dual > 0 else -dual - weight * level
            rank = descent + (np.inf if basis[j] < 0 else 0.0)
            if rank > steepest:
                leaving, steepest, needed, way = j, rank, descent, 1.0 if dual > 0 else -1.0
        if leaving < 0:
            for _ in range(2):
                for j in range(size):
                    pull[j] = y[basis[j]]
                    for a in range(size):
                        pull[j] -= x[a, basis[j]] * beta[a]
                for j in range(size):
                    for a in range(size):
                        beta[a] += edges[j, a] * pull[j]
            return True

        moves[:] = 0.0
        least = 0.0
        for a in range(size):
            step = way * edges[leaving, a]
            least += _PIVOT * abs(step)
            for i in range(rows):
                moves[i] += x[a, i] * step
        for i in range(rows):
            distances[i], gains[i] = residuals[i] / moves[i], weights[i] * abs(moves[i])
        count = 0
        for i in range(rows):
            order[count] = i
            count += (signs[i] * moves[i] > 0) & (abs(moves[i]) > least)
        row = _crossing(distances, gains, order, count, needed)
        if row < 0:
            return False

        distance = distances[row]
        for i in range(rows):
            residuals[i] -= distance * moves[i]
        for j in range(size):
            beta[j] += distance * way * edges[leaving, j]
            entering[j] = 0.0
            for a in range(size):
                entering[j] += x[a, row] * edges[j, a]
        for a in range(size):
            edges[leaving, a] /= entering[leaving]
            for j in range(size):
                if j != leaving:
                    edges[j, a] -= entering[j] * edges[leaving, a]
        basis[leaving] = row
    return False


@kernel
def quantile_fits(x: InFloats2, outcomes: InFloats2, weights: InFloats2, level: float, fits: Floats2) -> None:
    """Move each `fits[b]` from a guess to the fit of `outcomes[b]` on the (term, row) x under `weights[b]`.

    Either may have one row for all b. Terms and outcomes should be near 1 in size. A singular fit is NaN.
    """
    chosen, y, kept = new_empty(x.shape), new_empty(x.shape[1]), new_empty(x.shape[1])
    for b in range(len(fits)):
        weight, outcome, rows = weights[b % len(weights)], outcomes[b % len(outcomes)], 0
        for i in range(len(y)):
            if weight[i] > 0:
                y[rows], kept[rows] = outcome[i], weight[i]
                for j in range(len(x)):
                    chosen[j, rows] = x[j, i]
                rows += 1
        if rows < len(x) or not _minimise(chosen, y, kept, rows, level, fits[b]):
            for j in range(len(x)):
                fits[b, j] = np.nan
