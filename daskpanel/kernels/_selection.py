"""Order statistics of non-negative numbers, without sorting them all."""

from typing import Any

import numpy as np

from daskpanel.kernels._jit import Floats1, Floats2, InInts1, Ints1, Labels1, helper, routine
from daskpanel.kernels._lanes import LANES, STRIP, as_lanes, as_strips, lane_bits, lowest_bit
from daskpanel.kernels._strips import count_bits

BINS = 1024
_FEW = 24


@routine
def rough_kth_smallest(values: Any, count: int, k: int) -> float:
    """At least the k-th smallest of the first `count` single-precision values, (run, lane); within 0.4% of it."""
    runs = as_lanes(values)
    for i in range(count, count + LANES):
        values[i // LANES, i % LANES] = np.nan
    found = np.int32(0x7FFFFFFF)
    for bit in range(30, 14, -1):  # non-negative floats are ordered as their bits are
        lower = np.int32(found ^ (1 << bit))
        limit, within = np.int32(min(lower, 0x7F800000)).view(np.float32), 0  # type: ignore[arg-type]
        for run in range((count + LANES - 1) // LANES):
            within += count_bits(lane_bits(limit >= runs[run]))
        found = lower if within >= k else found
    return np.int32(found).view(np.float32)  # type: ignore[return-value]


@helper
def _count_at_most(strips: Any, count: int, limit: float) -> int:
    within = 0
    for i in range(count):
        within += count_bits(lane_bits(limit >= strips[i]))
    return within


@routine
def kth_smallest(values: Floats2, count: int, k: int, high: float, spare: Floats1, labels: Labels1) -> float:
    """Of the first `count` values, (run, lane), which infinities follow; NaN if it is above `high`.

    Counting is several times cheaper than any pass that moves values, so counts narrow a bracket first.
    """
    strips, runs = as_strips(values), (count + STRIP - 1) // STRIP
    low, below, within = -1e-300, 0, _count_at_most(strips, runs, high)
    if within < k:
        return np.nan
    for _ in range(10):
        if within - below <= _FEW:
            break
        aim = k - _FEW // 4 if k - below > within - k else k + _FEW // 4
        limit = low + (high - low) * ((aim - below) / (within - below))
        found = _count_at_most(strips, runs, limit)
        if found < k:
            low, below = limit, found
        else:
            high, within = limit, found
    filled = 0
    for run in range(runs):
        inside = lane_bits(high >= strips[run]) & lane_bits(strips[run] > low)
        while inside:
            spare[filled] = values[run, lowest_bit(inside)]
            inside &= inside - 1
            filled += 1
    _select(spare, labels, 0, filled - 1, k - below - 1)
    return spare[k - below - 1]


@routine
def _select(values: Floats1, labels: Labels1, left: int, right: int, place: int) -> None:
    """Hoare's selection: afterwards no value from `left` to `place` is above one from there to `right`."""
    while left < right:
        a, b, c = values[left], values[place], values[right]
        pivot = max(min(a, b), min(max(a, b), c))
        i, j = left, right
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j], labels[i], labels[j] = values[j], values[i], labels[j], labels[i]
                i, j = i + 1, j - 1
        if j < place:
            left = i
        if place < i:
            right = j


@routine
def sort_into_shells(
    values: Floats1, labels: Labels1, largest: float, ranks: InInts1, work: Any, out: Any, ends: Ints1
) -> None:
    """Order the values up to `largest`, which is the one at the last of the ascending `ranks`, counted from 1.

    `out` gets them and their labels. Those up to the value at `ranks[r]`, which comes last, end at `ends[r]`.
    """
    (bins, starts), (ordered, moved) = work, out
    size = min(BINS, len(values) // 2 + 2)
    scale = (size - 2) / largest if largest > 1e-290 else 0.0
    for i in range(len(values)):
        bins[i] = np.int32(values[i] * scale) if values[i] <= largest else np.int32(size - 1)
    starts[:size] = 0
    for i in range(len(values)):
        starts[np.uint32(bins[i])] += 1
    filled = np.int32(0)
    for slot in range(size):
        filled, starts[slot] = np.int32(filled + starts[slot]), filled
    for i in range(len(values)):
        at = np.uint32(starts[np.uint32(bins[i])])
        starts[np.uint32(bins[i])] = at + 1
        ordered[at], moved[at] = values[i], labels[i]

    slot = end = 0  # each bin now ends at its entry in `starts`
    for r in range(len(ranks)):
        if ranks[r] > end:
            while starts[slot] < ranks[r]:
                end = max(end, starts[slot])
                slot += 1
            _select(ordered, moved, end, starts[slot] - 1, ranks[r] - 1)
            end = ranks[r]
            for i in range(end, starts[slot]):
                if ordered[i] == ordered[end - 1]:
                    ordered[i], ordered[end] = ordered[end], ordered[i]
                    moved[i], moved[end] = moved[end], moved[i]
                    end += 1
        ends[r] = end
