"""Moments across units in each period, from (column, row) arrays over stretches."""

import numpy as np

from daskpanel.kernels._jit import Floats2, InFloats2, InInts1, kernel


@kernel
def period_totals(columns: InFloats2, firsts: InInts1, offsets: InInts1, totals: Floats2) -> None:
    """Add each column's rows to `totals[column, period]`."""
    for j in range(len(columns)):
        values, total = columns[j], totals[j]
        for i in range(len(firsts)):
            row, first = np.uint64(offsets[i]), np.uint64(firsts[i])
            for ahead in range(np.uint64(offsets[i + 1] - offsets[i])):
                total[first + ahead] += values[row + ahead]


@kernel
def period_products(
    columns: InFloats2, firsts: InInts1, offsets: InInts1, means: InFloats2, products: Floats2
) -> None:
    """Add the products of the columns less their (column, period) means to `products[pair, period]`.

    The pairs are those of an upper triangle, by rows.
    """
    for i in range(len(firsts)):
        row, first, pair = np.uint64(offsets[i]), np.uint64(firsts[i]), 0
        for a in range(len(columns)):
            for b in range(a, len(columns)):
                for ahead in range(np.uint64(offsets[i + 1] - offsets[i])):
                    t, at = first + ahead, row + ahead
                    products[pair, t] += (columns[a, at] - means[a, t]) * (columns[b, at] - means[b, t])
                pair += 1
