"""Counter-based draws: each is a pure function of (seed, key, replicate)."""

from typing import Any

import numpy as np

from daskpanel.kernels._arrays import new_empty
from daskpanel.kernels._jit import Floats2, InInts1, Ints2, Seed, helper, kernel

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


@helper
def _mix(state: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014)."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@helper
def _draw(stream: np.uint64, position: int) -> np.uint64:
    return _mix(stream + np.uint64(position + 1) * _INCREMENT)


@kernel
def fill_uniform(seed: Seed, keys: InInts1, first: int, out: Floats2) -> None:
    """`out[i, b]` becomes the draw on (0, 1) of `keys[i]` in replicate `first + b`.

    Each key has its own SplitMix64 stream, which starts at a hash of the seed and the key.
    """
    root = _draw(seed, 0)
    for i in range(out.shape[0]):
        stream = _draw(root, keys[i])
        for b in range(out.shape[1]):
            bits = _draw(stream, first + b)
            out[i, b] = np.int64((bits >> np.uint64(11)) | np.uint64(1)) * 2.0**-53


@helper
def pick_rows(seed: Seed, key: int, replicate: int, attempt: int, count: int, picks: Any) -> None:
    """`picks[:count]` become draws with replacement from `range(count)`. One more slot may be overwritten."""
    stream = _draw(_draw(_draw(_draw(seed, 0), key), replicate), attempt)
    half, size, shift = (count + 1) // 2, np.uint64(count), np.uint64(32)
    later = picks[half:]
    for i in range(half):
        bits = _draw(stream, i)
        picks[i] = ((bits >> shift) * size) >> shift
        later[i] = ((bits & np.uint64(0xFFFFFFFF)) * size) >> shift


@kernel
def fill_picks(seed: Seed, key: int, replicates: InInts1, attempt: int, out: Ints2) -> None:
    """`out[b]` becomes the rows that `pick_rows` draws in `replicates[b]`."""
    count = out.shape[1]
    picks = new_empty(count + 1, np.uint32)
    for b in range(len(replicates)):
        pick_rows(seed, key, replicates[b], attempt, count, picks)
        for i in range(count):
            out[b, i] = picks[i]
