"""Telling which points lie far outside the data."""

import numpy as np
from numpy.typing import NDArray

from daskpanel.engine._shared import Shared, map_tasks
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.local._index import NO_GROUP, Index, tree_order
from daskpanel.estimators.local._smoother import task_ranges
from daskpanel.estimators.local._space import whitened_space
from daskpanel.kernels._neighbors import nearest_distances

_SHARE_INSIDE = 0.99
_ROWS_MEASURED = 4000
_SEARCH_COST = 5000


class Extent:
    """A point is outside if it is farther from the data than 99% of rows are from any other group's.

    Distance is Mahalanobis's in all the variables. Dropped components count, because a point can look
    ordinary in the kept ones and still be a combination that no row comes near.
    """

    def __init__(self, x: Floats, groups: NDArray[np.int64]) -> None:
        self._space = whitened_space(x)
        points = self._space.coordinates(x)
        self._index = Shared(Index.of(points, np.zeros(len(x)), np.zeros(len(x), np.int32), groups))
        # Evenly spread along the first variable, so that neither labels nor row order matter.
        measured = np.argsort(x[:, 0], kind="stable")[:: -(-len(x) // _ROWS_MEASURED)]
        self._limit = np.quantile(
            self._distances(points[measured], groups[measured]), _SHARE_INSIDE, method="higher"
        )

    def outside(self, x: Floats, groups: NDArray[np.int64] | None = None) -> NDArray[np.bool_]:
        """`groups` names, for each point, a group whose rows do not count."""
        left_out = np.full(len(x), NO_GROUP) if groups is None else groups
        return (
            self._distances(self._space.coordinates(x), left_out) > self._limit
            if len(x)
            else np.empty(0, bool)
        )

    def _distances(self, points: Floats, groups: NDArray[np.number]) -> Floats:
        order = tree_order(points)
        queries = np.ascontiguousarray(np.column_stack([points, groups])[order])
        items = [queries[part] for part in task_ranges(len(queries), _SEARCH_COST)]
        return np.concatenate(map_tasks("nearest-row", _nearest, items, self._index))[np.argsort(order)]


def _nearest(queries: Floats, index: Index) -> Floats:
    distances = np.empty(len(queries))
    nearest_distances(index.arrays, queries, 1, distances)
    return distances
