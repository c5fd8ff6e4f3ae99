"""The bounds between runs of rows. NumPy's own functions would make each kernel load more of numba."""

from daskpanel.kernels._jit import InInts1, Ints1, helper


@helper
def longest(bounds: InInts1) -> int:
    most = 0
    for run in range(len(bounds) - 1):
        most = max(most, bounds[run + 1] - bounds[run])
    return most


@helper
def accumulate(counts: Ints1) -> None:
    for run in range(1, len(counts)):
        counts[run] += counts[run - 1]
