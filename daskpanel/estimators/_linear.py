"""Small linear algebra on stacks of matrices, with rank judged on a relative scale."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from daskpanel.kernels._moments import RANK_TOLERANCE

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

# A column takes part in another's dependence if it supplies more than this share of its length.
_INVOLVEMENT = 1e-5
# From this many columns on, a LAPACK call for each matrix is faster than steps over the whole stack.
WIDE = 24


def mirrored(upper: Any) -> Any:
    """Symmetric matrices from their upper triangles."""
    return np.triu(upper) + np.triu(upper, 1).swapaxes(-1, -2)


def diagonals(matrices: Any) -> Floats:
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
    coefficient is `identified` if it is kept and no dropped column depends on it. A column `varies` if it would be
    kept were it alone.
    """

    matrix: Floats
    kept: Flags
    identified: Flags
    varies: Flags


def invert(products: Floats, floors: Floats | None = None, noise: Floats | None = None) -> Inverse:
    """Sweep each matrix, dropping a column once what is left of it is at most its floor.

    `noise` is the length of each column's rounding error, which also passes to the columns that it explains.
    """
    size = products.shape[-1]
    diagonal = diagonals(products)
    floors = RANK_TOLERANCE * diagonal if floors is None else floors
    noise = np.zeros_like(diagonal) if noise is None else noise
    usable = np.isfinite(products).all(axis=(1, 2)).reshape(-1, 1) & (diagonal > floors + noise**2)
    usable &= diagonal > 0
    scale = np.sqrt(np.where(usable, diagonal, 1.0))
    swept = np.where(_both(usable), products, 0.0) / scale[:, :, None] / scale[:, None, :]
    floors, noise = floors / scale**2, np.where(usable, noise / scale, 0.0)
    kept, reach = np.zeros_like(usable), noise.copy()
    if size >= WIDE and (found := _invert_regular(swept, usable, floors, noise)) is not None:
        return Inverse(found / scale[:, :, None] / scale[:, None, :], usable, usable, usable)
    for j in range(size):
        if noise.any():
            reach[:, j] += (np.abs(swept[:, j]) * noise * kept).sum(axis=1)
        kept[:, j] = usable[:, j] & (swept[:, j, j] > floors[:, j] + reach[:, j] ** 2)
        chosen = swept[kept[:, j]]
        pivot = chosen[:, j, j].copy()
        column = chosen[:, :, j] / pivot[:, None]
        chosen -= column[:, :, None] * chosen[:, None, j, :]
        chosen[:, :, j] = chosen[:, j, :] = column
        chosen[:, j, j] = -1 / pivot
        swept[kept[:, j]] = chosen
    # The rows of dropped columns now hold their regressions on the kept ones. Noise alone gives some slope.
    least = np.maximum(_INVOLVEMENT, reach[:, :, None] * np.sqrt(np.abs(diagonals(swept)))[:, None])
    involved = ((np.abs(swept) > least) & ~kept[:, :, None]).any(axis=1)
    matrix = np.where(_both(kept), -swept, 0.0) / scale[:, :, None] / scale[:, None, :]
    return Inverse(matrix, kept, kept & ~involved, usable)


def _invert_regular(scaled: Floats, usable: Flags, floors: Floats, noise: Floats) -> Floats | None:
    """The inverses by Cholesky's factor, or None if a sweep would drop any usable column."""
    try:
        roots = np.linalg.cholesky(scaled + np.eye(usable.shape[1]) * ~usable[:, None])
    except np.linalg.LinAlgError:
        return None
    inverses, pivots = np.linalg.inv(roots), diagonals(roots)
    reach = pivots * np.einsum("sab,sb->sa", np.abs(inverses), noise)
    if (usable & ~(pivots**2 > floors + reach**2)).any():
        return None
    return (inverses.swapaxes(1, 2) @ inverses) * _both(usable)


def _both(flags: Flags) -> Flags:
    return flags[:, :, None] & flags[:, None, :]


def solve_replicates(packed: Floats, kept: Flags) -> Floats:
    """Solve Q b = S for each stack entry and replicate, on the kept columns. `packed` is overwritten.

    `packed[entry, :, replicate]` is the upper triangle of Q by rows, then S. Elimination runs on whole
    rows of replicates, which is far faster than a LAPACK call per small system.
    """
    size = kept.shape[1]
    if size >= WIDE:
        return np.array([_solve_each(*entry) for entry in zip(packed, kept, strict=True)])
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


def _solve_each(packed: Floats, kept: Flags) -> Floats:
    size = len(kept)
    places = np.zeros((size, size), np.int64)
    places[np.triu_indices(size)] = np.arange(len(packed) - size)
    places, solution = mirrored(places)[np.ix_(kept, kept)], np.zeros((size, packed.shape[1]))
    for j, own in enumerate(packed.T if kept.any() else ()):
        own = np.ascontiguousarray(own)
        _, found, failed = scipy.linalg.lapack.dposv(own.take(places).T, own[-size:][kept], overwrite_a=True)
        solution[kept, j] = np.nan if failed else found
    return solution


@dataclass(frozen=True)
class GramRoot:
    """An R with R'R = sum_i v_i v_i', for each entry of a stack. Roots add over blocks.

    A unit's score is linear in its statistics v_i, with coefficients known only once all blocks are in.
    The rows of R then stand in for the units in any sum of squared scores. That saves a second pass, and
    avoids the cancellation of expanding the square.
    """

    rows: Floats

    @classmethod
    def of(cls, vectors: Floats) -> "GramRoot":
        """From a (stack, vector, statistic) array. Fewer vectors than statistics are their own root."""
        if vectors.shape[1] <= vectors.shape[2]:
            return cls(vectors)
        return cls(np.asarray(np.linalg.qr(vectors, mode="r")))

    def __add__(self, other: "GramRoot") -> "GramRoot":
        return self.of(np.concatenate([self.rows, other.rows], axis=1))


def unpacked(triangles: Floats, size: int) -> Floats:
    """Symmetric matrices from upper triangles on the last axis."""
    upper = np.zeros((*triangles.shape[:-1], size, size))
    upper[..., *np.triu_indices(size)] = triangles
    return mirrored(upper)
