"""Sorting rows by small whole numbers."""

import numpy as np

from daskpanel.kernels._jit import InInts1, InLabels1, Ints1, kernel


@kernel
def sorted_by(keys: InLabels1, count: int, rows: InInts1) -> Ints1:
    """The `rows` in order of their keys, which are below `count`. Rows of one key keep their order."""
    places, found = np.zeros(count + 1, np.int64), np.empty(len(rows), np.int64)
    for key in keys:
        places[np.uint32(key) + 1] += 1
    places = places.cumsum()
    for row in rows:
        key = np.uint32(keys[np.uint64(row)])
        found[np.uint64(places[key])] = row
        places[key] += 1
    return found
