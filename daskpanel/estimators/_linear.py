"""Small linear algebra on stacks of matrices, with rank judged on a relative scale."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from daskpanel.kernels._moments import RANK_TOLERANCE

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

# A column takes part in another's dependence if it supplies more than this share of its length.
_INVOLVEMENT = 1e-5


def mirrored(upper: Floats) -> Floats:
    """Symmetric matrices from their upper triangles."""
    return np.triu(upper) + np.triu(upper, 1).swapaxes(-1, -2)


def diagonals(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def long_run_products(series: Floats, lags: int) -> Floats:
    """The sum of (period, column) values' products up to `lags` apart, under Bartlett's weights."""
    products = series.T @ series
    for lag in range(1, min(lags, len(series) - 1) + 1):
        lagged = (1 - lag / (lags + 1)) * series[lag:].T @ series[:-lag]
        products += lagged + lagged.T
    return products


@dataclass(frozen=True)
class Inverse:
    """A generalised inverse of each cross-product matrix in a stack.

    `kept` marks a basis of the columns; `matrix` inverts that part and is zero elsewhere. A column's
    coefficient is `identified` if it is kept and no dropped column depends on it.
    """

    matrix: Floats
    kept: Flags
    identified: Flags


def invert(products: Floats, floors: Floats | None = None) -> Inverse:
    """Sweep each matrix, dropping a column once what is left of it is at most its floor."""
    size = products.shape[-1]
    diagonal = diagonals(products)
    floors = RANK_TOLERANCE * diagonal if floors is None else floors
    usable = np.isfinite(products).all(axis=(1, 2)).reshape(-1, 1) & (diagonal > floors) & (diagonal > 0)
    scale = np.sqrt(np.where(usable, diagonal, 1.0))
    swept = np.where(_both(usable), products, 0.0) / scale[:, :, None] / scale[:, None, :]
    kept = np.zeros_like(usable)
    for j in range(size):
        kept[:, j] = usable[:, j] & (swept[:, j, j] > floors[:, j] / scale[:, j] ** 2)
        chosen = swept[kept[:, j]]
        pivot = chosen[:, j, j].copy()
        column = chosen[:, :, j] / pivot[:, None]
        chosen -= column[:, :, None] * chosen[:, None, j, :]
        chosen[:, :, j] = chosen[:, j, :] = column
        chosen[:, j, j] = -1 / pivot
        swept[kept[:, j]] = chosen
    # The rows of dropped columns now hold their regressions on the kept ones.
    involved = ((np.abs(swept) > _INVOLVEMENT) & ~kept[:, :, None]).any(axis=1)
    matrix = np.where(_both(kept), -swept, 0.0) / scale[:, :, None] / scale[:, None, :]
    return Inverse(matrix, kept, kept & ~involved)


def _both(flags: Flags) -> Flags:
    return flags[:, :, None] & flags[:, None, :]


def solve_replicates(packed: Floats, kept: Flags) -> Floats:
    """Solve Q b = S for each stack entry and replicate, on the kept columns. `packed` is overwritten.

    `packed[entry, :, replicate]` is the upper triangle of Q by rows, then S. Elimination runs on whole
    rows of replicates, which is far faster than a LAPACK call per small system.
    """
    size = kept.shape[1]
    position = {pair: i for i, pair in enumerate(combinations_with_replacement(range(size), 2))}
    solution = packed[:, len(position) :]
    for j in range(size):
        pivot = packed[:, position[j, j]]
        pivot[~kept[:, j]] = np.inf
        for a in range(j + 1, size):
            multiplier = packed[:, position[j, a]] / pivot
            solution[:, a] -= multiplier * solution[:, j]
            for b in range(a, size):
                packed[:, position[a, b]] -= multiplier * packed[:, position[j, b]]
    for j in reversed(range(size)):
        for a in range(j + 1, size):
            solution[:, j] -= packed[:, position[j, a]] * solution[:, a]
        solution[:, j] /= packed[:, position[j, j]]
    return solution


@dataclass(frozen=True)
class GramRoot:
    """The triangular R with R'R = sum_i v_i v_i', for each entry of a stack. Roots add over blocks.

    A unit's score is linear in its statistics v_i, with coefficients known only once all blocks are in.
    The rows of R then stand in for the units in any sum of squared scores. That saves a second pass, and
    avoids the cancellation of expanding the square.
    """

    rows: Floats

    @classmethod
    def of(cls, vectors: Floats) -> "GramRoot":
        """From a (stack, vector, statistic) array."""
        return cls(np.asarray(np.linalg.qr(vectors, mode="r")))

    def __add__(self, other: "GramRoot") -> "GramRoot":
        return self.of(np.concatenate([self.rows, other.rows], axis=1))


def unpacked(triangles: Floats, size: int) -> Floats:
    """Symmetric matrices from upper triangles on the last axis."""
    upper = np.zeros((*triangles.shape[:-1], size, size))
    upper[..., *np.triu_indices(size)] = triangles
    return mirrored(upper)
