"""Keyed random streams. No draw depends on chunks, workers, batch sizes or the order of tasks."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from daskpanel.kernels._random import add_weighted, fill_exponential, fill_picks, fill_uniform

_FEW_STATISTICS, _CACHED_KEYS = 16, 64
WILD_WEIGHTS = ("rademacher", "mammen", "webb", "normal")
_EQUALLY_LIKELY = {
    "rademacher": np.array([1.0, -1.0]),
    "webb": np.outer([1, -1], np.sqrt([0.5, 1, 1.5])).ravel(),
}


def uniforms(seed: int, keys: NDArray[np.int64], replicates: range) -> NDArray[np.float64]:
    """A (key, replicate) array of draws on (0, 1). A key stands for a unit or a period."""
    draws = np.empty((len(keys), len(replicates)))
    fill_uniform(np.uint64(seed), np.ascontiguousarray(keys), replicates.start, draws)
    return draws


def exponential_sums(
    statistics: NDArray[np.float64], keys: NDArray[np.int64], replicates: range, *, seed: int
) -> NDArray[np.float64]:
    """sum_i d_ib statistics[..., i] for each replicate b, with d standard exponential."""
    rows, keys = statistics.reshape(-1, statistics.shape[-1]), np.ascontiguousarray(keys)
    if len(rows) > _FEW_STATISTICS:
        draws = np.empty((len(keys), len(replicates)))
        fill_exponential(np.uint64(seed), keys, replicates.start, draws)
        sums = rows @ draws
    else:
        rows, sums = np.ascontiguousarray(rows), np.zeros((len(rows), len(replicates)))
        draws = np.empty((_CACHED_KEYS, len(replicates)))
        for first in range(0, len(keys), _CACHED_KEYS):
            own = keys[first : first + _CACHED_KEYS]
            fill_exponential(np.uint64(seed), own, replicates.start, draws[: len(own)])
            add_weighted(rows, first, draws[: len(own)], sums)
    return sums.reshape(*statistics.shape[:-1], len(replicates))


def wild_weights(kind: str, seed: int, keys: NDArray[np.int64], replicates: range) -> NDArray[np.float64]:
    """Weights with mean 0 and variance 1, by (key, replicate). Mammen's also have third moment 1."""
    draws = uniforms(seed, keys, replicates)
    if kind == "normal":
        return ndtri(draws)
    if kind == "mammen":
        root = np.sqrt(5)
        return (1 - root) / 2 + root * (draws > (root + 1) / (2 * root))
    if kind == "rademacher":
        draws -= 0.5
        return np.copysign(1.0, draws, out=draws)
    return _EQUALLY_LIKELY[kind][(draws * len(_EQUALLY_LIKELY[kind])).astype(np.intp)]


def pattern_count(kind: str, keys: int) -> float:
    """How many equally likely patterns of weights there are; infinite if they cannot be listed."""
    return len(_EQUALLY_LIKELY[kind]) ** keys if kind in _EQUALLY_LIKELY and keys < 64 else np.inf


def all_patterns(kind: str, keys: int, replicates: range) -> NDArray[np.float64]:
    """These patterns, out of all in a fixed order, by (key, replicate)."""
    points = _EQUALLY_LIKELY[kind]
    return points[np.array(replicates) // len(points) ** np.arange(keys)[:, None] % len(points)]


def resample_counts(seed: int, count: int, replicates: range) -> NDArray[np.float64]:
    """How often each of `count` items is among `count` draws with replacement, by (item, replicate)."""
    picks = (uniforms(seed, np.arange(count), replicates) * count).astype(np.intp)
    cells = picks * len(replicates) + np.arange(len(replicates))
    return np.bincount(cells.ravel(), minlength=picks.size).reshape(picks.shape).astype(float)


def tally(picks: NDArray[np.int64], count: int) -> NDArray[np.float64]:
    """How often each of `count` items is among the (replicate, draw) picks. A pick of -1 is none."""
    cells = picks + count * np.arange(len(picks))[:, None]
    return np.bincount(cells[picks >= 0], minlength=count * len(picks)).reshape(-1, count).astype(float)


def row_picks(
    seed: int, key: int, rows: int, replicates: NDArray[np.int64], attempt: int = 0
) -> NDArray[np.int64]:
    """As many draws with replacement as one key has rows, by (replicate, draw)."""
    picks = np.empty((len(replicates), rows), np.int64)
    fill_picks(np.uint64(seed), key, replicates, attempt, picks)
    return picks


def generator(seed: int, replicate: int) -> np.random.Generator:
    """An independent NumPy generator for one replicate of a simulation."""
    return np.random.Generator(np.random.Philox(key=np.array([seed, replicate], dtype=np.uint64)))
