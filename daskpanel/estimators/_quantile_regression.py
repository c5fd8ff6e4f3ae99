"""Quantile regression with an intercept, for many outcomes or weights on one design."""

import numpy as np

from daskpanel.estimators._linear import Floats
from daskpanel.kernels._quantile_regression import quantile_fits


def quantile_regression(
    x: Floats, outcomes: Floats, weights: Floats, level: float, guess: Floats | None = None
) -> Floats:
    """The (fit, coefficient) minimisers of the weighted check loss, intercept first; NaN where singular.

    `x` is (row, term). `outcomes` and `weights` are (fit, row), and either may have one row for all fits.
    Where the minimum is a flat stretch, the result is one of its corners.
    """
    centre = x.mean(axis=0)
    scale = np.abs(x - centre).max(axis=0)
    scale[scale == 0] = 1.0
    middle = np.median(outcomes[0])
    # The typical size, so that one wild value does not coarsen the treatment of ties among the rest.
    gaps = np.abs(outcomes[0] - middle)
    size = np.median(gaps[gaps > 0]) if gaps.any() else 1.0
    design = np.vstack([np.ones(len(x)), ((x - centre) / scale).T])
    fits = np.zeros((max(len(outcomes), len(weights)), len(design)))
    if guess is not None:
        fits[:] = np.append(guess[0] + guess[1:] @ centre - middle, guess[1:] * scale) / size
    design, outcomes, weights = map(np.ascontiguousarray, (design, (outcomes - middle) / size, weights))
    quantile_fits(design, outcomes, weights, level, fits)
    fits *= size / np.append(1.0, scale)
    fits[:, 0] += middle - fits[:, 1:] @ centre
    return fits
