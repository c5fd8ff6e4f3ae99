"""The reference rows, laid out for the neighbour search that `kernels._neighbors` describes."""

import ctypes
import math
import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from daskpanel.estimators._linear import Floats
from daskpanel.kernels._lanes import LANES, STRIP
from daskpanel.kernels._local_moments import LINEAR, ONE, Y
from daskpanel.kernels._tree import sort_into_cells

NO_GROUP = -1.0
_CACHE_LINE = 64
_ROWS_AT_ONCE = 1 << 16

# Some rows' coordinates, outcomes, discrete cells and keys.
Part = tuple[Floats, Floats, NDArray[np.int32], NDArray[np.int64]]


def tree_order(points: Floats) -> NDArray[np.int64]:
    """An order in which successive points are near each other."""
    order = np.arange(len(points))
    sort_into_cells(np.array(points, dtype=np.float64, order="C"), order)
    return order


class Aligned:
    """An array that starts at a cache line, also after it has crossed the network. Otherwise each SIMD value
    would straddle two lines."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, memory: Any = None, start: int = 0) -> None:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        fresh = memory is None
        self._memory = (
            np.zeros(size + _CACHE_LINE, np.uint8) if fresh else np.require(memory, requirements="W")
        )
        address = self._memory.ctypes.data
        self._start = -address % _CACHE_LINE
        if not fresh and start != self._start:  # in place, since a copy could double a worker's memory
            ctypes.memmove(address + self._start, address + start, size)
        self.values = self._memory[self._start : self._start + size].view(dtype).reshape(shape)

    def __reduce__(self) -> Any:
        return Aligned, (self.values.shape, self.values.dtype, self._memory, self._start)


@dataclass(frozen=True)
class Index:
    """Each position holds a row's record (1, y, coordinates), its discrete cell, its key and its group.

    `frame` is the shift and then the scale of the leaves' coordinates, and the most rows in one group. `digest`
    stands for the order of the rows.
    """

    records: Aligned
    leaves: Aligned
    boxes: Aligned
    levels: NDArray[np.int64]
    frame: Floats
    cells: NDArray[np.int32]
    keys: NDArray[np.int64]
    groups: NDArray[np.int32]
    digest: int

    @classmethod
    def of(cls, span: int | None, *parts: Part) -> "Index":
        """Rows whose keys are in one run of `span` form a group. With None, each row is its own."""
        count, dimensions = sum(len(part[0]) for part in parts), parts[0][0].shape[1]
        records = Aligned((count, -(-(LINEAR + dimensions) // STRIP), STRIP), np.float64)
        flat, order = records.values.reshape(count, -1), np.arange(count)
        points = flat[:, LINEAR : LINEAR + dimensions]
        np.concatenate([part[0] for part in parts], out=points)
        sort_into_cells(flat, order)
        columns: list[Any] = [np.concatenate([part[j] for part in parts])[order] for j in (1, 2, 3)]
        y, cells, keys = columns
        flat[:, ONE], flat[:, Y] = 1.0, y
        middle = np.median(points[:: -(-count // 1000)], axis=0)
        scale = 1 / (max((points.max(axis=0) - middle).max(), (middle - points.min(axis=0)).max()) or 1.0)
        frame = np.array([*middle, scale, 1])
        tree = _tree(points, middle, scale)
        return cls(records, *tree, frame, cells, keys, cells, zlib.crc32(keys.data)).grouped(span)

    def grouped(self, span: int | None) -> "Index":
        groups = (np.arange(len(self)) if span is None else self.keys // span).astype(np.int32)
        return replace(self, groups=groups, frame=np.append(self.frame[:-1], np.bincount(groups).max()))

    def __len__(self) -> int:
        return len(self.keys)

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in (*self.arrays, self.cells, self.keys))

    @property
    def arrays(self) -> tuple[Any, ...]:
        """What the search kernels take as their index."""
        parts = (
            self.leaves.values,
            self.boxes.values,
            self.levels,
            self.frame,
            self.records.values,
            self.groups,
        )
        views = [array.view() for array in parts]
        for view in views:
            view.flags.writeable = False
        return tuple(views)

    @property
    def y(self) -> Floats:
        return self.records.values[:, 0, Y]

    def coordinates(self, positions: NDArray[np.integer]) -> Floats:
        return self.records.values.reshape(len(self), -1)[positions, LINEAR : LINEAR + len(self.frame) - 2]

    def queries(self, positions: NDArray[np.int64], hold_out: bool) -> Floats:
        """The rows at these positions as queries, which leave out their own group or nothing."""
        groups = self.groups[positions] if hold_out else np.full(len(positions), NO_GROUP)
        return np.column_stack([self.coordinates(positions), groups])


def _tree(points: Floats, middle: Floats, scale: float) -> tuple[Aligned, Aligned, NDArray[np.int64]]:
    """The leaves, the boxes, and where each level starts."""
    dimensions, sizes = points.shape[1], [-(-len(points) // LANES)]
    while sizes[-1] > 1:
        sizes.append(-(-sizes[-1] // LANES))
    levels = np.cumsum([0, *sizes])
    leaves = Aligned((levels[-1], dimensions, LANES), np.float32)
    boxes = Aligned((levels[-1] - levels[1], 2 * dimensions, LANES), np.float32)
    bounds = np.empty((sizes[0], dimensions, 2), np.float32)
    for start in range(0, len(points), _ROWS_AT_ONCE):
        rows = ((points[start : start + _ROWS_AT_ONCE] - middle) * scale).astype(np.float32)
        nodes = slice(start // LANES, -(-(start + len(rows)) // LANES))
        leaves.values[nodes], bounds[nodes] = _in_lanes(rows, np.nan), _bounds(rows, rows)
    count = len(points)
    for level in range(1, len(sizes)):
        # A different lane from each leaf: within a leaf the order is not random.
        below = np.arange(sizes[level - 1])
        lanes = np.minimum(below * 7 % LANES, count - 1 - below * LANES)
        leaves.values[levels[level] : levels[level + 1]] = _in_lanes(
            leaves.values[levels[level - 1] + below, :, lanes], np.nan
        )
        boxes.values[levels[level] - levels[1] : levels[level + 1] - levels[1]] = _in_lanes(
            bounds.reshape(len(bounds), -1), np.inf
        )
        bounds, count = _bounds(bounds[..., 0], bounds[..., 1]), len(below)
    return leaves, boxes, levels


def _bounds(low: NDArray[np.float32], high: NDArray[np.float32]) -> NDArray[np.float32]:
    starts = np.arange(0, len(low), LANES)
    return np.stack([np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)], axis=2)


def _in_lanes(rows: NDArray[np.float32], fill: float) -> NDArray[np.float32]:
    padded = np.full((-(-len(rows) // LANES) * LANES, rows.shape[1]), fill, np.float32)
    padded[: len(rows)] = rows
    return padded.reshape(-1, LANES, rows.shape[1]).swapaxes(1, 2)
