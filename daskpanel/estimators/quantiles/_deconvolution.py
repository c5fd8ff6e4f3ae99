"""From noisy estimates of one coefficient to values that are spread as the true coefficients are.

A unit's true coefficient is m + sigma Q(u), with u standard normal. m and log(sigma) are linear in the log of
its standard error and in its characteristics. log Q' is a penalised spline: zero gives the normal
distribution, a slope skews it, and a bend gives it heavy tails. Q(u) is held as a mixture of narrow normal
distributions, so that adding the noise only adds to their variances.

Each estimate then moves to the value that has the same rank among true coefficients as the estimate has among
estimates of its precision. A precise estimate stays where it is, however badly the model fits.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from daskpanel.estimators._linear import Floats

FURTHEST = 5.0  # standard errors that an estimate may move
# A cubic through these errors, the Gauss-Hermite points, is close to the best one under normal errors.
TRIED = np.polynomial.hermite_e.hermegauss(4)[0]
_TO_CUBIC = np.linalg.inv(np.vander(TRIED, increasing=True)).T
_STEP, _WIDTH = 0.4, 0.28  # between the mixture's parts, and of each, in u
_NODES = _STEP * np.arange(-10, 11)
_SHARES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
# The penalty, as deviations of normal priors: on the spline's slope, its bend, and its kinks; and on how a
# standardised condition moves m and log(sigma).
_SKEW, _TAILS, _KINK, _SHIFT, _STRETCH = 0.4, 0.1, 0.25, 10.0, 0.5
_KNOTS = (-1.6, -0.8, 0.0, 0.8, 1.6)
_WILD = 1e-4  # the share of estimates that may come from a Cauchy distribution, and so pull on nothing
_CHUNK, _ITERATIONS, _SETTLED = 2048, 200, 1e-5


def _spline() -> Floats:
    """By (node, parameter), scaled so that each parameter's prior is standard normal."""
    line = np.column_stack([np.ones(len(_NODES)), _NODES])
    curves = np.column_stack([_TAILS * _NODES**2, *(_KINK * np.abs(_NODES - knot) / 2 for knot in _KNOTS)])
    weighted = line.T * _SHARES
    return np.column_stack(
        [_SKEW * _NODES, curves - line @ np.linalg.solve(weighted @ line, weighted @ curves)]
    )


_SPLINE = _spline()


@dataclass(frozen=True)
class Denoised:
    """The moved `values`, and how they answer to other data.

    The model's parameters are rotated and scaled to be uncorrelated, with standard errors of one. They change
    the values by `shifts`, by (parameter, unit). If a unit's estimate were its value plus z standard errors, its
    new value and its pull on the parameters would be cubics in z. Their coefficients are by (power, unit) and by
    (power, unit, parameter). Standard normal draws times `doubt` stand for what the penalty may have got wrong.
    `signal` is the true coefficients' variance over its standard error.
    """

    values: Floats
    shifts: Floats
    value_cubics: Floats
    pull_cubics: Floats
    doubt: Floats
    signal: float
    settled: bool


@dataclass(frozen=True)
class _Model:
    """The parameters are those of m and of log(sigma), each on the columns of `conditions`, and the spline's."""

    parameters: Floats
    conditions: Floats

    @cached_property
    def shape(self) -> tuple[Floats, Floats, Floats]:
        """The parts' centres and variances in Q, and the centres' derivatives in the spline's parameters."""
        steep = np.exp(_SPLINE @ self.parameters[-_SPLINE.shape[1] :])
        rates = np.column_stack([steep, steep[:, None] * _SPLINE])
        sums = _STEP * (rates.cumsum(axis=0) - rates / 2)
        sums -= sums[len(sums) // 2]
        return sums[:, 0], (_WIDTH * steep) ** 2, sums[:, 1:]

    @cached_property
    def frame(self) -> tuple[Floats, Floats]:
        """Each unit's m and sigma."""
        size = self.conditions.shape[1]
        return self.conditions @ self.parameters[:size], np.exp(
            self.conditions @ self.parameters[size : 2 * size]
        )

    def parts(self, at: Floats, noise: Floats | float) -> tuple[Floats, Floats, Floats]:
        """By (unit, part): the density at these points, their gap over the variance, and one over the variance."""
        (centres, variances, _), (middle, scale) = self.shape, self.frame
        precision = 1 / (np.outer(scale**2, variances) + np.reshape(noise, (-1, 1)))
        gaps = (at - middle)[:, None] - np.outer(scale, centres)
        ratios = gaps * precision
        density = np.exp(np.maximum(-0.5 * gaps * ratios, -300)) * np.sqrt(precision)
        return density * (_SHARES / np.sqrt(2 * np.pi)), ratios, precision

    def chained(self, by_centre: Floats, by_variance: Floats) -> Floats:
        """Derivatives in the parameters, from those in each part's centre and in half of its variance."""
        (centres, variances, moves), (_, scale) = self.shape, self.frame
        first = by_centre @ np.column_stack([np.ones(len(centres)), centres, moves])
        second = by_variance @ np.column_stack([variances, variances[:, None] * _SPLINE])
        rest = scale[:, None] * (first[:, 1:] + scale[:, None] * second)
        return np.hstack([first[:, :1] * self.conditions, rest[:, :1] * self.conditions, rest[:, 1:]])

    def scores(self, estimates: Floats, noise: Floats) -> tuple[float, Floats]:
        """The log likelihood, and each unit's derivatives of it."""
        density, ratios, precision = self.parts(estimates, noise)
        total = density.sum(axis=1) + _WILD * np.sqrt(1 + noise) / (np.pi * (1 + noise + estimates**2))
        by_centre = density * ratios
        found = self.chained(by_centre, by_centre * ratios - density * precision)
        return float(np.log(total).sum()), found / total[:, None]

    @cached_property
    def curve(self) -> tuple[Floats, Floats]:
        """Normal scores, and Q at them."""
        centres, variances, _ = self.shape
        grid = np.sort((centres + np.outer(np.linspace(-3, 3, 31), np.sqrt(variances))).ravel())
        below = ndtr((grid[:, None] - centres) / np.sqrt(variances)) @ _SHARES
        return _normal_scores(below), grid

    def moved(self, estimates: Floats, noise: Floats) -> Floats:
        (centres, variances, _), (middle, scale) = self.shape, self.frame
        gaps = ((estimates - middle) / scale)[:, None] - centres
        below = ndtr(gaps / np.sqrt(variances + (noise / scale**2)[:, None])) @ _SHARES
        found, reach = (
            middle + scale * np.interp(_normal_scores(below), *self.curve),
            FURTHEST * np.sqrt(noise),
        )
        return found.clip(estimates - reach, estimates + reach)

    def shifts(self, estimates: Floats, noise: Floats, values: Floats) -> Floats:
        """The moved values' derivatives in the parameters."""
        density, ratios, _ = self.parts(estimates, noise)
        true, true_ratios, _ = self.parts(values, 0.0)
        found = (
            self.chained(true - density, true * true_ratios - density * ratios) / true.sum(axis=1)[:, None]
        )
        return np.where((np.abs(values - estimates) < 0.999 * FURTHEST * np.sqrt(noise))[:, None], found, 0.0)


def _normal_scores(shares: Floats) -> Floats:
    return ndtri(shares.clip(1e-12, 1 - 1e-12))


@dataclass(frozen=True)
class _Likelihood:
    """Of standardised estimates, whose variances are `noise`."""

    estimates: Floats
    noise: Floats
    conditions: Floats

    @cached_property
    def penalty(self) -> Floats:
        others = self.conditions.shape[1] - 1
        return (
            np.array([_SHIFT] * (others + 1) + [np.inf] + [_STRETCH] * others + [1] * _SPLINE.shape[1])
            ** -2.0
        )

    def chunks(self, parameters: Floats) -> list[tuple[_Model, Floats, Floats]]:
        parts = [slice(start, start + _CHUNK) for start in range(0, len(self.noise), _CHUNK)]
        return [(_Model(parameters, self.conditions[at]), self.estimates[at], self.noise[at]) for at in parts]

    def __call__(self, parameters: Floats) -> tuple[float, Floats, Floats]:
        """The penalised log likelihood, its gradient, and the information. Adding log(sigma) keeps it above 0."""
        scale = self.conditions.shape[1]
        value = float(parameters[scale] - self.penalty @ parameters**2 / 2)
        gradient, information = (
            np.eye(len(parameters))[scale] - self.penalty * parameters,
            np.diag(self.penalty),
        )
        information[scale, scale] = 1.0
        with np.errstate(all="ignore"):
            for model, estimates, noise in self.chunks(parameters):
                part, scores = model.scores(estimates, noise)
                value, gradient = value + part, gradient + scores.sum(axis=0)
                information += scores.T @ scores
        return value if np.isfinite(information).all() else -np.inf, gradient, information

    def maximum(self) -> tuple[Floats, Floats, bool]:
        """By BFGS steps from the information. Returns the parameters, the information, and whether it settled."""
        parameters = np.zeros(len(self.penalty))
        parameters[self.conditions.shape[1]] = np.log(max(1 - np.median(self.noise), 0.1)) / 2
        value, gradient, information = self(parameters)
        curvature = information
        for iteration in range(_ITERATIONS):
            step = np.linalg.solve(curvature, gradient)
            if step @ gradient < _SETTLED:
                return parameters, information, True
            step /= max(1, np.abs(step).max())
            while (trial := self(parameters + step))[0] < value and np.abs(step).max() > 1e-10:
                step /= 2
            change, bent = gradient - trial[1], curvature @ step
            parameters, (value, gradient, information) = parameters + step, trial
            if iteration < 2 or change @ step <= 0:
                curvature = information
            else:
                curvature = curvature + np.outer(change, change) / (change @ step)
                curvature -= np.outer(bent, bent) / (bent @ step)
        return parameters, information, False


def _standardised(columns: Floats) -> Floats:
    """With a first column of ones. One that does not vary becomes zero."""
    centred = columns - columns.mean(axis=0)
    spread = centred.std(axis=0)
    varies = spread > 1e-9 * np.abs(columns).max(axis=0)
    return np.column_stack([np.ones(len(columns)), centred * varies / np.where(varies, spread, 1.0)])


def _tables(model: _Model, estimates: Floats, noise: Floats, root: Floats) -> tuple[Floats, ...]:
    """The first four fields of `Denoised`, with units first and powers last."""
    values = model.moved(estimates, noise)
    tried = values + np.outer(TRIED, np.sqrt(noise))
    moved = np.stack([model.moved(at, noise) for at in tried], axis=-1)
    pulls = np.stack([model.scores(at, noise)[1] @ root for at in tried], axis=-1)
    return values, model.shifts(estimates, noise, values) @ root, moved @ _TO_CUBIC, pulls @ _TO_CUBIC


def denoise(estimates: Floats, variances: Floats, characteristics: Floats) -> Denoised:
    """`characteristics` are by (unit, characteristic)."""
    low, middle, high = np.quantile(estimates, [0.25, 0.5, 0.75])
    unit = max((high - low) / 1.349, np.sqrt(np.median(variances))) or estimates.std() or 1.0
    noise = np.maximum(variances / unit**2, 1e-20)
    logs = np.log(noise)
    conditions = _standardised(
        np.column_stack([logs.clip(*np.quantile(logs, [0.01, 0.99])), characteristics])
    )
    likelihood = _Likelihood((estimates - middle) / unit, noise, conditions)
    parameters, information, settled = likelihood.maximum()
    root = np.linalg.inv(np.linalg.cholesky(information)).T
    found = [_tables(*chunk, root) for chunk in likelihood.chunks(parameters)]
    values, shifts, value_cubics, pull_cubics = (np.concatenate(each) for each in zip(*found, strict=True))
    return Denoised(
        middle + unit * values,
        unit * shifts.T,
        (unit * value_cubics + [middle, 0, 0, 0]).T,
        pull_cubics.transpose(2, 0, 1),
        np.sqrt(likelihood.penalty)[:, None] * root,
        float(0.5 / np.linalg.norm(root[conditions.shape[1]])),
        settled,
    )
