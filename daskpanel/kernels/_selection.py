"""Order statistics of non-negative numbers, without sorting them all."""

from typing import Any

import numpy as np

from daskpanel.kernels._jit import Floats1, InInts1, helper, routine

_BINS = 1024
_FEW = 48


@helper
def count_at_most(values: Any, limit: Any) -> int:
    count = 0
    for i in range(len(values)):
        count += values[i] <= limit
    return count


@helper
def _largest(values: Floats1) -> float:
    """Non-negative floats are ordered as their bits are, and a maximum of integers vectorises."""
    bits, top = values.view(np.int64), 0
    for i in range(len(bits)):
        top = max(top, bits[i])
    return np.int64(top).view(np.float64)  # type: ignore[return-value]


@routine
def rough_kth_smallest(bits: Any, k: int) -> float:
    """At least the k-th smallest of single-precision values, given as their bits; within 0.1% of it."""
    found = np.int32(0x7FFFFFFF)
    for bit in range(30, 12, -1):
        lower = np.int32(found ^ (1 << bit))
        count = np.int32(0)
        for i in range(len(bits)):
            count = np.int32(count + (bits[i] <= lower))
        if count >= k:
            found = lower
    return np.int32(found).view(np.float32)  # type: ignore[return-value]


@routine
def kth_smallest(values: Floats1, k: int) -> float:
    """Counting is several times cheaper than any pass that moves values, so counts narrow a bracket first."""
    low, high, below, within = -1e-300, _largest(values), 0, len(values)
    for _ in range(10):
        if within - below <= _FEW:
            break
        aim = k - _FEW // 4 if k - below > within - k else k + _FEW // 4
        limit = low + (high - low) * (aim - below) / (within - below)
        count = count_at_most(values, limit)
        if count < k:
            low, below = limit, count
        else:
            high, within = limit, count
    chosen = np.empty(within - below)
    filled = 0
    for start in range(0, len(values), 32):
        part = values[start : start + 32]
        if count_at_most(part, high) > count_at_most(part, low):
            for value in part:
                if low < value <= high:
                    chosen[filled] = value
                    filled += 1
    chosen.sort()
    return chosen[k - below - 1]


@routine
def order_statistics(values: Floats1, ranks: InInts1, bins: Any, out: Floats1) -> None:
    """`out` becomes the values at ascending `ranks`, counted from 1. `bins` gets each value's histogram bin,
    and no value in a lower bin is greater than one in a higher."""
    largest = _largest(values)
    size = min(_BINS, len(values))
    scale = (size - 1) / largest if largest > 1e-290 else 0.0
    for i in range(len(values)):
        bins[i] = np.int32(values[i] * scale)
    counts = np.zeros(size, np.int32)
    for i in range(len(values)):
        counts[np.uint32(bins[i])] += 1

    wanted = np.zeros(size, np.bool_)
    offsets = np.empty(len(ranks), np.int64)
    current = before = members = 0
    for r in range(len(ranks)):
        while before + counts[current] < ranks[r]:
            before += counts[current]
            current += 1
        if not wanted[current]:
            wanted[current] = True
            members += counts[current]
        offsets[r] = members - counts[current] + ranks[r] - before - 1
    chosen = np.empty(members)
    filled = 0
    for i in range(len(values)):
        if wanted[np.uint32(bins[i])]:
            chosen[filled] = values[i]
            filled += 1
    chosen.sort()
    for r in range(len(ranks)):
        out[r] = chosen[offsets[r]]
