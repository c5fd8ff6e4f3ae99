"""Statistics of a unit's last few periods. Values are by row of stretches, as in `_stretches`.

Each window is a suffix of one run of rows plus a prefix of the next. Nothing is subtracted, so a value leaves no
trace once it has left the window. `out[row]` is set where the stretch has `width` rows that end there.
"""

import numpy as np

from daskpanel.kernels._jit import Floats1, InFloats1, InInts1, kernel


@kernel
def trailing_sums(values: InFloats1, offsets: InInts1, width: int, out: Floats1) -> None:
    suffix = np.empty(width)
    for i in range(len(offsets) - 1):
        for last in range(offsets[i] + width - 1, offsets[i + 1], width):
            total = 0.0
            for back in range(width):
                total += values[last - back]
                suffix[back] = total
            total = 0.0
            out[last] = suffix[width - 1]
            for ahead in range(1, min(width, offsets[i + 1] - last)):
                total += values[last + ahead]
                out[last + ahead] = suffix[width - 1 - ahead] + total


@kernel
def trailing_squares(values: InFloats1, offsets: InInts1, width: int, out: Floats1) -> None:
    """Sums of squares round the window's mean, from deviations from a value that lies in the window."""
    sums, squares = np.empty(width), np.empty(width)
    for i in range(len(offsets) - 1):
        for last in range(offsets[i] + width - 1, offsets[i + 1], width):
            total = square = 0.0
            for back in range(width):
                deviation = values[last - back] - values[last]
                total, square = total + deviation, square + deviation * deviation
                sums[back], squares[back] = total, square
            total = square = 0.0
            for ahead in range(min(width, offsets[i + 1] - last)):
                deviation = values[last + ahead] - values[last]
                total, square = total + deviation, square + deviation * deviation
                whole = sums[width - 1 - ahead] + total
                out[last + ahead] = squares[width - 1 - ahead] + square - whole * whole / width
