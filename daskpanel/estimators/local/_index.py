"""The reference rows, laid out for the neighbour search that `kernels._neighbors` describes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskpanel.estimators._linear import Floats
from daskpanel.kernels._lanes import LANES, STRIP
from daskpanel.kernels._local_moments import LINEAR, ONE, Y
from daskpanel.kernels._tree import sort_into_cells

NO_GROUP = -1.0


def tree_order(points: Floats) -> NDArray[np.int64]:
    """An order in which successive points are near each other."""
    order = np.arange(len(points))
    sort_into_cells(np.array(points, dtype=np.float64, order="C"), order)
    return order


@dataclass(frozen=True)
class Index:
    """Position i holds row `order[i]`: its record (1, y, coordinates), its discrete cell and its group.

    `frame` is the shift and then the scale of the leaves' coordinates, and the most rows in one group.
    """

    order: NDArray[np.int64]
    records: Floats
    cells: NDArray[np.int32]
    groups: NDArray[np.int32]
    leaves: NDArray[np.float32]
    boxes: NDArray[np.float32]
    levels: NDArray[np.int64]
    frame: Floats

    @classmethod
    def of(cls, points: Floats, y: Floats, cells: NDArray[np.int32], groups: NDArray[np.int64]) -> "Index":
        order = tree_order(points)
        points = points[order]
        rows, dimensions = points.shape
        records = np.zeros((rows, -(-(LINEAR + dimensions) // STRIP) * STRIP))
        records[:, ONE], records[:, Y], records[:, LINEAR : LINEAR + dimensions] = 1.0, y[order], points
        middle = np.median(points[:: -(-rows // 1000)], axis=0)
        scale = 1 / (np.abs(points - middle).max() or 1.0)
        frame = np.array([*middle, scale, np.bincount(groups).max()])
        tree = _levels(((points - middle) * scale).astype(np.float32))
        return cls(
            order,
            records.reshape(rows, -1, STRIP),
            cells[order],
            groups[order].astype(np.int32),
            *tree,
            frame,
        )

    def regrouped(self, groups: NDArray[np.int64]) -> "Index":
        frame = np.append(self.frame[:-1], np.bincount(groups).max())
        return replace(self, groups=groups[self.order].astype(np.int32), frame=frame)

    @property
    def arrays(self) -> tuple[Any, ...]:
        """What the search kernels take as their index."""
        views = [
            array.view()
            for array in (self.leaves, self.boxes, self.levels, self.frame, self.records, self.groups)
        ]
        for view in views:
            view.flags.writeable = False
        return tuple(views)

    @property
    def y(self) -> Floats:
        return self.records[:, 0, Y]

    def coordinates(self, positions: NDArray[np.integer]) -> Floats:
        return self.records[positions].reshape(len(positions), -1)[:, LINEAR : LINEAR + self.leaves.shape[1]]

    def queries(self, positions: NDArray[np.int64], hold_out: bool) -> Floats:
        """The rows at these positions as queries, which leave out their own group or nothing."""
        groups = self.groups[positions] if hold_out else np.full(len(positions), NO_GROUP)
        return np.column_stack([self.coordinates(positions), groups])


def _levels(rows: NDArray[np.float32]) -> tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.int64]]:
    low = high = rows
    leaves: list[NDArray[np.float32]] = []
    boxes = []
    while not leaves or len(leaves[-1]) > 1:
        starts = np.arange(0, len(rows), LANES)
        padded = np.full((len(starts) * LANES, rows.shape[1]), np.nan, np.float32)
        padded[: len(rows)] = rows
        leaves.append(padded.reshape(len(starts), LANES, -1).swapaxes(1, 2))
        low, high = np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)
        boxes.append(np.stack([low, high], axis=2))
        # A different lane from each leaf: within a leaf the order is not random.
        rows = rows[np.minimum(starts + np.arange(len(starts)) * 7 % LANES, len(rows) - 1)]
    packed = (np.ascontiguousarray(np.concatenate(part)) for part in (leaves, boxes))
    return next(packed), next(packed), np.cumsum([0, *map(len, leaves)])
