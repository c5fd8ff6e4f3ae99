"""The reference rows, laid out for the neighbour search that `kernels._neighbors` describes."""

from dataclasses import dataclass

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
class Tree:
    """Position i in the tree holds row `order[i]`."""

    order: NDArray[np.int64]
    leaves: Floats
    boxes: Floats
    levels: NDArray[np.int64]

    @classmethod
    def of(cls, points: Floats, groups: NDArray[np.int64]) -> "Tree":
        order = tree_order(points)
        rows = np.column_stack([points[order], groups[order]])
        low = high = rows[:, :-1]
        leaves: list[Floats] = []
        boxes = []
        while not leaves or len(leaves[-1]) > 1:
            starts = np.arange(0, len(rows), LANES)
            padded = np.full((len(starts) * LANES, rows.shape[1]), np.inf)
            padded[: len(rows)] = rows
            leaves.append(padded.reshape(len(starts), LANES, -1).swapaxes(1, 2))
            low, high = np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)
            boxes.append(np.stack([low, high], axis=2))
            # A different lane from each leaf: within a leaf the order is not random.
            rows = rows[np.minimum(starts + np.arange(len(starts)) * 7 % LANES, len(rows) - 1)]
        levels = np.cumsum([0, *map(len, leaves)])
        return cls(order, np.ascontiguousarray(np.concatenate(leaves)), np.concatenate(boxes), levels)

    @property
    def arrays(self) -> tuple[Floats, Floats, NDArray[np.int64]]:
        return self.leaves, self.boxes, self.levels

    def queries(self, positions: NDArray[np.int64], hold_out: bool) -> Floats:
        """The rows at these positions as queries, which leave out their own group or nothing."""
        found = self.leaves[positions // LANES, :, positions % LANES]
        if not hold_out:
            found[:, -1] = NO_GROUP
        return np.ascontiguousarray(found)


@dataclass(frozen=True)
class Index:
    """The tree, with each position's record (1, y, coordinates) and discrete cell."""

    tree: Tree
    records: Floats
    cells: NDArray[np.int32]

    @classmethod
    def of(cls, points: Floats, y: Floats, cells: NDArray[np.int32], groups: NDArray[np.int64]) -> "Index":
        tree = Tree.of(points, groups)
        rows, dimensions = points.shape
        records = np.zeros((rows, -(-(LINEAR + dimensions) // STRIP) * STRIP))
        records[:, ONE], records[:, Y] = 1.0, y[tree.order]
        records[:, LINEAR : LINEAR + dimensions] = points[tree.order]
        return cls(tree, records.reshape(rows, -1, STRIP), cells[tree.order])

    @property
    def y(self) -> Floats:
        return self.records[:, 0, Y]
