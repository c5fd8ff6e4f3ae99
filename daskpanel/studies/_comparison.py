"""Statistics of Monte Carlo draws with their errors, set beside published values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from daskpanel.simulate._monte_carlo import monte_carlo

Measured = tuple[float, float]  # a value and its Monte Carlo error


@dataclass(frozen=True)
class Study:
    """`run(reps, seed)` gives the table."""

    title: str
    run: Callable[[int, int], pd.DataFrame]
    reps: int
    notes: tuple[str, ...] = ()


def mean(draws: ArrayLike) -> Measured:
    values = np.asarray(draws, dtype=float)
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def averages(experiment: Any, keys: Sequence[str], reps: int, seed: int) -> pd.DataFrame:
    """Run an experiment, and average each of its other columns by `keys`."""
    draws = monte_carlo(experiment, reps=reps, seed=seed).drop(columns="replicate")
    rows = [
        dict(zip(keys, labels, strict=True))
        | {"statistic": name}
        | dict(zip(("ours", "mc_error"), mean(group[name]), strict=True))
        for labels, group in draws.groupby(list(keys), sort=False)
        for name in group.columns.drop(list(keys))
    ]
    return pd.DataFrame(rows)


def root_mean_square(draws: ArrayLike) -> Measured:
    square, error = mean(np.square(draws))
    return square**0.5, error / (2 * square**0.5)


def standard_deviation(draws: ArrayLike) -> Measured:
    values = np.asarray(draws, dtype=float)
    return root_mean_square((values - values.mean()) * np.sqrt(len(values) / (len(values) - 1)))


def median(draws: ArrayLike) -> Measured:
    """The error is half the distance between the order statistics one binomial deviation to each side."""
    values = np.asarray(draws, dtype=float)
    reach = 0.5 / np.sqrt(len(values))
    low, middle, high = np.quantile(values, [0.5 - reach, 0.5, 0.5 + reach])
    return float(middle), float(high - low) / 2


def beside(
    measured: Measured, published: float, *, reps: int, published_reps: int, decimals: int
) -> dict[str, Any]:
    """Our value beside the published one. `z` is their gap over the error of that gap, which holds both
    studies' Monte Carlo errors and the published rounding."""
    value, error = measured
    variance = error**2 * (1 + reps / published_reps) + 10.0 ** (-2 * decimals) / 12
    return {
        "published": published,
        "ours": value,
        "mc_error": error,
        "z": (value - published) / variance**0.5,
    }
