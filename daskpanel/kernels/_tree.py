"""Ordering points so that each run of 16, 256, 4096, ... of them is a cell of a k-d tree."""

from daskpanel.kernels._arrays import new_empty
from daskpanel.kernels._jit import Floats2, Ints1, helper, kernel
from daskpanel.kernels._lanes import LANES


@kernel
def sort_into_cells(points: Floats2, order: Ints1) -> None:
    """Permute the rows of `points`, and `order` with them. Each cut halves a cell across its widest side."""
    dimensions = points.shape[1]
    low, high = new_empty(dimensions), new_empty(dimensions)
    pending = [(0, len(points))]
    while pending:
        start, stop = pending.pop()
        if stop - start <= LANES:
            continue
        low[:], high[:] = 0.0, 0.0
        for i in range(start, stop):
            for j in range(dimensions):
                gap = points[i, j] - points[start, j]
                low[j] += gap
                high[j] += gap * gap
        # By variance, not by range: in skewed data a few outliers would set the range.
        side = 0
        for j in range(dimensions):
            high[j] -= low[j] * low[j] / (stop - start)
            side = j if high[j] > high[side] else side
        run = LANES
        while run * LANES < stop - start:
            run *= LANES
        middle = start + (-(-(stop - start) // run) // 2) * run
        _partition(points, order, side, start, stop - 1, middle)
        pending.append((start, middle))
        pending.append((middle, stop))


@helper
def _partition(points: Floats2, order: Ints1, side: int, left: int, right: int, middle: int) -> None:
    """Hoare's selection: afterwards no row before `middle` is greater on `side` than a row from it on."""
    while left < right:
        a, b, c = points[left, side], points[middle, side], points[right, side]
        pivot = max(min(a, b), min(max(a, b), c))
        i, j = left, right
        while i <= j:
            while points[i, side] < pivot:
                i += 1
            while points[j, side] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                for column in range(points.shape[1]):
                    points[i, column], points[j, column] = points[j, column], points[i, column]
                i, j = i + 1, j - 1
        if j < middle:
            left = i
        if middle < i:
            right = j
