"""Whether an auxiliary regression's coefficients stay the same over time, as the method needs."""

import numpy as np

from daskpanel.estimators._linear import Floats, invert

# The statistic's limit is a sum of chi-squared variables with weights 1 / (j pi)^2, which add up to 1 / 6.
_WEIGHTS = 1 / (np.pi * np.arange(1, 61)) ** 2
_STEP, _POINTS, _NEGLIGIBLE = 0.8, 2000, 1e-6


def stability(scores: Floats) -> tuple[float, float]:
    """Nyblom's statistic in Hansen's robust form, and its p-value, from (parameter, row) scores in time order.

    Under constant coefficients the scores' running sum wanders as a Brownian bridge; under drift it strays further.
    """
    inverse, paths = invert((scores @ scores.T)[None]), scores.cumsum(axis=1)
    statistic = float((paths * (inverse.matrix[0] @ paths)).sum()) / scores.shape[1]
    return statistic, bridge_tail(statistic, int(inverse.kept.sum()))


def bridge_tail(statistic: float, bridges: int) -> float:
    """The chance that this many squared bridges integrate to more, by Imhof's inversion. It is at least 1e-6."""
    if statistic > 3 + bridges / 2:
        return _NEGLIGIBLE
    step = _STEP / np.sqrt(max(bridges, 1))
    points = step * (np.arange(_POINTS) + 0.5)
    products = np.outer(points, _WEIGHTS)
    angles = (
        bridges * np.arctan(products).sum(axis=1) - (statistic - bridges * (1 / 6 - _WEIGHTS.sum())) * points
    )
    sizes = np.exp(-bridges / 4 * np.log1p(products**2).sum(axis=1)) / points
    return float(np.clip(0.5 + step * (np.sin(angles / 2) @ sizes) / np.pi, _NEGLIGIBLE, 1))
