"""Least squares for one series with autoregressive errors, under any weights.

The parameters are the curve's and then the autoregressive ones. With u = y - f(x), a row's residual is
u_t - sum_j phi_j u_t-j, so a period is a row only if the series is there at each lag too.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from daskpanel.estimators._linear import Floats, diagonals
from daskpanel.estimators.overlap._curves import Curve, Linear
from daskpanel.kernels._moments import LEVEL_TOLERANCE, RANK_TOLERANCE

Ints = NDArray[np.intp]

# An iteration has converged when its step would move the fit by this share of the residuals' squares.
CONVERGED = 1e-21
ITERATIONS = 200
_HALVINGS = 40


def present(series: Floats) -> tuple[Ints, Floats]:
    """The periods in which every one of the (series, period) values is finite, and the values there."""
    periods = np.flatnonzero(np.isfinite(series).all(axis=0))
    return periods, series[:, periods]


def lagged_rows(periods: Ints, order: int) -> tuple[Ints, Ints]:
    """Those of these periods that have all their lags among them, and the position of each lag."""
    rows = order + np.flatnonzero(periods[order:] - periods[: max(len(periods) - order, 0)] == order)
    return periods[rows], rows - np.arange(order + 1)[:, None]


def _solve(matrices: Floats, vectors: Floats) -> Floats:
    """On a relative scale, and with a trace of ridge, so that a singular start still gives a step."""
    scale = np.sqrt(diagonals(matrices))
    scale[~(scale > 0)] = 1.0
    scaled = np.nan_to_num(matrices / scale[:, None] / scale[..., None]) + 1e-14 * np.eye(scale.shape[1])
    return np.linalg.solve(scaled, (vectors / scale)[..., None])[..., 0] / scale


@dataclass(frozen=True)
class Regression:
    """`x` and `y` hold the present periods. `lagged[j]` are the positions there of each row's j-th lag."""

    curve: Curve
    x: Floats
    y: Floats
    periods: Ints
    lagged: Ints
    parameters: Floats

    @classmethod
    def of(cls, curve: Curve, periods: Ints, values: Floats, order: int) -> "Regression":
        """Not yet fitted. `values` are x and then y, in these periods."""
        start = np.append(curve.start, np.zeros(order))
        return cls(curve, values[:-1], values[-1], *lagged_rows(periods, order), start)

    @property
    def size(self) -> int:
        """The number of the curve's parameters."""
        return len(self.curve.names)

    def _filtered(self, values: Floats, parameters: Floats) -> Floats:
        if len(self.lagged) == 1:
            return values
        found = values[..., self.lagged[0]]
        for phi, positions in zip(parameters[:, self.size :].T, self.lagged[1:], strict=True):
            found = found - phi.reshape(-1, *[1] * (values.ndim - 1)) * values[..., positions]
        return found

    def errors(self, parameters: Floats) -> Floats:
        return self.y - self.curve.values(self.x, parameters[:, : self.size])

    def _linearised(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The (replicate, row) residuals, and the (replicate, parameter, row) rates at which they fall."""
        errors = self.errors(parameters)
        slopes = self._filtered(self.curve.gradient(self.x, parameters[:, : self.size]), parameters)
        if len(self.lagged) > 1:
            slopes = np.concatenate([slopes, errors[:, self.lagged[1:]]], axis=1)
        return self._filtered(errors, parameters), slopes

    def scores(self, parameters: Floats) -> Floats:
        residuals, slopes = self._linearised(parameters)
        return slopes * residuals[:, None]

    def refit(self, weights: Floats) -> Floats:
        """Gauss-Newton with step halving under (replicate, row) weights; NaN where it does not converge."""
        parameters = np.repeat(self.parameters[None], len(weights), axis=0)
        active, rounding = np.arange(len(weights)), 1e-30 * (self.y @ self.y)
        with np.errstate(all="ignore"):
            for _ in range(ITERATIONS):
                now, weight = parameters[active], weights[active]
                residuals, slopes = self._linearised(now)
                weighted, squares = slopes * weight[:, None], (weight * residuals**2).sum(axis=1)
                pull = (weighted @ residuals[..., None])[..., 0]
                step = _solve(weighted @ slopes.swapaxes(1, 2), pull)
                gain = (step * pull).sum(axis=1)
                doubtful = np.flatnonzero(gain > 1e-10 * squares + 1e4 * rounding)
                for _ in range(_HALVINGS):
                    if len(doubtful) == 0:
                        break
                    trial = now[doubtful] + step[doubtful]
                    after = (weight[doubtful] * self._filtered(self.errors(trial), trial) ** 2).sum(axis=1)
                    doubtful = doubtful[~(after < squares[doubtful])]
                    step[doubtful] /= 2
                parameters[active] = now + step
                active = active[gain > CONVERGED * squares + rounding]
                if len(active) == 0:
                    break
        parameters[active] = np.nan
        return parameters

    def fitted(self) -> tuple["Regression", str]:
        """The fit, and its status."""
        fit = self
        if isinstance(self.curve, Linear):
            if (self.x.var(axis=1) <= LEVEL_TOLERANCE * self.x.mean(axis=1) ** 2).any():
                return fit, "not identified"
            curve = self.curve.tuned(self.x, self.parameters)
            design = curve.gradient(self.x, self.parameters)
            products, parameters = design @ design.swapaxes(1, 2), self.parameters.copy()
            for _ in range(2):  # the second recovers the digits that a large level costs
                left = self.y - parameters[: self.size] @ design[0]
                parameters[: self.size] += _solve(products, design @ left)[0]
            fit = replace(self, curve=curve, parameters=parameters)
        for _ in range(len(self.lagged) > 1 if isinstance(self.curve, Linear) else 2):
            fit = replace(fit, curve=fit.curve.tuned(self.x, fit.parameters[: self.size]))
            fit = replace(fit, parameters=fit.refit(np.ones((1, len(self.periods))))[0])
            if not np.isfinite(fit.parameters).all():
                return fit, "the fit did not converge"
        residuals, slopes = fit._at_fit
        products = slopes @ slopes.T
        scale = np.sqrt(products.diagonal())
        if residuals @ residuals <= 1e-24 * (self.y @ self.y):
            return fit, "the fit is exact"
        if not (scale > 0).all() or np.linalg.eigvalsh(products / scale / scale[:, None])[0] < RANK_TOLERANCE:
            return fit, "not identified"
        return fit, "ok"

    @cached_property
    def _at_fit(self) -> tuple[Floats, Floats]:
        residuals, slopes = self._linearised(self.parameters[None])
        return residuals[0], slopes[0]

    @cached_property
    def sample_scores(self) -> Floats:
        """By (parameter, row)."""
        return self._at_fit[1] * self._at_fit[0]

    @cached_property
    def curvature(self) -> Floats:
        """How fast each row's score falls in each parameter, by (score, parameter, row)."""
        residuals, slopes = self._at_fit
        if isinstance(self.curve, Linear) and len(self.lagged) == 1:
            return slopes[:, None] * slopes
        # With a linear curve a score is quadratic in each parameter, and a central difference is exact.
        steps = (
            np.linalg.norm(residuals)
            / np.linalg.norm(slopes, axis=1)
            * (1 if isinstance(self.curve, Linear) else 1e-4)
        )
        below, above = (self.scores(self.parameters + sign * np.diag(steps)) for sign in (-1, 1))
        return ((below - above) / (2 * steps[:, None, None])).swapaxes(0, 1)

    @cached_property
    def influence(self) -> Floats:
        """Each parameter's derivative in each row's weight."""
        scale = np.linalg.norm(self._at_fit[1], axis=1)[:, None]
        return (
            np.linalg.inv(self.curvature.sum(axis=2) / scale / scale.T) @ (self.sample_scores / scale) / scale
        )
