"""Removing each group's own effects and slopes from its rows, by Gram-Schmidt.

Arrays are (column, row). Every value is multiplied by the root of its row's weight, so least squares on them is
weighted least squares. A group is worked on in a copy that is padded with zeros to whole lanes.
"""

import numpy as np

from daskpanel.kernels._arrays import new_empty
from daskpanel.kernels._bounds import longest
from daskpanel.kernels._jit import Floats1, Floats2, Floats3, InInts1, helper, kernel
from daskpanel.kernels._lanes import LANES, Lanes, as_lanes, spread, total

# The share of its squared length that a column must keep to count as new. Explicit residuals allow a far
# finer test than cross-products do.
_NEW_DIRECTION = 1e-22
_CLEAN = 0.01  # if a sweep leaves this share, its rounding is within ten times the least possible


@helper
def _dot(room: Lanes, a: int, b: int, parts: int) -> float:
    products = spread(0.0)
    for part in range(np.uint64(parts)):
        products += room[np.uint64(a), part] * room[np.uint64(b), part]
    return total(products)


@helper
def _project_out(room: Lanes, count: int, parts: int, taken: Floats1) -> float:
    """From the column that follows the first `count`. Returns its sum of squares, or 0 if that is only rounding."""
    before = after = _dot(room, count, count, parts)
    for _ in range(2 if count else 0):
        last = after
        for j in range(count):
            overlap = _dot(room, j, count, parts)
            taken[j] += overlap
            for part in range(np.uint64(parts)):
                room[np.uint64(count), part] -= overlap * room[np.uint64(j), part]
        after = _dot(room, count, count, parts)
        if after > _CLEAN * last:  # otherwise a second sweep removes the rounding of the first
            break
    return after if after > _NEW_DIRECTION * before else 0.0


@kernel
def absorb(bounds: InInts1, basis: Floats2, columns: Floats2, triangles: Floats3, overlaps: Floats3) -> int:
    """Make each group's `basis` orthonormal, and replace the `columns` by their residuals on it.

    A term that adds nothing to the earlier ones becomes zero. Returns how many do not, over all groups.
    `triangles[group, term]` gains the term's coefficients on the new basis, and `overlaps[column, group]` the column's.
    """
    own, rank = len(basis), 0
    padded = new_empty((own + 1, -(-longest(bounds) // LANES) * LANES))
    room = as_lanes(padded.reshape((own + 1, padded.shape[1] // LANES, LANES)))
    for group in range(len(bounds) - 1):
        start, rows = np.uint64(bounds[group]), np.uint64(bounds[group + 1] - bounds[group])
        parts = -(-(bounds[group + 1] - bounds[group]) // LANES)
        for j in range(own + len(columns) if parts else 0):
            at, values = min(j, own), basis[j] if j < own else columns[j - own]
            room[at, parts - 1] = spread(0.0)
            for row in range(rows):
                padded[np.uint64(at), row] = values[start + row]
            left = _project_out(room, at, parts, triangles[group, j] if j < own else overlaps[j - own, group])
            if j < own:
                triangles[group, j, j], scale = np.sqrt(left), 1 / np.sqrt(left) if left else 0.0
                rank += left > 0
                for part in range(parts):
                    room[at, part] *= scale
            for row in range(rows):
                values[start + row] = padded[np.uint64(at), row]
    return rank
