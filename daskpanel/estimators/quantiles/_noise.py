"""The noise in units' least-squares coefficients: how large it is, and how much of it they share."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, ndtri, polygamma

from daskpanel.engine._blocks import Block
from daskpanel.engine._cells import running
from daskpanel.engine._resources import cut
from daskpanel.estimators._linear import Flags, Floats, long_run_products
from daskpanel.estimators.quantiles._bases import Bases
from daskpanel.estimators.quantiles._first_steps import Ints, Resampling
from daskpanel.estimators.units._model import UnitModel
from daskpanel.kernels._unit_noise import signed_errors, unit_noise
from daskpanel.terms._sample import Sample

FURTHEST_SCORE = 3.5
PROBES, _SCORES_AT_ONCE = 64, 1 << 19
_MOST_COMMON = 0.95
# Of a sum's variance to that of its terms. Independent units pass it in under 1% of samples of 24 periods.
_TELLING_RATIO = 2.5


@dataclass(frozen=True)
class UnitNoise:
    bases: Bases

    @classmethod
    def of(cls, model: UnitModel, sample: Sample, used: Flags) -> "UnitNoise":
        return cls(Bases.of(sample, [None, *model.labels], used))

    @cached_property
    def _arguments(self) -> tuple[Floats, Any, Ints, Ints, Ints]:
        return self.bases.columns, np.linalg.inv(self.bases.triangles[:, :-1, :-1]), *self.bases.rows

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.bases.columns) - 1, len(self.bases.triangles)

    def measures(self, reach: int) -> dict[str, Any]:
        """The block's part of what `Noise` needs."""
        out, by_period = np.empty((3, *self._shape)), np.zeros((self._shape[0], self.bases.cells.shape[1]))
        unit_noise(*self._arguments, reach, out, by_period)
        return {"variances": [out], "shared": by_period, "lagged": self.bases.lagged_products()}

    def errors(self, plan: Resampling, replicates: range) -> Floats:
        """Under signs that all units share, by (replicate, term, used unit)."""
        out = np.empty((len(replicates), *self._shape))
        for part, own in self.bases.cached_parts(replicates, out):
            signed_errors(*self._arguments, plan.period_signs(self.bases.cells.shape[1], part), own)
        return out


def standardised(changes: Floats, errors: Floats) -> Floats:
    """In standard errors. A unit that has none does not move."""
    scores = changes * np.divide(1, errors, out=np.zeros_like(errors), where=errors > 0)
    return scores.clip(-FURTHEST_SCORE, FURTHEST_SCORE, out=scores)


def moderated(variances: Floats, exposures: Floats, freedom: Floats) -> Floats:
    """Each estimate's expected variance, given its estimated one and those of all others (Smyth 2004).

    A variance is the unit's residual variance times its `exposure`, and has `freedom` degrees of freedom.
    """
    residual, known = variances / exposures, (variances > 0) & (freedom > 0)
    if known.sum() < 3:
        return variances
    half = freedom[known] / 2
    logs = np.log(residual[known]) - digamma(half) + np.log(half)
    excess = np.clip(logs.var(ddof=1) - polygamma(1, half).mean(), 1e-5, 1e5)
    prior = np.exp(brentq(lambda log: polygamma(1, np.exp(log)) - excess, -10, 15, xtol=1e-13))
    typical = np.exp(logs.mean() + digamma(prior))
    pooled = (typical + freedom / 2 * residual) / np.maximum(prior + freedom / 2 - 1, 0.5)
    return np.where((variances > 0) | (freedom == 0), pooled * exposures, 0.0)


@dataclass(frozen=True)
class Noise:
    """By (term, unit): the standard `errors`, and the `expected` ones that `moderated` gives.

    `common`, by (term, 1), is the errors' mean correlation. That share of the noise moves all units together,
    and so does not spread them.
    """

    errors: Floats
    expected: Floats
    common: Floats

    @classmethod
    def of(cls, found: Mapping[str, Any], order: Ints, reach: int) -> "Noise":
        measures = np.concatenate(found["variances"], axis=-1)[..., order]
        expected = np.stack([moderated(*term) for term in measures.swapaxes(0, 1)])
        total, count = long_run_products(found["shared"].T, reach - 1).diagonal(), len(order)
        common = np.clip((total - count) / (count * (count - 1)), 0, _MOST_COMMON)
        return cls(np.sqrt(measures[0]), np.sqrt(expected), common[:, None])

    @property
    def own_variances(self) -> Floats:
        return self.expected**2 * (1 - self.common)

    def split(self, changes: Floats) -> tuple[Floats, Floats]:
        """From (replicate, term, unit) errors to their own parts, in own standard errors, and their common parts."""
        scores = standardised(changes, self.errors)
        together = scores.mean(axis=2, keepdims=True)
        return standardised(scores - together, np.sqrt(1 - self.common)), together * self.expected


@dataclass(frozen=True)
class Probe:
    """Looks for shared shocks in a few replicates of shared signs. `errors` and `ranks` are by (term, used unit).

    Three means over units can move a quantile: of their standardised errors z, which shifts all; of z times
    the estimate's normal score, which stretches them; and of z^2, which blurs them.
    """

    errors: Floats
    ranks: Floats
    before: Ints  # for each unit, the used ones before it

    @classmethod
    def of(cls, estimates: Floats, errors: Floats, used: Flags) -> "Probe":
        places = estimates.argsort(axis=1, kind="stable").argsort(axis=1)
        ranks = ndtri((np.arange(estimates.shape[1]) + 0.5) / estimates.shape[1])[places]
        return cls(errors, ranks, running(used))

    def sums(self, noise: UnitNoise, plan: Resampling, block: Block) -> dict[str, Floats]:
        """A block's three sums by (replicate, sum, term), and their variances if its units were independent."""
        own = slice(*self.before[[block.start, block.start + len(block.keys)]])
        errors, ranks, sums = self.errors[:, own], self.ranks[:, own], []
        second, fourth = np.zeros((2, *errors.shape))
        for replicates in cut(range(PROBES), -(-PROBES * errors.size // _SCORES_AT_ONCE)):
            scores = standardised(noise.errors(plan, replicates), errors)
            squares = scores * scores
            sums.append([scores.sum(axis=2), np.einsum("bji,ji->bj", scores, ranks), squares.sum(axis=2)])
            second += squares.sum(axis=0) / PROBES
            fourth += np.einsum("bji,bji->ji", squares, squares) / PROBES
        return {
            "sums": np.concatenate([np.stack(each, axis=1) for each in sums]),
            "alone": np.stack([second, second * ranks**2, fourth - second**2]).sum(axis=2),
        }

    def excess(self, found: Mapping[str, Floats]) -> Floats:
        """What dependence adds to each mean's variance, by (mean, term); zero where chance could explain it."""
        together, alone = found["sums"].var(axis=0), found["alone"]
        return np.where(together > _TELLING_RATIO * alone, together - alone, 0.0) / self.ranks.shape[1] ** 2
