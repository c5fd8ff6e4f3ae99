"""Sorting rows by small whole numbers."""

import numpy as np

from daskpanel.kernels._arrays import new_empty, new_zeros
from daskpanel.kernels._bounds import accumulate
from daskpanel.kernels._jit import InInts1, InLabels1, Ints1, kernel


@kernel
def sorted_by(keys: InLabels1, count: int, rows: InInts1) -> Ints1:
    """The `rows` in order of their keys, which are below `count`. Rows of one key keep their order."""
    places, found = new_zeros(count + 1, np.int64), new_empty(len(rows), np.int64)
    for key in keys:
        places[np.uint32(key) + 1] += 1
    accumulate(places)
    for row in rows:
        key = np.uint32(keys[np.uint64(row)])
        found[np.uint64(places[key])] = row
        places[key] += 1
    return found


@kernel
def number_cells(
    units: InLabels1, times: InLabels1, origins: InInts1, periods: InInts1, numbers: Ints1
) -> bool:
    """Each row's cell, as its unit's origin plus its time's period. Returns whether they are in order."""
    last, ordered = 0, True
    for row in range(len(numbers)):
        number = numbers[row] = origins[np.uint32(units[row])] + periods[np.uint32(times[row])]
        ordered &= number >= last
        last = number
    return ordered


@kernel
def sort_cells(numbers: Ints1, units: int, periods: int) -> Ints1:
    """Sort the cells' numbers in place, by period and then by unit. Returns the rows that they came from.

    What the second pass needs is carried along by the first, so neither reads at random.
    """
    by_unit, by_period = new_zeros(units + 1, np.int64), new_zeros(periods + 1, np.int64)
    owners, moved = new_empty(len(numbers), np.uint32), new_empty(len(numbers), np.uint32)
    rows, order = new_empty(len(numbers), np.int64), new_empty(len(numbers), np.int64)
    for row in range(len(numbers)):
        unit = owners[row] = np.uint64(numbers[row]) // np.uint64(periods)
        numbers[row] -= np.int64(unit) * periods
        by_unit[unit + np.uint64(1)] += 1
        by_period[np.uint64(numbers[row] + 1)] += 1
    accumulate(by_unit)
    accumulate(by_period)
    for row in range(len(numbers)):
        place = np.uint64(by_period[np.uint64(numbers[row])])
        by_period[np.uint64(numbers[row])] += 1
        moved[place], rows[place] = owners[row], row
    start = 0
    for period in range(periods):
        for i in range(np.uint64(start), np.uint64(by_period[period])):
            place = np.uint64(by_unit[moved[i]])
            by_unit[moved[i]] += 1
            numbers[place], order[place] = np.int64(moved[i]) * periods + period, rows[i]
        start = by_period[period]
    return order
