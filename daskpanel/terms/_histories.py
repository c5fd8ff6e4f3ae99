"""Functions of a unit's own history, such as `lag`, on an operand that is known at the cells that they need."""

import numpy as np
from numpy.typing import NDArray

from daskpanel.engine._cells import Cells
from daskpanel.engine._packed import Packed
from daskpanel.kernels._trailing import trailing_squares, trailing_sums

Values = NDArray[np.float64]


def carried(operand: Packed, k: int) -> Values:
    """Each missing value is replaced by the last one in its stretch, if that lies at most k rows back."""
    cells, rows = operand.cells, np.arange(len(operand.values))
    sources = np.where(operand.known, rows, 0)
    sources[cells.offsets[:-1]] = cells.offsets[:-1]
    np.maximum.accumulate(sources, out=sources)
    return np.where(rows - sources <= k, operand.values[sources], np.nan)


def rolling(function: str, cells: Cells, values: Values, k: int) -> Values:
    """Missing unless all k rows are present, and else +inf unless all are finite."""
    found = np.full(len(cells), np.nan)
    if k > cells.shape[1]:
        return found
    infinite = np.isinf(values)
    if function != "rolling_std" or infinite.any():
        trailing_sums(np.where(infinite, np.inf, values), cells.offsets, k, found)
    if function != "rolling_std":
        return found / k if function == "rolling_mean" else found
    spoilt = np.isinf(found)
    trailing_squares(values, cells.offsets, cells.starts % cells.shape[1], k, found)
    return np.where(spoilt, np.inf, np.sqrt(np.maximum(found, 0) / (k - 1)))
