"""Tests and intervals from estimates, their errors and their bootstrap draws."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from daskpanel._errors import PanelError

Floats = NDArray[np.float64]


def student_inference(
    estimate: Floats, error: Floats, level: float, freedom: Floats | float
) -> dict[str, Floats]:
    """The standard columns of `tidy`, from Student's t; with infinite freedom, from the normal."""
    statistic = estimate / np.where(error > 0, error, np.nan)
    reach = np.where(np.isinf(freedom), ndtri((1 + level) / 2), stdtrit(freedom, (1 + level) / 2)) * error
    return {
        "estimate": estimate,
        "std_error": error,
        "statistic": statistic,
        "p_value": 2 * stdtr(freedom, -np.abs(statistic)),
        "conf_low": estimate - reach,
        "conf_high": estimate + reach,
    }


def normal_inference(estimate: Floats, error: Floats, level: float) -> dict[str, Floats]:
    return student_inference(estimate, error, level, np.inf)


def basic_ranks(reps: int, level: float) -> tuple[int, int]:
    """The order statistics floor(B (1 -+ level) / 2), counted from 1."""
    low, high = (math.floor(reps * (1 + sign * level) / 2 + 1e-9) for sign in (-1, 1))
    if low < 1:
        raise PanelError(
            f"a basic interval at level {level:g} needs reps of at least {math.ceil(2 / (1 - level) - 1e-9)}"
        )
    return low, high


def basic_interval(estimate: Floats, deviations: Floats, level: float) -> tuple[Floats, Floats]:
    """The estimate less the upper, and less the lower, quantile of the deviations on the last axis."""
    low, high = basic_ranks(deviations.shape[-1], level)
    ordered = np.sort(deviations, axis=-1)
    return estimate - ordered[..., high - 1], estimate - ordered[..., low - 1]


def bias_corrected_interval(estimate: Floats, draws: Floats, level: float) -> tuple[Floats, Floats]:
    """The draws' quantiles at Phi(2 z0 -+ z), with Phi(z0) the share of draws below the estimate.

    NaN where all draws lie on one side, because z0 is then infinite.
    """
    reps = draws.shape[-1]
    basic_ranks(reps, level)
    shift = 2 * ndtri((draws < estimate[..., None]).mean(axis=-1))
    ordered = np.sort(draws, axis=-1)

    def limit(sign: int) -> Floats:
        rank = np.clip(np.ceil(reps * ndtr(shift + sign * ndtri((1 + level) / 2))), 1, reps).astype(int)
        return np.where(
            np.isfinite(shift), np.take_along_axis(ordered, rank[..., None] - 1, axis=-1)[..., 0], np.nan
        )

    return limit(-1), limit(1)


def bootstrap_error(deviations: Floats) -> Floats:
    """The root mean square over the last axis."""
    return np.sqrt(np.einsum("...b,...b->...", deviations, deviations) / deviations.shape[-1])


def largest_ratios(deviations: Floats, error: Floats) -> Floats:
    """Each replicate's largest |deviation| / error over the rows that have an error, sorted."""
    live = error > 0
    if not live.any():
        return np.full(deviations.shape[-1], np.nan)
    return np.sort((np.abs(deviations[live]) / error[live, None]).max(axis=0))


def tail_share(ordered: Floats, statistic: Floats) -> Floats:
    """The bootstrap p-value (1 + draws at least as large) / (1 + draws), which is never zero."""
    beyond = len(ordered) - np.searchsorted(ordered, statistic)
    return np.where(np.isnan(statistic), np.nan, (1 + beyond) / (1 + len(ordered)))
