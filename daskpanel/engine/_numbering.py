"""Numbering the distinct values among whole numbers."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskpanel.engine._cells import Ints
from daskpanel.kernels._codes import number_keys


def numbered(keys: Ints) -> tuple[NDArray[np.int32], Ints]:
    """Each key's position among the distinct ones, and those in order."""
    low, high = (int(keys.min()), int(keys.max())) if len(keys) else (0, 0)
    if high - low < min(8 * len(keys) + 4096, 2**31):
        codes = np.empty(len(keys), np.int32)
        return codes, number_keys(np.ascontiguousarray(keys), low, np.zeros(high - low + 1, np.int32), codes)
    found, distinct = pd.factorize(keys, sort=True)
    return found.astype(np.int32), distinct
