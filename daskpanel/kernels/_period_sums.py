"""Sums over each unit's periods under weights that all units share, with one replicate in each lane.

A unit's entries are `entries[bounds[unit] : bounds[unit + 1]]`. `weights` is (period, lane), and the sums go
to `out[column, unit, number]`.
"""

import numpy as np

from daskpanel.kernels._jit import Floats2, Floats4, InFloats2, InInts1, InLabels1, kernel
from daskpanel.kernels._lanes import as_lanes, spread
from daskpanel.kernels._moments import lane_matrix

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
    """Sum rows of a (column, row) `table` that all units share, whose rows lie in these `periods`.

    Each unit has two runs of entries: its whole stretches of STRETCH rows, and its other rows. Stretches are
    summed once, and unlike running totals they never need a subtraction.
    """
    lanes, sums = as_lanes(weights), as_lanes(out)
    stretches = lane_matrix(len(table), -(-len(periods) // STRETCH))
    for stretch in range(stretches.shape[1]):
        for column in range(len(table)):
            running = spread(0.0)
            for row in range(stretch * STRETCH, min((stretch + 1) * STRETCH, len(periods))):
                running += lanes[np.uint32(periods[np.uint64(row)])] * table[column, np.uint64(row)]
            stretches[column, stretch] = running
    for unit in range(len(bounds) // 2):
        whole, loose = (
            entries[bounds[2 * unit] : bounds[2 * unit + 1]],
            entries[bounds[2 * unit + 1] : bounds[2 * unit + 2]],
        )
        for column in range(len(table)):
            first, second = spread(0.0), spread(0.0)
            for i in range(len(whole)):
                first += stretches[column, np.uint32(whole[i])]
            for i in range(len(loose)):
                at = np.uint32(loose[i])
                second += lanes[np.uint32(periods[at])] * table[column, at]
            sums[column, unit, number] = first + second
