"""Conjugate gradients for a singular, positive system, on several columns at once.

Vectors are (block, coefficient, WIDTH) arrays. A system that is slow to converge, such as that of a chain of firms
linked by few movers, is formed as a sparse matrix and factored, where that is affordable.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from daskpanel.estimators._linear import Flags, Floats
from daskpanel.kernels._effects import WIDTH, combine, dots, factor_solve, scale_levels

Operator = Callable[[Floats], Floats]

MOST_ITERATIONS = 20_000
_MOST_FACTOR_WORK = 5e9
_LEVELS_AT_ONCE = 1 << 18
# Shares of a column's sum of squares: the error that is aimed at, and what rounding allows.
AIM, _ATTAINABLE = 1e-20, 1e-25
# The factor of a singular matrix needs a ridge. That magnifies rounding, so one solve must then aim for less.
_RIDGE, _FACTORED_GAIN, _BLOCKS_RIDGE = 1e-8, 1e-14, 1e-4
# A solve that has come this far, this soon, is left alone.
_QUICK, _SOON = 1e-7, 20


class NotConverged(Exception):
    """The iterations ran out."""


class Formed(NamedTuple):
    """The equations as a sparse matrix: the `whole`, or only blocks of it. `inverse` may know a way to invert it."""

    matrix: Any
    whole: bool
    inverse: Callable[[Any], Operator | None] | None = None


@dataclass
class Solver:
    """`attempts` are tried at their iterations, if progress is slow. A product costs about `cost` entries.

    An attempt gives None if forming the equations costs too much.
    `diagonal` is the scale of the coefficients, of which only the `kept` are solved for. Without a `precondition`,
    it serves as one.
    """

    product: Operator
    cost: int
    diagonal: Floats
    kept: Flags
    attempts: dict[int, Callable[[], Formed | None]]
    precondition: Operator | None = None
    aim: float = field(default=AIM, init=False)
    iterations: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        self._factored, self._scaled = False, self.precondition or self._dividing(self.diagonal)
        self._crude = self.precondition is None

    def _dividing(self, diagonal: Floats) -> Operator:
        return partial(_scaled, 1 / np.where(self.kept, diagonal, np.inf))

    def apply(self, x: Floats) -> Floats:
        """The product with (column, coefficient) values."""
        return _unblocked(self.product(_blocked(x)), len(x))

    def unexplained(self, sums: Floats) -> Floats:
        """About how much of each column's sum of squares a solve would take."""
        blocks = _blocked(sums)
        return _dots(blocks, self._scaled(blocks)).ravel()[: len(sums)]

    def solve(self, sums: Floats, squares: Floats) -> Floats:
        """For (column, coefficient) right-hand sides. Their columns' sums of squares set the accuracy."""
        step, found = WIDTH * max(_LEVELS_AT_ONCE // len(self.kept), 1), []
        for start in range(0, len(sums), step):
            own, scales = sums[start : start + step], _blocked(squares[start : start + step, None])
            found.append(_unblocked(self._iterate(_blocked(own), scales), len(own)))
        return np.concatenate(found)

    def _iterate(self, residual: Floats, squares: Floats) -> Floats:
        """Each column stops by itself."""
        x, left, ones = np.zeros_like(residual), squares.copy(), np.ones_like(squares)
        fresh = True
        for iteration in range(MOST_ITERATIONS):
            if fresh:
                direction = self._scaled(residual)
                size = first = _dots(residual, direction)
                enough = np.maximum(_ATTAINABLE * squares, _FACTORED_GAIN * self._factored * size)
                active, longest, fresh = size > enough, ones, False
            if not active.any():
                return x
            if iteration in self.attempts and (size > _QUICK * first)[active].any() | (iteration > _SOON):
                formed = self.attempts.pop(iteration)()
                if fresh := formed is not None and self._use(*formed):
                    continue
            self.iterations += 1
            image = self.product(direction)
            curvature = _dots(direction, image)
            active &= curvature > 0
            step = np.divide(size, curvature, out=np.zeros_like(size), where=active)
            _combine(ones, x, step, direction)
            _combine(ones, residual, -step, image)
            left, longest = left - step * size, np.maximum(longest, step)
            scaled = self._scaled(residual)
            size, before = _dots(residual, scaled), size
            # The error is the size over the least eigenvalue, for which the longest step stands.
            active &= (size > enough) & (longest * size > self.aim * np.maximum(left, 1e-3 * squares))
            _combine(np.divide(size, before, out=np.zeros_like(size), where=active), direction, ones, scaled)
        raise NotConverged

    def _use(self, matrix: Any, whole: bool, inverse: Callable[[Any], Operator | None] | None) -> bool:
        """Precondition by the matrix's inverse, or else by its own diagonal. Says whether that is a change."""
        self.attempts, ridge = ({}, _RIDGE) if whole else (self.attempts, _BLOCKS_RIDGE)
        if whole and matrix.nnz < self.cost:
            self.product = partial(by_block, matrix.tocsr().dot)
        ridged = (matrix + sparse.diags_array(ridge * self.diagonal)).tocsr()
        if found := inverse(ridged) if inverse else _banded_inverse(ridged, self.kept):
            self._scaled, self._factored, self._crude = found, whole, False
        elif self._crude:
            self._scaled = self._dividing(ridged.diagonal())
        return found is not None or self._crude


def _banded_inverse(matrix: Any, kept: Flags) -> Operator | None:
    """On the kept coefficients; None if the factor would cost too much."""
    from scipy.sparse import csgraph, linalg

    order = csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
    chosen = order[kept[order]]
    matrix = matrix[chosen][:, chosen]
    widths = np.arange(len(chosen)) - np.minimum.reduceat(matrix.indices, matrix.indptr[:-1])
    if np.square(widths, dtype=float).sum() > _MOST_FACTOR_WORK:  # the factor lies within these widths
        return None
    factor = linalg.splu(
        matrix.T, "NATURAL", diag_pivot_thresh=0, panel_size=4, options={"SymmetricMode": True}
    )
    del matrix
    return _factored(factor, chosen)


def _blocked(values: Floats) -> Floats:
    blocks = np.zeros((-(-len(values) // WIDTH), values.shape[1], WIDTH))
    for j, own in enumerate(values):
        blocks[j // WIDTH, :, j % WIDTH] = own
    return blocks


def _unblocked(blocks: Floats, count: int) -> Floats:
    return np.array([blocks[j // WIDTH, :, j % WIDTH] for j in range(count)])


def _dots(a: Floats, b: Floats) -> Floats:
    found = np.empty((len(a), 1, WIDTH))
    for own in zip(a, b, found, strict=True):
        dots(*own)
    return found


def _combine(keep: Floats, target: Floats, add: Floats, source: Floats) -> None:
    for own in zip(keep, target, add, source, strict=True):
        combine(*own)


def _scaled(scales: Floats, x: Floats) -> Floats:
    found = np.empty_like(x)
    for own in zip(x, found, strict=True):
        scale_levels(scales, *own)
    return found


def by_block(function: Operator, x: Floats) -> Floats:
    return np.array([function(own) for own in x], order="C")


def _factored(factor: Any, chosen: Any) -> Operator:
    """SuperLU's own solve takes ten times as long. Its pivots are on the diagonal, so U is a scaled L'."""
    lower = factor.L
    lower.setdiag(0)
    lower.eliminate_zeros()
    indices = (
        each.astype(np.int32) for each in (chosen[np.argsort(factor.perm_c)], lower.indptr, lower.indices)
    )
    return partial(_solved, (*indices, lower.data, factor.U.diagonal()))


def _solved(factor: tuple[Any, ...], x: Floats) -> Floats:
    found = np.zeros_like(x)
    for own in zip(x, found, strict=True):
        factor_solve(*[*factor, *own])
    return found
