"""Inference across the windows of one term.

`estimate` runs over windows and `deviations` over (window, replicate); both are NaN where there is no
inference. A unit has the same bootstrap weight in every window, so the draws carry the dependence between
windows, however much they overlap. `freedom` is that of each window's error, and infinite for the normal.
"""

import numpy as np
from scipy.special import ndtr, stdtrit

from daskpanel.results._inference import (
    Floats,
    bootstrap_error,
    largest_ratios,
    normal_inference,
    student_inference,
    tail_share,
)

# Windows with the very same rows differ by rounding error alone, which must not be tested.
_SAME_WINDOW = 1e-9


def _contrast_error(contrasts: Floats, deviations: Floats) -> Floats:
    error = bootstrap_error(contrasts)
    return np.where(error > _SAME_WINDOW * bootstrap_error(deviations), error, np.nan)


def independent_differences(
    estimate: Floats, error: Floats, reference: int, level: float
) -> dict[str, Floats]:
    """Each window less the reference, as if they were independent samples."""
    combined = np.hypot(error, error[reference])
    combined[reference] = np.nan
    return normal_inference(estimate - estimate[reference], combined, level)


def joint_differences(
    estimate: Floats, deviations: Floats, reference: int, level: float, freedom: Floats | float = np.inf
) -> dict[str, Floats]:
    """Each window less the reference, with the error of that difference in the joint draws."""
    contrasts = deviations - deviations[reference]
    error = _contrast_error(contrasts, deviations)
    table = student_inference(estimate - estimate[reference], error, level, freedom)
    return table | {"p_adjusted": tail_share(largest_ratios(contrasts, error), np.abs(table["statistic"]))}


def simultaneous_band(
    estimate: Floats, deviations: Floats, level: float, freedom: Floats | float = np.inf
) -> dict[str, Floats]:
    """estimate +- c error, with c the `level` quantile of the largest standardised deviation.

    With finite freedom, c moves to the same tail probability of Student's t.
    """
    error = bootstrap_error(deviations)
    normal = np.quantile(largest_ratios(deviations, error), level, method="inverted_cdf")
    critical = np.where(np.isfinite(freedom), -stdtrit(freedom, ndtr(-normal)), normal)
    return {
        "estimate": estimate,
        "std_error": error,
        "conf_low": estimate - critical * error,
        "conf_high": estimate + critical * error,
        "critical_value": np.full(len(estimate), critical),
    }


def constancy(estimate: Floats, deviations: Floats) -> dict[str, float]:
    """Test that all windows share a slope, by the largest standardised gap to their weighted mean.

    A Wald statistic would have to invert the covariance of all windows, which overlap makes near singular.
    """
    error = bootstrap_error(deviations)
    live = error > 0
    table = {"estimate": np.nan, "statistic": np.nan, "p_value": np.nan, "n_windows": int(live.sum())}
    if live.sum() < 2:
        return table
    estimate, deviations = estimate[live], deviations[live]
    weights = (error[live].min() / error[live]) ** 2
    weights /= weights.sum()
    mean = (weights * estimate).sum()
    contrasts = deviations - np.einsum("w,wb->b", weights, deviations)
    spread = _contrast_error(contrasts, deviations)
    statistic = np.fmax.reduce(np.abs(estimate - mean) / spread)
    p_value = tail_share(largest_ratios(contrasts, spread), statistic)
    return table | {"estimate": float(mean), "statistic": float(statistic), "p_value": float(p_value)}
