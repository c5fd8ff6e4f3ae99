"""The space in which distances are measured."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskpanel._errors import PanelError, listing
from daskpanel.estimators._linear import Floats
from daskpanel.kernels._moments import LEVEL_TOLERANCE, RANK_TOLERANCE


@dataclass(frozen=True)
class Space:
    """Coordinates are (x - centre) @ matrix. `shares` is the cumulative share of each principal component."""

    centre: Floats
    matrix: Floats
    shares: Floats

    def coordinates(self, x: Floats) -> Floats:
        # Not by BLAS, whose rounding depends on a row's position: equal rows must stay equal.
        centred, found = x - self.centre, np.zeros((self.matrix.shape[1], len(x)))
        for j, column in enumerate(np.ascontiguousarray(centred.T)):
            for target in np.flatnonzero(self.matrix[j]):
                found[target] += column * self.matrix[j, target]
        return found.T


@dataclass(frozen=True)
class Moments:
    """The number of rows, their mean, and their centred cross-products."""

    count: int
    mean: Floats
    products: Floats

    @classmethod
    def of(cls, x: Floats) -> "Moments":
        # Along contiguous columns NumPy adds in pairs, which keeps the digits.
        columns = np.ascontiguousarray(x.T)
        mean = columns.sum(axis=1) / max(len(x), 1)
        centred = columns - mean[:, None]
        return cls(len(x), mean, centred @ centred.T)

    def __add__(self, other: "Moments") -> "Moments":
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / max(count, 1)
        between = np.outer(gap * self.count * share, gap)
        return Moments(count, self.mean + share * gap, self.products + other.products + between)

    @property
    def spread(self) -> Floats:
        return np.sqrt(np.diag(self.products) / self.count)

    def principal_axes(self, scale: Floats) -> tuple[Floats, Floats]:
        variances, directions = np.linalg.eigh(self.products / self.count / scale / scale[:, None])
        return np.maximum(variances[::-1], 0), directions[:, ::-1]


def fit_space(
    moments: Moments, labels: Sequence[str], components: int | None, standardize: bool, degree: int
) -> Space:
    """The variables themselves, or their first principal components; of unit variance if `standardize`."""
    centre, spread = moments.mean, moments.spread
    constant = ~(spread**2 > LEVEL_TOLERANCE * centre**2)
    if constant.any():
        raise PanelError(
            f"{listing(repr(labels[j]) for j in np.flatnonzero(constant).tolist())} is the same in all "
            "usable rows"
        )
    scale = spread if standardize or components is None else np.ones(len(spread))
    variances, directions = moments.principal_axes(scale)
    shares, rank = (
        variances.cumsum() / variances.sum(),
        int((variances > RANK_TOLERANCE * variances[0]).sum()),
    )
    if components is None:
        if rank < len(labels) and degree > 0:
            tied = np.flatnonzero(np.abs(directions[:, rank:]).max(axis=1) > 1e-5)
            raise PanelError(
                f"{listing(repr(labels[j]) for j in tied.tolist())} are collinear; drop one, "
                f"or give components={rank}"
            )
        if standardize:
            return Space(centre, np.diag(1 / spread), shares)
        return Space(np.zeros(len(labels)), np.eye(len(labels)), shares)
    if components > rank:
        raise PanelError(f"components={components} is more than the {rank} that these variables have")
    matrix = directions[:, :components] / scale[:, None]
    return Space(centre, matrix / np.sqrt(variances[:components]) if standardize else matrix, shares)


def whitened_space(moments: Moments) -> Space:
    """All principal components, of unit variance: distance there is Mahalanobis's."""
    variances, _ = moments.principal_axes(moments.spread)
    rank = int((variances > RANK_TOLERANCE * variances[0]).sum())
    return fit_space(moments, [""] * len(variances), rank, True, 0)
