"""The wild bootstrap of linear combinations of local fits (Haerdle and Mammen).

A replicate's outcome is pilot + weight * residual, with a smoother pilot fit as its truth. A local fit is a
weighted sum of outcomes, so its error in a replicate is

    (the fit of the pilot's values - the pilot) + sum over groups of weight * (the fit of the group's
    residuals).

The first part, the smoothing bias, is the same in all replicates. Nothing is refitted.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from daskpanel.engine._random import wild_weights
from daskpanel.engine._shared import Shared, map_tasks
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.local._cells import Codes
from daskpanel.estimators.local._index import Index, tree_order
from daskpanel.estimators.local._row_fits import require_order
from daskpanel.estimators.local._smoother import Kernel, Smoother, as_queries, task_ranges

_TASK_NEIGHBOURS = 4_000_000  # each holds a row number and its weights in memory
_GROUPS_AT_ONCE = 1024


@dataclass(frozen=True)
class World:
    """The bootstrap's truth, by position in the index: any pilot's values, and the fits that leave the residuals.

    Both are NaN at rows that are no one's neighbour. Rows whose keys are in one run of `span` share a weight,
    and with None each has its own. `order` is the index's digest.
    """

    pilot: Floats | None
    fits: Floats
    span: int | None
    order: int


@dataclass(frozen=True)
class Draws:
    """By (combination, target): the estimate, and its error in each replicate. `degrees` is the lowest
    degree that a combination's fits, or their pilots, reached."""

    estimates: Floats
    errors: Floats
    degrees: NDArray[np.int64]


def estimates_alone(
    smoother: Smoother, points: Floats, codes: Codes, signs: Floats, targets: Floats
) -> Draws:
    """sum_j signs[j] * targets @ coefficients(points[i, j]), for each i and each row of `targets`."""
    count, size, dimensions = points.shape
    fits = smoother.at(points.reshape(-1, dimensions), np.repeat(codes, size, axis=0))
    estimates = _combine(fits.coefficients, signs, targets)
    return Draws(estimates, np.empty((*estimates.shape, 0)), fits.degrees.reshape(count, size).min(axis=1))


def wild_draws(
    smoother: Smoother,
    pilot: Smoother | None,
    world: Shared[World],
    points: Floats,
    codes: Codes,
    signs: Floats,
    targets: Floats,
    *,
    reps: int,
    seed: int,
) -> Draws:
    """`estimates_alone`, with its errors in `reps` replicates. Without a pilot they hold no bias."""
    count, size, _ = points.shape
    order = tree_order(points[:, 0])
    parts = task_ranges(count, size * smoother.kernel.neighbors, _TASK_NEIGHBOURS)
    items = [(points[order[part]], codes[order[part]]) for part in parts]
    step = partial(_draw, smoother.kernel, signs, targets, reps, seed)
    found = map_tasks("wild-bootstrap", step, items, smoother.index, world)
    estimates, errors, degrees = (
        np.concatenate(column)[np.argsort(order)] for column in zip(*found, strict=True)
    )
    if pilot is None:
        return Draws(estimates, errors, degrees)
    truth = estimates_alone(pilot, points, codes, signs, targets)
    errors -= truth.estimates[..., None]
    return Draws(estimates, errors, np.minimum(degrees, truth.degrees))


def _combine(coefficients: Floats, signs: Floats, targets: Floats) -> Floats:
    """A coefficient that the degree reached does not give is NaN, and spoils only the targets that need it."""
    values = np.where(targets != 0, coefficients[:, None, :] * targets, 0).sum(axis=2)
    return np.einsum("ijt,j->it", values.reshape(-1, len(signs), len(targets)), signs)


def _draw(
    kernel: Kernel,
    signs: Floats,
    targets: Floats,
    reps: int,
    seed: int,
    item: tuple[Floats, Codes],
    index: Index,
    world: World,
) -> tuple[Floats, Floats, NDArray[np.int64]]:
    points, codes = item
    count, size, dimensions = points.shape
    fits = kernel.run(
        index, as_queries(points.reshape(-1, dimensions)), np.repeat(codes, size, axis=0), targets
    )
    require_order(index, world.order)
    near, ends = fits.influence[0].indices, fits.influence[0].indptr
    # Row by row first, so that only the rows in use are looked up.
    used = np.zeros(len(index), bool)
    used[near] = True
    rows, places = np.flatnonzero(used), np.empty(len(index), np.int32)
    places[rows] = np.arange(len(rows))
    keys, groups = np.unique(index.keys[rows] // (world.span or 1), return_inverse=True)
    residuals = sparse.csr_array((index.y[rows] - world.fits[rows], groups, np.arange(len(rows) + 1)))
    columns, signed = places[near], np.repeat(np.tile(signs, count), np.diff(ends))
    draws = np.zeros((count, len(targets), reps))
    scores = []
    for target, influence in enumerate(fits.influence):
        combined = sparse.csr_array((influence.data * signed, columns, ends[::size]), (count, len(rows)))
        if world.pilot is not None:
            draws[:, target] = (combined @ world.pilot[rows])[:, None]
        scores.append(combined @ residuals)
    by_group = sparse.vstack(scores, format="csc")
    for start in range(0, len(keys), _GROUPS_AT_ONCE):
        some = slice(start, start + _GROUPS_AT_ONCE)
        noise = by_group[:, some].toarray() @ wild_weights("mammen", seed, keys[some], range(reps))
        draws += noise.reshape(len(targets), count, reps).swapaxes(0, 1)
    return _combine(fits.coefficients, signs, targets), draws, fits.degrees.reshape(count, size).min(axis=1)
