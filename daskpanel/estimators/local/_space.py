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


def fit_space(
    x: Floats, labels: Sequence[str], components: int | None, standardize: bool, degree: int
) -> Space:
    """The variables themselves, or their first principal components; of unit variance if `standardize`."""
    centre, spread = x.mean(axis=0), x.std(axis=0)
    constant = ~(spread**2 > LEVEL_TOLERANCE * centre**2)
    if constant.any():
        raise PanelError(
            f"{listing(repr(labels[j]) for j in np.flatnonzero(constant).tolist())} is the same in all "
            "usable rows"
        )
    scale = spread if standardize or components is None else np.ones(len(spread))
    variances, directions = _principal_axes((x - centre) / scale)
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


def whitened_space(x: Floats) -> Space:
    """All principal components, of unit variance: distance there is Mahalanobis's."""
    variances, _ = _principal_axes((x - x.mean(axis=0)) / x.std(axis=0))
    return fit_space(x, [""] * x.shape[1], int((variances > RANK_TOLERANCE * variances[0]).sum()), True, 0)


def _principal_axes(centred: Floats) -> tuple[Floats, Floats]:
    variances, directions = np.linalg.eigh(centred.T @ centred / len(centred))
    return np.maximum(variances[::-1], 0), directions[:, ::-1]
