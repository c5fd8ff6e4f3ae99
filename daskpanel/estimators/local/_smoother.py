"""Local fits at given bandwidths, with tiles of nearby queries as tasks."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from daskpanel.engine._resources import parallelism
from daskpanel.engine._shared import Shared, map_tasks
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.local._cells import Cells, Codes
from daskpanel.estimators.local._index import NO_GROUP, Index, tree_order
from daskpanel.kernels._lanes import LANES
from daskpanel.kernels._local_fit import TIED, local_fits

# Neighbours visited in one task: from a few milliseconds of work to about half a second.
_TASK_NEIGHBOURS = (300_000, 30_000_000)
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
        rows, classes, weights = self.cells.classes(codes, np.array([self.smoothing]))
        wanted = np.empty((0, queries.shape[1])) if targets is None else np.ascontiguousarray(targets)
        coefficients, degrees = np.empty(queries.shape), np.empty(len(queries), np.int64)
        ends = np.zeros(len(queries) + 1, np.int64)
        capacity = len(queries) * self.neighbors * (targets is not None)
        while True:  # a second time only if ties give some query more neighbours than it asked for
            neighbours, influence = np.empty(capacity, np.int32), np.empty((len(wanted), capacity))
            data = (
                index.arrays,
                index.cells,
                np.ascontiguousarray(queries),
                rows,
                weights[classes, 0],
            )
            local_fits(
                *data,
                self.neighbors,
                self.degree,
                wanted,
                coefficients,
                degrees,
                ends[1:],
                neighbours,
                influence,
            )
            if ends[-1] <= capacity:
                break
            capacity = ends[-1]
        shape = (len(queries), len(index.cells))
        matrices = [
            sparse.csr_array((values[: ends[-1]], neighbours[: ends[-1]], ends), shape)
            for values in influence
        ]
        return Fits(coefficients, degrees, matrices)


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


def task_ranges(count: int, neighbors: int, most: int = _TASK_NEIGHBOURS[1]) -> list[slice]:
    """Runs of whole tiles, enough of them to even out the threads' work."""
    cost = neighbors + _QUERY_OVERHEAD
    size = min(max(count / (16 * parallelism()), _TASK_NEIGHBOURS[0] / cost), most / cost)
    step = max(1, round(size / LANES)) * LANES
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def as_queries(points: Floats, groups: NDArray[np.integer] | None = None) -> Floats:
    return np.column_stack([points, np.full(len(points), NO_GROUP) if groups is None else groups])


@dataclass(frozen=True)
class Smoother:
    index: Shared[Index]
    kernel: Kernel

    def with_options(self, **options: Any) -> "Smoother":
        return Smoother(self.index, replace(self.kernel, **options))

    def at(self, points: Floats, codes: Codes, groups: NDArray[np.integer] | None = None) -> Fits:
        """The fits at the points, each without the rows of its entry in `groups`."""
        if len(points) == 0:
            return Fits(np.empty((0, points.shape[1] + 1)), np.empty(0, np.int64), [])
        order = tree_order(points)
        queries, codes = as_queries(points, groups)[order], codes[order]
        items = [(queries[part], codes[part]) for part in task_ranges(len(points), self.kernel.neighbors)]
        return _joined(map_tasks("local-fit", partial(_fit_points, self.kernel), items, self.index)).take(
            np.argsort(order)
        )

    def at_rows(self, *, hold_out: bool = False) -> Fits:
        """The fit, without derivatives, at each position of the index."""
        parts = task_ranges(len(self.index.value.cells), self.kernel.neighbors)
        return _joined(map_tasks("local-fit", partial(_fit_rows, self.kernel, hold_out), parts, self.index))


def _fit_points(kernel: Kernel, item: tuple[Floats, Codes], index: Index) -> Fits:
    return kernel.run(index, *item)


def _fit_rows(kernel: Kernel, hold_out: bool, part: slice, index: Index) -> Fits:
    queries = index.queries(np.arange(part.start, part.stop), hold_out)
    fits = kernel.run(index, queries, kernel.cells.codes[index.cells[part]])
    return Fits(fits.coefficients[:, :1].copy(), fits.degrees, [])


def _joined(parts: list[Fits]) -> Fits:
    return Fits(
        np.concatenate([part.coefficients for part in parts]),
        np.concatenate([part.degrees for part in parts]),
        [],
    )
