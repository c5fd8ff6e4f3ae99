"""Sums over each unit's periods under weights that all units share, with one replicate in each lane.

A unit's entries are `entries[bounds[unit] : bounds[unit + 1]]`. `weights` is (period, lane), and the sums go
to `out[column, unit, number]`.
"""

import numpy as np

from daskpanel.kernels._jit import Floats2, Floats4, InFloats2, InInts1, InLabels1, kernel
from daskpanel.kernels._lanes import as_lanes, spread
from daskpanel.kernels._moments import lane_matrix, lane_vector

STRETCH = 32


@kernel
def own_sums(
    weights: Floats2, bounds: InInts1, entries: InLabels1, values: InFloats2, number: int, out: Floats4
) -> None:
    """Sum the (column, entry) `values`. An entry is its period."""
    lanes, sums = as_lanes(weights), as_lanes(out)
    for unit in range(len(bounds) - 1):
        low, high = bounds[unit], bounds[unit + 1]
        periods = entries[low:high]
        for column in range(0, len(values), 2):
            other = min(column + 1, len(values) - 1)
            a, b = values[column, low:high], values[other, low:high]
            # Two rows at a time, so that a sum does not wait for the one before it.
            a0, a1, b0, b1 = spread(0.0), spread(0.0), spread(0.0), spread(0.0)
            for pair in range(len(periods) // 2):
                i, j = np.uint64(2 * pair), np.uint64(2 * pair + 1)
                even, odd = lanes[np.uint32(periods[i])], lanes[np.uint32(periods[j])]
                a0 += even * a[i]
                b0 += even * b[i]
                a1 += odd * a[j]
                b1 += odd * b[j]
            if len(periods) % 2:
                a0 += lanes[periods[-1]] * a[-1]
                b0 += lanes[periods[-1]] * b[-1]
            sums[column, unit, number], sums[other, unit, number] = a0 + a1, b0 + b1


@kernel
def table_sums(
    weights: Floats2,
    bounds: InInts1,
    entries: InLabels1,
    periods: InLabels1,
    table: InFloats2,
    number: int,
    out: Floats4,
) -> None:
    """Sum rows of a (row, column) `table` that all units share, whose rows lie in these `periods`.

    An entry is a row, or -1 - s for the whole of the s-th STRETCH of rows. Stretches are summed once, and
    unlike running totals they never need a subtraction.
    """
    lanes, sums, columns = as_lanes(weights), as_lanes(out), table.shape[1]
    stretches, running = lane_matrix(len(table) // STRETCH + 1, columns), lane_vector(columns)
    for row in range(len(table)):
        weight = lanes[np.uint32(periods[row])]
        for column in range(columns):
            stretches[row // STRETCH, column] += weight * table[row, column]
    for unit in range(len(bounds) - 1):
        for column in range(columns):
            running[column] = 0.0
        for i in range(bounds[unit], bounds[unit + 1]):
            if entries[i] < 0:
                stretch = np.uint32(-1 - entries[i])
                for column in range(columns):
                    running[column] += stretches[stretch, column]
            else:
                at = np.uint32(entries[i])
                weight = lanes[np.uint32(periods[at])]
                for column in range(columns):
                    running[column] += weight * table[at, column]
        for column in range(columns):
            sums[column, unit, number] = running[column]
