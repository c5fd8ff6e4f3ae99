"""Kernels on units' histories. Values are by row of stretches, as in `_stretches`."""

import numpy as np

from daskpanel.kernels._jit import Floats1, Floats2, Floats3, InFloats1, InInts1, helper, kernel


@kernel
def carry_gaps(out: Floats1, left: InFloats1, right: InFloats1) -> None:
    """Mark the result of an operation: NaN if an operand is missing, else +inf if anything is not finite.

    So `log(0)` cannot turn back into a number, and stays distinct from a missing value.
    """
    for row in range(len(out)):
        a, b, value = left[row], right[row], out[row]
        if np.isnan(a) | np.isnan(b):
            value = np.nan
        elif not (np.isfinite(a) & np.isfinite(b) & np.isfinite(value)):
            value = np.inf
        out[row] = value


@helper
def _rows_before(firsts: InInts1, offsets: InInts1, i: int, stop: int, period: int) -> tuple[int, int]:
    """The first of the stretches from i on that ends after `period`, and the first row from that period on."""
    while i < stop and firsts[i] + offsets[i + 1] - offsets[i] <= period:
        i += 1
    return i, offsets[i] + (max(period - firsts[i], 0) if i < stop else 0)


@kernel
def count_coverage(
    bounds: InInts1, firsts: InInts1, offsets: InInts1, width: int, step: int, count: int, min_periods: int
) -> tuple[int, int, int]:
    """Count the rows inside any window, those in a window where their unit has `min_periods` of them, and the
    units that have such a window. `bounds` are each unit's stretches."""
    inside = used = units = 0
    for unit in range(len(bounds) - 1):
        early = late = bounds[unit]
        stop, seen, taken, w = bounds[unit + 1], 0, 0, 0
        while w < count:
            early, low = _rows_before(firsts, offsets, early, stop, w * step)
            if early == stop:
                break
            if firsts[early] >= w * step + width:  # on to the first window that reaches the next stretch
                w = (firsts[early] - width) // step + 1
                continue
            late, high = _rows_before(firsts, offsets, late, stop, w * step + width)
            inside += high - max(low, seen)
            seen = high
            if high - low >= min_periods:
                used += high - max(low, taken)
                taken = high
                if (
                    high - low == width >= step and early == late < stop
                ):  # the next windows lie in this stretch too
                    more = min((offsets[late + 1] - high) // step, count - 1 - w)
                    inside, used, w = inside + more * step, used + more * step, w + more
                    seen = taken = high + more * step
            w += 1
        units += taken > 0
    return inside, used, units


@kernel
def decayed_changes(x: Floats3, decay: InFloats1, count: int, z: Floats3) -> None:
    """In the first `count` columns of (unit, row, column) arrays, z_t = decay z_t-1 + x_t - x_t-1, from zero."""
    for unit in range(len(z)):
        for j in range(count):
            z[unit, 0, j] = running = 0.0
            for t in range(1, z.shape[1]):
                z[unit, t, j] = running = decay[unit] * running + (x[unit, t, j] - x[unit, t - 1, j])


@kernel
def garch_errors(shocks: Floats2, omega: float, alpha: float, beta: float) -> None:
    """Turn standardised shocks into GARCH(1, 1) errors, starting from the unconditional variance."""
    for i in range(shocks.shape[0]):
        variance = omega / (1 - alpha - beta)
        for t in range(shocks.shape[1]):
            shocks[i, t] *= np.sqrt(variance)
            variance = omega + alpha * shocks[i, t] ** 2 + beta * variance
