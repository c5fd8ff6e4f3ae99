"""Tiles: a few units side by side, so that one SIMD instruction serves several of them.

A tile is a (slot, column, lane) array with one unit per lane. Column 0 is 1 on a usable row. On
any other row, and in a lane without a unit, every column is 0.
"""

import math

import numpy as np
from numpy.typing import NDArray

from daskpanel.kernels._jit import (
    Floats2,
    Floats3,
    InFloats1,
    InFloats3,
    InInts1,
    InLabels1,
    Ints2,
    Labels2,
    helper,
    kernel,
)
from daskpanel.kernels._lanes import LANES, as_lanes, spread


def aligned_lanes(*shape: int) -> NDArray[np.float64]:
    """Room for (*shape, lane) values that starts on a cache line. A load across two lines costs double."""
    size = math.prod(shape) * LANES
    room = np.empty(size + 8)
    skip = -room.ctypes.data % 64 // 8
    return room[skip : skip + size].reshape(*shape, LANES)


@kernel
def index_tiles(lanes: Ints2, stretches: Ints2, index: Labels2, values: Floats3) -> None:
    """Find the row (`index[0]`) and the period (`index[1]`) in each (slot, lane) of some tiles, or -1.

    A lane is given by its first stretch and its end, the range of places that it takes from them, and the slot
    of place 0. A stretch is given by its first place, its length, its first row and its first period.
    Column 0 of the tiles' `values` is filled too.
    """
    index[:] = -1
    for lane in range(len(lanes)):
        low, high, origin = lanes[lane, 2], lanes[lane, 3], lanes[lane, 4]
        for i in range(lanes[lane, 0], lanes[lane, 1]):
            first = stretches[i, 0]
            row, period = stretches[i, 2] - first, stretches[i, 3] - first
            for place in range(max(first, low), min(first + stretches[i, 1], high)):
                at = np.uint64((origin + place) * LANES + lane % LANES)
                index[0, at], index[1, at] = row + place, period + place
    for slot in range(len(values)):
        for lane in range(LANES):
            values[slot, 0, lane] = index[0, np.uint64(slot * LANES + lane)] >= 0


@helper
def _gather_slot(source: InFloats1, index: InLabels1, slot: int, column: int, values: Floats3) -> None:
    for lane in range(LANES):
        at = index[np.uint64(slot * LANES + lane)]
        values[slot, np.uint64(column), lane] = source[np.uint32(at)] if at >= 0 else 0.0


@kernel
def gather_column(source: InFloats1, index: InLabels1, column: int, values: Floats3) -> None:
    for slot in range(len(values)):
        _gather_slot(source, index, slot, column, values)


@kernel
def gather_series(source: InFloats1, index: InLabels1, column: int, values: Floats3) -> None:
    """`gather_column` for a series over periods. The lanes of a slot are often all in one period."""
    tile = as_lanes(values)
    for slot in range(len(values)):
        first, apart = index[np.uint64(slot * LANES)], 0
        for lane in range(LANES):
            apart |= index[np.uint64(slot * LANES + lane)] ^ first
        if apart == 0 and first >= 0:
            tile[slot, np.uint64(column)] = spread(source[np.uint32(first)])
        else:
            _gather_slot(source, index, slot, column, values)


@kernel
def scatter_lanes(
    results: InFloats3, skipped: InInts1, counts: InInts1, rows: InInts1, first: int, out: Floats2
) -> None:
    """From (window, result, lane) to (row, result), for the results from `first` on.

    A lane has `counts` windows, which follow `skipped` others, and go to the rows from `rows` on.
    """
    for lane in range(np.uint64(len(counts))):
        row, skip = np.uint64(rows[lane]), np.uint64(skipped[lane])
        for w in range(np.uint64(counts[lane])):
            for j in range(np.uint64(out.shape[1])):
                out[row + w, j] = results[skip + w, np.uint64(first) + j, lane]


@kernel
def next_changes(values: Floats3, source: int, target: int, count: int) -> None:
    """Fill `count` columns from `target` with the change of those from `source` into the next period.

    The change is 0 where either row is unusable.
    """
    tile = as_lanes(values)
    for t in range(len(tile)):
        after = min(t + 1, len(tile) - 1)
        for j in range(count):
            tile[t, target + j] = (
                (tile[after, source + j] - tile[t, source + j]) * tile[t, 0] * tile[after, 0]
            )
