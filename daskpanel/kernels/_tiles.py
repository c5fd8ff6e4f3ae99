"""Tiles: a few units side by side, so that one SIMD instruction serves several of them.

A tile is a (period, column, lane) array with one unit per lane. Column 0 is 1 on a usable row. On
any other row, and in a lane without a unit, every column is 0.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from daskpanel.kernels._jit import Floats3, Strided2, kernel
from daskpanel.kernels._lanes import LANES, as_lanes, spread, where


def aligned_lanes(*shape: int) -> NDArray[np.float64]:
    """Room for (*shape, lane) values that starts on a cache line. A load across two lines costs double."""
    size = math.prod(shape) * LANES
    room = np.empty(size + 8)
    skip = -room.ctypes.data % 64 // 8
    return room[skip : skip + size].reshape(*shape, LANES)


def by_tile(units: int, *shape: int) -> NDArray[np.float64]:
    """Room for results by (*shape, tile, lane), which kernels fill a tile at a time."""
    return aligned_lanes(*shape, -(-units // LANES))


def by_unit(results: NDArray[np.float64], units: int) -> NDArray[np.float64]:
    """Results by (..., tile, lane) as a view by (..., unit)."""
    return results.reshape(*results.shape[:-2], -1)[..., :units]


def tiles(columns: Sequence[NDArray[np.float64]], spare: int = 0) -> Iterator[tuple[int, Floats3]]:
    """Yield (number, tile) for (unit, period) arrays of one shape, with `spare` columns after them.

    The tile is overwritten at each step.
    """
    units, periods = columns[0].shape
    tile = np.zeros((periods, 1 + len(columns) + spare, LANES))
    for first in range(0, units, LANES):
        for column, values in enumerate(columns, 1):
            _pack(values, first, column, tile)
        tile[:, 1, units - first :] = np.nan
        _blank_unusable(tile, len(columns))
        yield first // LANES, tile


@kernel
def _pack(values: Strided2, first: int, column: int, tile: Floats3) -> None:
    if values.strides[0] == 0:  # one series for all units
        for t in range(tile.shape[0]):
            shared = values[0, t]
            for lane in range(LANES):
                tile[t, column, lane] = shared
        return
    part = values[first : first + LANES]
    for t in range(tile.shape[0]):
        for lane in range(part.shape[0]):
            tile[t, column, lane] = part[lane, t]


@kernel
def _blank_unusable(values: Floats3, columns: int) -> None:
    tile = as_lanes(values)
    for t in range(len(tile)):
        zero = spread(0.0)
        for column in range(1, columns + 1):
            zero += tile[t, column] * 0.0  # NaN unless the value is finite
        usable = zero == 0.0
        for column in range(1, columns + 1):
            tile[t, column] = where(usable, tile[t, column], 0.0)
        tile[t, 0] = usable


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
