"""Quantiles without the first step's noise, and their draws.

A replicate takes the denoised values for the true coefficients, adds errors that keep the units' correlation,
and denoises again. The model is refitted by one Newton step, and a unit's answer to its error is a cubic.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from daskpanel.engine._across import Arrays
from daskpanel.engine._random import uniforms
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.quantiles._deconvolution import Denoised
from daskpanel.estimators.quantiles._first_steps import Ints
from daskpanel.estimators.quantiles._noise import Noise
from daskpanel.estimators.quantiles._second_steps import SecondStep, unit_picks

_DOUBT_STREAMS = -(1 << 50)  # apart from those of units, periods and picks


def doubt_draws(seed: int, count: int, replicates: range) -> Floats:
    """Standard normal, by (replicate, parameter)."""
    return ndtri(uniforms(seed, _DOUBT_STREAMS - np.arange(count), replicates)).T


@dataclass(frozen=True)
class Debiased:
    """`values` are by (term, unit), and `responses` by (parameter, term, tau, characteristic).

    The cubics and `doubts` are those of `Denoised`, by term.
    """

    second: SecondStep
    order: Ints
    values: Floats
    noise: Noise
    estimates: Floats
    responses: Floats
    value_cubics: Floats
    pull_cubics: Floats
    doubts: Floats
    designs: tuple[str, ...]
    seed: int

    @classmethod
    def of(
        cls,
        fits: Sequence[Denoised],
        noise: Noise,
        second: SecondStep,
        order: Ints,
        designs: tuple[str, ...],
        seed: int,
    ) -> "Debiased":
        values, shifts, *cubics = (
            np.stack([getattr(fit, name) for fit in fits])
            for name in ("values", "shifts", "value_cubics", "pull_cubics", "doubt")
        )
        estimates, shifts = second(values[None])[0], shifts.swapaxes(0, 1)
        above, below = (second(values + sign * shifts, None, estimates) for sign in (1, -1))
        value_cubics, pull_cubics, doubts = cubics
        responses = (above - below) / 2
        return cls(
            second,
            order,
            values,
            noise,
            estimates,
            responses,
            value_cubics,
            pull_cubics,
            doubts,
            designs,
            seed,
        )

    def draws(self, replicates: range, arrays: Arrays) -> Floats:
        """By (design, tau, term, characteristic, replicate)."""
        scores, values = (each.swapaxes(0, 1) for each in self.noise.split(arrays[0][..., self.order]))
        values, power = values + self.value_cubics[:, :1], scores
        origins = self.pull_cubics[:, 0].sum(axis=1, keepdims=True)
        steps = origins + doubt_draws(self.seed, len(self.responses), replicates) @ self.doubts
        for degree in (1, 2, 3):
            values += power * self.value_cubics[:, degree, None]
            steps += power @ self.pull_cubics[:, degree]
            power = power * scores
        fixed = self.second(values.swapaxes(0, 1), None, self.estimates)
        fixed += np.einsum("jbp,pjtc->bjtc", steps, self.responses)
        found = [
            fixed + self._sampling(replicates) if each == "stochastic" else fixed for each in self.designs
        ]
        return np.stack(found).transpose(0, 3, 2, 4, 1)

    def _sampling(self, replicates: range) -> Floats:
        """Units are redrawn without their errors. Two copies of one error would count the noise twice."""
        values = np.broadcast_to(self.values, (len(replicates), *self.values.shape))
        picks = unit_picks(self.seed, len(self.order), replicates)
        return self.second(values, picks, self.estimates) - self.estimates
