"""Least squares and two-stage least squares on the root of the columns' cross-products.

A variable is any combination of the columns, given by its multipliers. Several are a (column, variable) matrix.
"""

from dataclasses import dataclass

import numpy as np

from daskpanel.estimators._linear import Flags, Floats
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
    """`hat` @ columns is an orthonormal basis of the regressors, or of their fitted values under instruments."""

    estimates: Floats
    equation: Equation
    hat: Floats
    span: Span
    squares: float
    exact: bool

    @property
    def rank(self) -> int:
        return len(self.hat)

    def of(self, chosen: slice) -> Equation:
        return Equation(self.equation.influence[chosen], self.equation.residual)


def span_of(within: Within, variables: Floats) -> Span:
    return Span.of(within.root @ variables, within.noise @ np.abs(variables))


def regress(within: Within, y: Floats, x: Floats, instruments: Floats | None = None) -> Regression:
    """A regressor that adds nothing has the estimate 0. The `instruments` include the exogenous regressors."""
    if instruments is None:
        span = span_of(within, x)
        hat, explained = (x @ span.mix).T, span.basis.T @ (within.root @ y)
    else:
        first = span_of(within, instruments)
        span = Span.of(first.basis.T @ within.root @ x, within.noise @ np.abs(x))
        hat = (instruments @ first.mix @ span.basis).T
        explained = span.basis.T @ (first.basis.T @ (within.root @ y))
    estimates = span.mix @ explained
    residual = y - x @ estimates
    length = np.linalg.norm(within.root @ residual)
    exact = bool(length <= within.noise @ np.abs(residual))
    return Regression(estimates, Equation(span.mix @ hat, residual), hat, span, float(length**2), exact)
