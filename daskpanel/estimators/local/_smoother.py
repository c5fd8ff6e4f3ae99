"""Local fits at given bandwidths, with tiles of nearby queries as tasks."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from daskpanel.engine._held import Held
from daskpanel.engine._resources import parallelism
from daskpanel.engine._shared import map_tasks
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.local._cells import Cells, Codes
from daskpanel.estimators.local._index import NO_GROUP, Index, tree_order
from daskpanel.kernels._lanes import LANES
from daskpanel.kernels._local_fit import TIED, local_fits

# Neighbours visited in one task: from a few milliseconds of work to about half a second.
_TASK_NEIGHBOURS = (600_000, 60_000_000)
_QUERY_OVERHEAD = 500


@dataclass(frozen=True)
class Kernel:
    """The degree and both bandwidths."""

    cells: Cells
    degree: int
    neighbors: int
    smoothing: float

    def run(self, index: Index, queries: Floats, codes: Codes, targets: Floats | None = None) -> "Fits":
        """Fit in this thread. A query is its coordinates and then the group to leave out."""
        return self.run_several(index, queries, codes, [self.neighbors], targets)[0]

    def run_several(
        self, index: Index, queries: Floats, codes: Codes, counts: list[int], targets: Floats | None = None
    ) -> list["Fits"]:
        """With each of these counts of neighbours. Only the last fit leaves out the group, and has targets."""
        rows, classes, weights = self.cells.classes(codes, np.array([self.smoothing]))
        data = (index.arrays, index.cells, np.ascontiguousarray(queries), rows, weights[classes, 0])
        wanted = np.empty((0, queries.shape[1])) if targets is None else np.ascontiguousarray(targets)
        coefficients = np.empty((len(counts), *queries.shape))
        degrees, ends = np.empty((len(counts), len(queries)), np.int64), np.zeros(len(queries) + 1, np.int64)
        capacity = len(queries) * counts[-1] * (targets is not None)
        while True:  # a second time only if ties give some query more neighbours than it asked for
            near, influence = np.empty(capacity, np.int32), np.empty((len(wanted), capacity))
            out = (coefficients, degrees, ends[1:], near, influence)
            local_fits(*data, np.array(counts, np.int64), self.degree, wanted, *out)
            if ends[-1] <= capacity:
                break
            capacity = ends[-1]
        ends = ends.astype(np.int32) if capacity < 2**31 else ends  # or scipy would widen the rows' numbers
        matrices = [
            sparse.csr_array((values[: ends[-1]], near[: ends[-1]], ends), (len(queries), len(index)))
            for values in influence
        ]
        return [Fits(*each, matrices) for each in zip(coefficients, degrees, strict=True)]


@dataclass(frozen=True)
class Fits:
    """Each query's fit and derivatives in the index's coordinates, and the degree that it reached.

    `influence[target] @ y`, with y in the index's order, is that combination of the coefficients.
    """

    coefficients: Floats
    degrees: NDArray[np.int64]
    influence: list[Any]

    def take(self, chosen: Any) -> "Fits":
        return Fits(self.coefficients[chosen], self.degrees[chosen], [])


def statuses(degrees: NDArray[np.int64], asked: int) -> NDArray[np.object_]:
    texts = {
        TIED: "tied neighbours: their mean",
        0: "singular: degree 0 used",
        1: "singular: degree 1 used",
        asked: "ok",
    }
    return np.array([texts.get(degree, "") for degree in range(TIED, 3)], dtype=object)[degrees - TIED]


def task_ranges(count: int, neighbors: int, most: float = _TASK_NEIGHBOURS[1]) -> list[slice]:
    """Runs of whole tiles, enough of them to even out the threads' work."""
    cost = neighbors + _QUERY_OVERHEAD
    size = min(max(count / (16 * parallelism()), _TASK_NEIGHBOURS[0] / cost), most / cost)
    step = max(1, round(size / LANES)) * LANES
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def as_queries(points: Floats, groups: NDArray[np.integer] | None = None) -> Floats:
    return np.column_stack([points, np.full(len(points), NO_GROUP) if groups is None else groups])


@dataclass(frozen=True)
class Smoother:
    index: Held[Index]
    rows: int
    kernel: Kernel

    def with_options(self, **options: Any) -> "Smoother":
        return replace(self, kernel=replace(self.kernel, **options))

    def at(self, points: Floats, codes: Codes) -> Fits:
        if len(points) == 0:
            return Fits(np.empty((0, points.shape[1] + 1)), np.empty(0, np.int64), [])
        order = tree_order(points)
        queries, codes = as_queries(points[order]), codes[order]
        items = [(queries[part], codes[part]) for part in task_ranges(len(points), self.kernel.neighbors)]
        parts = map_tasks("local-fit", partial(_fit_points, self.kernel), items, self.index)
        coefficients, degrees = (np.concatenate(column) for column in zip(*parts, strict=True))
        return Fits(coefficients, degrees, []).take(np.argsort(order))

    def neighbours(self, points: Floats, codes: Codes) -> NDArray[np.bool_]:
        """Which positions of the index have weight in the fit at any of the points."""
        order = tree_order(points)
        queries, codes = as_queries(points[order]), codes[order]
        # Each task returns a bit for every row, so there are few of them.
        parts = task_ranges(len(points), self.kernel.neighbors, np.inf)
        step = partial(_mark_neighbours, replace(self.kernel, degree=0))
        found = map_tasks("neighbours", step, [(queries[part], codes[part]) for part in parts], self.index)
        return np.unpackbits(reduce(np.bitwise_or, found), count=self.rows).view(np.bool_)


def _fit_points(kernel: Kernel, item: tuple[Floats, Codes], index: Index) -> tuple[Floats, NDArray[np.int64]]:
    fits = kernel.run(index, *item)
    return fits.coefficients, fits.degrees


def _mark_neighbours(kernel: Kernel, item: tuple[Floats, Codes], index: Index) -> NDArray[np.uint8]:
    (queries, codes), marks = item, np.zeros(len(index), bool)
    step = max(_TASK_NEIGHBOURS[0] // kernel.neighbors, LANES)
    for start in range(0, len(queries), step):
        part = slice(start, start + step)
        marks[
            kernel.run(index, queries[part], codes[part], np.eye(1, queries.shape[1])).influence[0].indices
        ] = True
    return np.packbits(marks)
