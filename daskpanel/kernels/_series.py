"""Kernels on units' histories, held as (unit, period) arrays."""

import numpy as np

from daskpanel.kernels._jit import Flags2, Floats2, InInts1, Strided2, kernel


@kernel
def carry_gaps(out: Floats2, left: Strided2, right: Strided2) -> None:
    """Mark the result of an operation: NaN if an operand is missing, else +inf if anything is not finite.

    So `log(0)` cannot turn back into a number, and stays distinct from a missing value.
    """
    for i in range(out.shape[0]):
        for t in range(out.shape[1]):
            a, b, value = left[i, t], right[i, t], out[i, t]
            if np.isnan(a) | np.isnan(b):
                value = np.nan
            elif not (np.isfinite(a) & np.isfinite(b) & np.isfinite(value)):
                value = np.inf
            out[i, t] = value


@kernel
def trailing_means(values: Strided2, width: int, out: Floats2) -> None:
    """`out[i, t]` becomes the mean of the `width` periods that end at t, from t = width - 1 on.

    Each sum is a suffix of one stretch of periods plus a prefix of the next. Nothing is subtracted,
    so a value leaves no trace once it has left the window.
    """
    periods = values.shape[1]
    suffix = np.empty(width)
    for i in range(values.shape[0]):
        for last in range(width - 1, periods, width):
            total = 0.0
            for back in range(width):
                total += values[i, last - back]
                suffix[back] = total
            total = 0.0
            out[i, last] = suffix[width - 1] / width
            for ahead in range(1, min(width, periods - last)):
                total += values[i, last + ahead]
                out[i, last + ahead] = (suffix[width - 1 - ahead] + total) / width


@kernel
def count_coverage(usable: Flags2, starts: InInts1, width: int, min_periods: int) -> tuple[int, int, int]:
    """Count the usable rows inside any window, those in a window where their unit has
    `min_periods` of them, and the units that have such a window."""
    before = np.zeros(usable.shape[1] + 1, np.int64)
    inside = used = units = 0
    for i in range(usable.shape[0]):
        for t in range(usable.shape[1]):
            before[t + 1] = before[t] + usable[i, t]
        seen = taken = 0
        for start in starts:
            low, high = before[start], before[start + width]
            inside += high - max(low, seen)
            seen = high
            if high - low >= min_periods:
                used += high - max(low, taken)
                taken = high
        units += taken > 0
    return inside, used, units


@kernel
def garch_errors(shocks: Floats2, omega: float, alpha: float, beta: float) -> None:
    """Turn standardised shocks into GARCH(1, 1) errors, starting from the unconditional variance."""
    for i in range(shocks.shape[0]):
        variance = omega / (1 - alpha - beta)
        for t in range(shocks.shape[1]):
            shocks[i, t] *= np.sqrt(variance)
            variance = omega + alpha * shocks[i, t] ** 2 + beta * variance
