"""Statistics of a unit's last few periods. Values are by row of stretches, as in `_stretches`.

Each window is a suffix of one run of rows plus a prefix of the next. Nothing is subtracted, so a value leaves no
trace once it has left the window. `out[row]` is set where the stretch has `width` rows that end there.

Rounding does not depend on where a stretch starts, so units with equal windows tie when they are ranked.
"""

import numpy as np

from daskpanel.kernels._arrays import new_empty
from daskpanel.kernels._jit import Floats1, InFloats1, InInts1, helper, kernel


@helper
def _added(total: float, lost: float, value: float) -> tuple[float, float]:
    """The new total, and all that rounding has taken from it, by Knuth's two-sum."""
    new = total + value
    part = new - total
    return new, lost + ((total - (new - part)) + (value - part))


@kernel
def trailing_sums(values: InFloats1, offsets: InInts1, width: int, out: Floats1) -> None:
    """In twice the precision, and rounded once."""
    suffix, suffix_lost = new_empty(width), new_empty(width)
    for i in range(len(offsets) - 1):
        for last in range(offsets[i] + width - 1, offsets[i + 1], width):
            total = lost = 0.0
            for back in range(width):
                total, lost = _added(total, lost, values[last - back])
                suffix[back], suffix_lost[back] = total, lost
            total = lost = 0.0
            for ahead in range(min(width, offsets[i + 1] - last)):
                if ahead:
                    total, lost = _added(total, lost, values[last + ahead])
                back = width - 1 - ahead
                whole, rest = _added(total, lost + suffix_lost[back], suffix[back])
                out[last + ahead] = whole + rest if np.isfinite(whole) else whole


@kernel
def trailing_squares(values: InFloats1, offsets: InInts1, firsts: InInts1, width: int, out: Floats1) -> None:
    """Sums of squares round the window's mean, from deviations from a value that lies in the window.

    `firsts` are the stretches' first periods. Runs end at the same periods in all of them.
    """
    sums, squares = new_empty(width), new_empty(width)
    for i in range(len(offsets) - 1):
        for last in range(offsets[i] + -firsts[i] % width, offsets[i + 1], width):
            total = square = 0.0
            behind = min(width, last + 1 - offsets[i])
            for back in range(behind):
                deviation = values[last - back] - values[last]
                total, square = total + deviation, square + deviation * deviation
                sums[back], squares[back] = total, square
            total = square = 0.0
            for ahead in range(min(width, offsets[i + 1] - last)):
                deviation = values[last + ahead] - values[last]
                total, square = total + deviation, square + deviation * deviation
                if ahead + behind >= width:
                    whole = sums[width - 1 - ahead] + total
                    out[last + ahead] = squares[width - 1 - ahead] + square - whole * whole / width
