"""Removing each unit's own effects and loadings from its history, by Gram-Schmidt.

Arrays are (unit, column, period), with the periods padded to whole lanes. Every value is multiplied by the
root of its row's weight, which is 0 on an unusable row, so least squares on them is weighted least squares.
"""

import numpy as np

from daskpanel.kernels._jit import Floats3, InFloats1, InFloats2, InFloats3, Ints1, Strided2, helper, kernel
from daskpanel.kernels._lanes import LANES, Lanes, as_lanes, spread, total

# The share of its squared length that a column must keep to count as new. Explicit residuals allow a far
# finer test than cross-products do.
_NEW_DIRECTION = 1e-22


@kernel
def weigh_column(values: Strided2, offsets: InFloats1, roots: InFloats2, column: int, out: Floats3) -> None:
    """`out[:, column]` becomes root weight * (value - the period's offset)."""
    for i in range(values.shape[0]):
        for t in range(values.shape[1]):
            out[i, column, t] = roots[i, t] * (values[i, t] - offsets[t]) if roots[i, t] > 0 else 0.0
        for t in range(values.shape[1], out.shape[2]):
            out[i, column, t] = 0.0


@helper
def _histories(array: Floats3) -> Lanes:
    return as_lanes(array.reshape((array.shape[0], array.shape[1], array.shape[2] // LANES, LANES)))


@helper
def _dot(a: Lanes, b: Lanes) -> float:
    products = spread(0.0)
    for part in range(len(a)):
        products += a[part] * b[part]
    return total(products)


@helper
def _project_out(basis: Lanes, count: int, column: Lanes) -> None:
    for _ in range(2):  # the second sweep removes the rounding of the first
        for j in range(count):
            overlap = _dot(basis[j], column)
            for part in range(len(column)):
                column[part] -= overlap * basis[j, part]


@kernel
def orthonormalise(columns: Floats3, ranks: Ints1) -> None:
    """Make each unit's columns orthonormal. One that adds nothing to the earlier ones becomes zero."""
    units = _histories(columns)
    for i in range(len(units)):
        ranks[i] = 0
        for j in range(units.shape[1]):
            column = units[i, j]
            before = _dot(column, column)
            _project_out(units[i], j, column)
            after = _dot(column, column)
            scale = 1 / np.sqrt(after) if after > _NEW_DIRECTION * before else 0.0
            ranks[i] += scale > 0
            for part in range(len(column)):
                column[part] *= scale


@kernel
def remove_basis(basis: InFloats3, columns: Floats3) -> None:
    """Replace each unit's columns by their residuals on its orthonormal basis."""
    own, units = _histories(basis), _histories(columns)
    for i in range(len(units)):
        for j in range(units.shape[1]):
            _project_out(own[i], own.shape[1], units[i, j])
