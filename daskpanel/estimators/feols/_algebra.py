"""Least squares and two-stage least squares on the root of the columns' cross-products.

A variable is any combination of the columns, given by its multipliers. Several are a (column, variable) matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskpanel.estimators._linear import Flags, Floats
from daskpanel.estimators.effects._levels import Factor, Keys
from daskpanel.estimators.effects._scores import Equation
from daskpanel.estimators.effects._within import Within


@dataclass(frozen=True)
class Span:
    """`vectors` @ `mix` is an orthonormal basis. A vector is `identified` if it is kept, and no other depends on it."""

    basis: Floats
    mix: Floats
    kept: Flags
    identified: Flags

    @classmethod
    def of(cls, vectors: Floats, noise: Floats) -> "Span":
        """A vector is dropped if its residual on the earlier ones is no longer than the noise in it."""
        count = vectors.shape[1]
        basis, mix = np.zeros((count, len(vectors))), np.zeros((count, count))
        kept, involved, rank = np.zeros(count, bool), np.zeros(count, bool), 0
        lengths = np.linalg.norm(vectors, axis=0)
        for j in range(count):
            residual, recipe = vectors[:, j].copy(), np.eye(1, count, j)[0]
            for _ in range(2):
                overlaps = basis[:rank] @ residual
                residual -= overlaps @ basis[:rank]
                recipe -= overlaps @ mix[:rank]
            length, floor = np.linalg.norm(residual), np.abs(recipe) @ noise
            if length > floor:
                basis[rank], mix[rank], kept[j] = residual / length, recipe / length, True
                rank += 1
            elif lengths[j] > noise[j]:
                # A vector takes part if, without it, the residual would be far more than noise.
                alone = np.abs(recipe) / np.sqrt(np.square(mix[:rank]).sum(axis=0) + ~kept)
                involved |= alone > min(30 * floor, 1e-2 * lengths[j])
        return cls(basis[:rank].T, mix[:rank].T, kept, kept & ~involved)


@dataclass(frozen=True)
class Regression:
    """`hat` @ columns is an orthonormal basis of the regressors, or of their fitted values under instruments.

    `basis` is the same combination of the regressors themselves, and `instruments` an orthonormal basis of any such.
    """

    estimates: Floats
    equation: Equation
    hat: Floats
    basis: Floats
    instruments: Floats
    span: Span
    squares: float
    exact: bool

    @property
    def rank(self) -> int:
        return len(self.hat)

    def of(self, chosen: slice) -> Equation:
        return Equation(self.equation.influence[chosen], self.equation.residual)

    def coordinates(self, within: Within, influence: Floats) -> Floats:
        """Estimates' influence, as combinations of `hat`."""
        return (influence @ within.root.T) @ (self.hat @ within.root.T).T


@dataclass(frozen=True)
class Block:
    """Equations whose estimates need a joint covariance, and a `regression` that has their regressors.

    Without one, no correction is made for small samples or for leverage.
    """

    equations: Sequence[Equation]
    regression: Regression | None

    @property
    def influence(self) -> Floats:
        return np.concatenate([each.influence for each in self.equations])

    @property
    def residuals(self) -> Floats:
        return np.array([each.residual for each in self.equations])

    @property
    def owners(self) -> Keys:
        """Each estimate's equation."""
        return np.arange(len(self.equations)).repeat([len(each.influence) for each in self.equations])


@dataclass(frozen=True)
class Part:
    """One term of a robust covariance: `weight` times the `meat`, which sums the products of `count` groups' scores.

    The groups are the combinations of the `factors`, or without any the rows.
    """

    factors: tuple[Factor, ...]
    count: int
    weight: float
    meat: Floats


def span_of(within: Within, variables: Floats) -> Span:
    return Span.of(within.root @ variables, within.noise @ np.abs(variables))


def regress(within: Within, y: Floats, x: Floats, instruments: Floats | None = None) -> Regression:
    """A regressor that adds nothing has the estimate 0. The `instruments` include the exogenous regressors."""
    if instruments is None:
        span = span_of(within, x)
        hat, explained = (x @ span.mix).T, span.basis.T @ (within.root @ y)
        used = hat[:0]
    else:
        first = span_of(within, instruments)
        span = Span.of(first.basis.T @ within.root @ x, within.noise @ np.abs(x))
        used = (instruments @ first.mix).T
        hat = span.basis.T @ used
        explained = span.basis.T @ (first.basis.T @ (within.root @ y))
    estimates = span.mix @ explained
    residual = y - x @ estimates
    length = np.linalg.norm(within.root @ residual)
    exact = bool(length <= within.noise @ np.abs(residual))
    equation = Equation(span.mix @ hat, residual)
    return Regression(estimates, equation, hat, (x @ span.mix).T, used, span, float(length**2), exact)
