"""Telling which points lie far outside the data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskpanel.engine._held import Held
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.local._index import NO_GROUP, Index, tree_order
from daskpanel.estimators.local._rows import LongRows, Rows, joined
from daskpanel.estimators.local._space import Space
from daskpanel.kernels._neighbors import nearest_distances

_SHARE_INSIDE = 0.99
_ROWS_MEASURED = 4000
_MOST_ROWS_KEPT = 2_000_000  # beyond this, the pieces' indexes are built for each use


class Extent:
    """A point is outside if it is farther from the data than 99% of rows are from any other group's.

    Distance is Mahalanobis's in all the variables. Dropped components count, because a point can look
    ordinary in the kept ones and still be a combination that no row comes near. Each piece of the rows is
    searched where it lies.
    """

    def __init__(self, rows: LongRows, x: Callable[[Rows], Floats], space: Space, span: int | None) -> None:
        self._rows, self._x, self._space = rows, x, space
        self._build = partial(_piece_index, x, space, span)
        self._indexes: Held[Index | None] | None = None
        self._limit: float | None = None

    def outside(self, x: Floats, keys: NDArray[np.int64] | None = None) -> NDArray[np.bool_]:
        """`keys` names, for each point, a row whose group does not count."""
        count = len(x)
        if count == 0:
            return np.empty(0, bool)
        keys = np.full(count, -1) if keys is None else keys
        if self._limit is None:
            measured = self._measured()
            x, keys = np.concatenate([x, self._x(measured)]), np.append(keys, measured.keys)
        distances = self._distances(self._space.coordinates(x), keys)
        if self._limit is None:
            self._limit = float(np.quantile(distances[count:], _SHARE_INSIDE, method="higher"))
        return distances[:count] > self._limit

    def _measured(self) -> Rows:
        """Evenly spread along the first variable, so that neither labels nor row order matter."""
        rows = self._rows
        numbers = rows.by_columns("extent", self._x, 1, _evenly_spread)[0]
        starts = np.cumsum([0, *(facts["by_period"].sum() for facts in rows.pieces.facts)])
        firsts = {
            int(facts["units"][0]["unit"].iloc[0]): int(start)
            for facts, start in zip(rows.pieces.facts, starts, strict=False)
            if len(facts["units"][0])
        }
        return joined(*rows.pieces.map("extent", partial(_numbered, firsts, numbers)))

    def _distances(self, points: Floats, keys: NDArray[np.int64]) -> Floats:
        order, pieces = tree_order(points), self._rows.pieces
        search = partial(_nearest, points[order], keys[order])
        if len(self._rows) > _MOST_ROWS_KEPT:
            found = pieces.map("nearest-row", partial(_built_and_searched, self._build, search))
        else:
            if self._indexes is None:
                self._indexes = Held("extent", partial(pieces.tasks, "extent", self._build), bool)
            found = self._indexes.map("nearest-row", search)
        return np.min(found, axis=0)[np.argsort(order)]


def _evenly_spread(values: Floats) -> NDArray[np.int64]:
    return np.argsort(values, kind="stable")[:: -(-len(values) // _ROWS_MEASURED)].copy()


def _numbered(firsts: dict[int, int], numbers: NDArray[np.int64], rows: Rows) -> Rows:
    """Those of a piece's rows that have these numbers among all. `firsts` is its first, by its first unit."""
    own = numbers - (firsts[int(rows.unit[0])] if len(rows) else 0)
    return rows[own[(own >= 0) & (own < len(rows))]]


def _piece_index(x: Callable[[Rows], Floats], space: Space, span: int | None, rows: Rows) -> Index | None:
    if len(rows) == 0:
        return None
    return Index.of(
        span, (space.coordinates(x(rows)), np.zeros(len(rows)), np.zeros(len(rows), np.int32), rows.keys)
    )


def _built_and_searched(build: Callable[[Rows], Any], search: Callable[[Any], Floats], rows: Rows) -> Floats:
    return search(build(rows))


def _nearest(points: Floats, keys: NDArray[np.int64], index: Index | None) -> Floats:
    distances = np.full(len(points), np.inf)
    if index is None:
        return distances
    positions = pd.Index(index.keys).get_indexer(keys)
    groups = np.where(positions < 0, NO_GROUP, index.groups[positions])
    for chosen in (positions < 0, positions >= 0):  # a query with a group to leave out searches more widely
        found = np.empty(chosen.sum())
        nearest_distances(index.arrays, np.column_stack([points, groups])[chosen], 1, found)
        distances[chosen] = found
    return distances
