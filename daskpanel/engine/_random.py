"""Keyed random streams. No draw depends on chunks, workers, batch sizes or the order of tasks."""

import numpy as np
from numpy.typing import NDArray

from daskpanel.kernels._random import fill_uniform


def uniforms(seed: int, keys: NDArray[np.int64], replicates: range) -> NDArray[np.float64]:
    """A (key, replicate) array of draws on (0, 1). A key stands for a unit or a period."""
    draws = np.empty((len(keys), len(replicates)))
    fill_uniform(np.uint64(seed), np.ascontiguousarray(keys), replicates.start, draws)
    return draws


def exponential_sums(
    statistics: NDArray[np.float64], keys: NDArray[np.int64], replicates: range, *, seed: int
) -> NDArray[np.float64]:
    """sum_i d_ib statistics[..., i] for each replicate b, with d standard exponential."""
    draws = uniforms(seed, keys, replicates)
    np.log(draws, out=draws)
    rows = statistics.reshape(-1, statistics.shape[-1])
    sums = rows @ draws
    np.negative(sums, out=sums)
    return sums.reshape(*statistics.shape[:-1], len(replicates))


def mammen_weights(seed: int, keys: NDArray[np.int64], replicates: range) -> NDArray[np.float64]:
    """The two-point weights with mean 0, variance 1 and third moment 1, by (key, replicate)."""
    root = np.sqrt(5)
    return (1 - root) / 2 + root * (uniforms(seed, keys, replicates) > (root + 1) / (2 * root))


def generator(seed: int, replicate: int) -> np.random.Generator:
    """An independent NumPy generator for one replicate of a simulation."""
    return np.random.Generator(np.random.Philox(key=np.array([seed, replicate], dtype=np.uint64)))
