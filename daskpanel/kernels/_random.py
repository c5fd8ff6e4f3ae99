"""Counter-based draws: each is a pure function of (seed, key, replicate)."""

from typing import Any

import numpy as np

from daskpanel.kernels._arrays import new_empty
from daskpanel.kernels._jit import Floats2, InFloats2, InInts1, Ints2, Seed, helper, kernel

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_ROOT_HALF, _LOG_TWO = int(np.sqrt(0.5).view(np.int64)), float(np.log(2))


@helper
def _mix(state: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014)."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@helper
def _draw(stream: np.uint64, position: int) -> np.uint64:
    return _mix(stream + np.uint64(position + 1) * _INCREMENT)


@helper
def _uniform(stream: np.uint64, position: int) -> float:
    return np.int64((_draw(stream, position) >> np.uint64(11)) | np.uint64(1)) * 2.0**-53


@kernel
def fill_uniform(seed: Seed, keys: InInts1, first: int, out: Floats2) -> None:
    """`out[i, b]` becomes the draw on (0, 1) of `keys[i]` in replicate `first + b`.

    Each key has its own SplitMix64 stream, which starts at a hash of the seed and the key.
    """
    root = _draw(seed, 0)
    for i in range(out.shape[0]):
        stream = _draw(root, keys[i])
        for b in range(out.shape[1]):
            out[i, b] = _uniform(stream, first + b)


@kernel
def fill_exponential(seed: Seed, keys: InInts1, first: int, out: Floats2) -> None:
    """Minus the logs of `fill_uniform`'s draws, to rounding.

    The C library's log takes one number at a time, and NumPy's is vectorised only for AVX-512. Here a draw is
    m 2^e with m within a factor sqrt(2) of one, and log m = 2 artanh(s) is a short series in s = (m - 1)/(m + 1).
    """
    root = _draw(seed, 0)
    for i in range(out.shape[0]):
        stream = _draw(root, keys[i])
        for b in range(out.shape[1]):
            bits = np.float64(_uniform(stream, first + b)).view(np.int64)
            exponent = (bits - _ROOT_HALF) >> 52
            m = np.int64(bits - (exponent << 52)).view(np.float64)
            s = (m - 1.0) / (m + 1.0)
            z = s * s
            zz = z * z
            even = 1 / 5 + zz * (1 / 9 + zz * (1 / 13 + zz * (1 / 17)))
            odd = 1 / 3 + zz * (1 / 7 + zz * (1 / 11 + zz * (1 / 15 + zz * (1 / 19))))
            out[i, b] = -2.0 * (s + s * (z * odd + zz * even)) - np.int32(exponent) * _LOG_TWO


@kernel
def add_weighted(statistics: InFloats2, first: int, draws: InFloats2, sums: Floats2) -> None:
    """`sums += statistics[:, first : first + len(draws)] @ draws`, where BLAS would spend its time on packing."""
    whole = len(draws) // 4 * 4
    for i in range(0, whole, 4):
        w, x, y, z = draws[i], draws[i + 1], draws[i + 2], draws[i + 3]
        for j in range(len(sums)):
            own, total = statistics[j, first + i :], sums[j]
            p, q, r, s = own[0], own[1], own[2], own[3]
            for b in range(len(total)):
                total[b] = total[b] + p * w[b] + q * x[b] + r * y[b] + s * z[b]
    for i in range(whole, len(draws)):
        for j in range(len(sums)):
            for b in range(sums.shape[1]):
                sums[j, b] += statistics[j, first + i] * draws[i, b]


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
