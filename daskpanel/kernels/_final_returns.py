"""Each unit's abnormal return over its last rows."""

import numpy as np

from daskpanel.kernels._arrays import new_empty
from daskpanel.kernels._jit import Floats1, InFloats2, InInts1, kernel
from daskpanel.kernels._moments import LEVEL_TOLERANCE, RANK_TOLERANCE


@kernel
def final_returns(columns: InFloats2, bounds: InInts1, recent: int, out: Floats1) -> None:
    """The mean of y - loadings'factors over the last `recent` rows, with loadings from all the unit's rows.

    `columns` are the factors and y. A unit with fewer than two rows for each coefficient gets NaN.
    """
    size = len(columns)
    means, late, floors, products = new_empty(size), new_empty(size), new_empty(size), new_empty((size, size))
    for unit in range(len(out)):
        low, high = bounds[unit], bounds[unit + 1]
        out[unit] = np.nan
        if high - low < 2 * size:
            continue
        for a in range(size):
            first = columns[a, low:high]
            means[a], late[a] = first.mean(), first[-recent:].mean()
            for b in range(a + 1):
                second, product = columns[b, low:high], 0.0
                for row in range(len(first)):
                    product += (first[row] - means[a]) * (second[row] - means[b])
                products[b, a] = product
            floors[a] = RANK_TOLERANCE * products[a, a] + LEVEL_TOLERANCE * len(first) * means[a] ** 2
        for j in range(size - 1):
            if products[j, j] > floors[j]:
                for a in range(j + 1, size):
                    multiplier = products[j, a] / products[j, j]
                    late[a] -= multiplier * late[j]
                    for b in range(a, size):
                        products[a, b] -= multiplier * products[j, b]
        out[unit] = late[-1]
