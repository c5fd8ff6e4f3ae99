"""Counter-based uniform draws: each is a pure function of (seed, key, replicate)."""

import numpy as np

from daskpanel.kernels._jit import Floats2, InInts1, Seed, helper, kernel

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


@helper
def _mix(state: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014)."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@kernel
def fill_uniform(seed: Seed, keys: InInts1, first: int, out: Floats2) -> None:
    """`out[i, b]` becomes the draw on (0, 1) of `keys[i]` in replicate `first + b`.

    Each key has its own SplitMix64 stream, which starts at a hash of the seed and the key.
    """
    root = _mix(seed + _INCREMENT)
    for i in range(out.shape[0]):
        stream = _mix(root + np.uint64(keys[i] + 1) * _INCREMENT)
        for b in range(out.shape[1]):
            bits = _mix(stream + np.uint64(first + b + 1) * _INCREMENT)
            out[i, b] = np.int64((bits >> np.uint64(11)) | np.uint64(1)) * 2.0**-53
