"""From all units' coefficients to their quantiles or their mean, with or without characteristics."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from daskpanel.engine._random import uniforms
from daskpanel.estimators._linear import Floats, invert
from daskpanel.estimators._quantile_regression import quantile_regression

# With fewer, sorting all is faster than selecting the ranks.
_UNITS_PER_SELECTED_RANK = 300


def middle_ranks(count: int | NDArray[np.int64], levels: Floats) -> NDArray[np.intp]:
    """The two positions, among `count` sorted values, whose mean is each quantile."""
    position = count * levels
    # 0.7 x 40 is not 28 in floating point.
    low, high = np.ceil(position * (1 - 1e-13)) - 1, np.floor(position * (1 + 1e-13))
    return np.array([low, high]).clip(0, count - 1).astype(np.intp)


def sample_quantiles(values: Floats, levels: Floats) -> Floats:
    """Check-loss minimisers of (replicate, term, unit) values at (term, level) levels, by (replicate, term, level).

    Where units x level is whole, the two minimisers are averaged. `values` is reordered in place.
    """
    count = values.shape[-1]
    ranks, terms = middle_ranks(count, levels), np.arange(len(levels))[:, None]
    wanted = np.unique(ranks)
    if count > _UNITS_PER_SELECTED_RANK * len(wanted):
        values.partition(wanted, axis=-1)
    else:
        values.sort(axis=-1)
    return (values[:, terms, ranks[0]] + values[:, terms, ranks[1]]) / 2


def unit_picks(seed: int, count: int, replicates: range) -> NDArray[np.intp]:
    """The (replicate, draw) units of the stochastic design. Negative keys keep apart from the units' own."""
    return (uniforms(seed, -1 - np.array(replicates), range(count)) * count).astype(np.intp)


@dataclass(frozen=True)
class SecondStep:
    """`characteristics` are (unit, characteristic). `levels` are (term, tau), or None for the mean."""

    characteristics: Floats
    levels: Floats | None

    def __call__(
        self, values: Floats, picks: NDArray[np.intp] | None = None, guess: Floats | None = None
    ) -> Floats:
        """From (replicate, term, unit) values to (replicate, term, tau, characteristic), the intercept first."""
        if self.characteristics.shape[1] == 0:
            drawn = (
                values.copy()
                if picks is None
                else np.stack([each.take(chosen, axis=1) for each, chosen in zip(values, picks, strict=True)])
            )
            return (
                drawn.mean(axis=-1)[..., None]
                if self.levels is None
                else sample_quantiles(drawn, self.levels)
            )[..., None]
        count = values.shape[-1]
        weights = (
            np.ones((1, count))
            if picks is None
            else np.stack([np.bincount(row, minlength=count) for row in picks]).astype(float)
        )
        if self.levels is None:
            return self._least_squares(values, weights)[:, :, None]
        fits = np.empty((len(values), *self.levels.shape, 1 + self.characteristics.shape[1]))
        for (term, tau), level in np.ndenumerate(self.levels):
            start = None if guess is None else guess[term, tau]
            fits[:, term, tau] = quantile_regression(
                self.characteristics, values[:, term], weights, level, start
            )
        return fits

    def _least_squares(self, values: Floats, weights: Floats) -> Floats:
        centre = self.characteristics.mean(axis=0)
        design = np.column_stack([np.ones(len(self.characteristics)), self.characteristics - centre])
        weighted = weights[:, :, None] * design
        inverse = invert(design.T @ weighted)
        fits = np.where(
            inverse.kept.all(axis=1).reshape(-1, 1, 1), values @ weighted @ inverse.matrix, np.nan
        )
        fits[..., 0] -= fits[..., 1:] @ centre
        return fits

    def fitted(self, estimates: Floats) -> Floats:
        """Each unit's own quantile, by (term, tau, unit); the last axis has length 1 if they are all alike."""
        return (
            estimates[..., :1] + estimates[..., 1:] @ self.characteristics.T
            if estimates.shape[-1] > 1
            else estimates
        )
