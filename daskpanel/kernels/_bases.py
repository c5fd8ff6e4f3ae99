"""Each unit's regressors as an orthonormal basis, in which a refit under weights needs only sums of products."""

import numpy as np

from daskpanel.kernels._jit import Floats1, Floats2, Floats3, InFloats2, InInts1, helper, kernel
from daskpanel.kernels._lanes import Lanes, spread

GROUP = 5  # products summed at once: four factors and the constant
_MOST_CANCELLED = 1e3  # a column that loses more of its squares has lost digits, and goes through once more


@helper
def _product(left: Floats1, right: Floats1, start: np.uint64, stop: np.uint64) -> float:
    found = 0.0
    for i in range(start, stop):
        found += left[i] * right[i]
    return found


@kernel
def unit_bases(columns: Floats2, starts: InInts1, lengths: InInts1, triangles: Floats3) -> None:
    """Gram-Schmidt on the `lengths` rows from each unit's `starts` on.

    The last column becomes the others' residual. `triangles[unit]`, which comes as zeros, gets each column's
    coordinates in the basis.
    """
    size = len(columns)
    for unit in range(len(starts)):
        start, stop = np.uint64(starts[unit]), np.uint64(starts[unit] + lengths[unit])
        for j in range(size):
            for _ in range(2):
                removed = 0.0
                for a in range(j):
                    product = _product(columns[a], columns[j], start, stop)
                    triangles[unit, a, j] += product
                    removed += product * product
                    for i in range(start, stop):
                        columns[j, i] -= product * columns[a, i]
                squares = _product(columns[j], columns[j], start, stop)
                if removed < _MOST_CANCELLED * squares:
                    break
            if j < size - 1:
                triangles[unit, j, j] = norm = np.sqrt(squares)
                for i in range(start, stop):
                    columns[j, i] /= norm


@helper
def fill_products(basis: InFloats2, start: int, rows: int, products: Floats3) -> None:
    """The upper triangle of each row's products and then a one, by (entry // GROUP, row, entry % GROUP)."""
    entry = 0
    for a in range(len(basis)):
        for b in range(a, len(basis)):
            for i in range(rows):
                products[entry // GROUP, i, entry % GROUP] = basis[a, start + i] * basis[b, start + i]
            entry += 1
    for i in range(rows):
        products[entry // GROUP, i, entry % GROUP] = 1.0


@helper
def sum_products(weights: Lanes, places: InInts1, products: Floats3, rows: int, sums: Lanes) -> None:
    """Row i counts `weights[places[i]]` times."""
    for group in range(len(products)):
        s0, s1, s2, s3, s4 = spread(0.0), spread(0.0), spread(0.0), spread(0.0), spread(0.0)
        for i in range(rows):
            weight = weights[np.uint64(places[i])]
            s0 += weight * products[group, i, 0]
            s1 += weight * products[group, i, 1]
            s2 += weight * products[group, i, 2]
            s3 += weight * products[group, i, 3]
            s4 += weight * products[group, i, 4]
        at = group * GROUP
        sums[at], sums[at + 1], sums[at + 2], sums[at + 3], sums[at + 4] = s0, s1, s2, s3, s4
