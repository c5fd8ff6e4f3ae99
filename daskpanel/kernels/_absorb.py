"""Removing each unit's own effects and loadings from its history, by Gram-Schmidt.

Arrays are (column, row). Every value is multiplied by the root of its row's weight, so least squares on them is
weighted least squares. A unit is worked on in a copy that is padded with zeros to whole lanes.
"""

import numpy as np

from daskpanel.kernels._jit import Floats1, Floats2, InInts1, helper, kernel
from daskpanel.kernels._lanes import LANES, Lanes, as_lanes, spread, total

# The share of its squared length that a column must keep to count as new. Explicit residuals allow a far
# finer test than cross-products do.
_NEW_DIRECTION = 1e-22


@helper
def _dot(room: Lanes, a: int, b: int, parts: int) -> float:
    products = spread(0.0)
    for part in range(np.uint64(parts)):
        products += room[np.uint64(a), part] * room[np.uint64(b), part]
    return total(products)


@helper
def _project_out(room: Lanes, count: int, column: int, parts: int) -> None:
    for _ in range(2):  # the second sweep removes the rounding of the first
        for j in range(count):
            overlap = _dot(room, j, column, parts)
            for part in range(np.uint64(parts)):
                room[np.uint64(column), part] -= overlap * room[np.uint64(j), part]


@kernel
def absorb(bounds: InInts1, own: int, columns: Floats2, before: Floats1) -> int:
    """Make each unit's first `own` columns orthonormal, and replace the others by their residuals on those.

    One of the first that adds nothing to the earlier ones becomes zero. Returns how many do not, over all
    units. `before` gains the other columns' sums of squares as they were.
    """
    longest, rank = (bounds[1:] - bounds[:-1]).max(), 0
    padded = np.empty((own + 1, -(-longest // LANES) * LANES))
    room = as_lanes(padded.reshape((own + 1, padded.shape[1] // LANES, LANES)))
    for unit in range(len(bounds) - 1):
        start, rows = np.uint64(bounds[unit]), np.uint64(bounds[unit + 1] - bounds[unit])
        parts = -(-(bounds[unit + 1] - bounds[unit]) // LANES)
        for j in range(len(columns) if parts else 0):
            at = min(j, own)
            room[at, parts - 1] = spread(0.0)
            for row in range(rows):
                padded[np.uint64(at), row] = columns[np.uint64(j), start + row]
            squares, scale = _dot(room, at, at, parts), 1.0
            _project_out(room, at, at, parts)
            if j < own:
                after = _dot(room, at, at, parts)
                scale = 1 / np.sqrt(after) if after > _NEW_DIRECTION * squares else 0.0
                rank += scale > 0
                for part in range(parts):
                    room[at, part] *= scale
            else:
                before[j - own] += squares
            for row in range(rows):
                columns[np.uint64(j), start + row] = padded[np.uint64(at), row]
    return rank
