"""The forms of the wild bootstrap, which take a replicate's weights to its estimates and their covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
from scipy import sparse

from daskpanel.engine._pieces import Piece
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.effects._levels import Factor, Keys
from daskpanel.estimators.effects._matrices import by_rows, leading_matrix, others_matrix
from daskpanel.estimators.effects._within import Within
from daskpanel.estimators.feols._algebra import Part
from daskpanel.estimators.resampling._sums import Keyed, cells, summed

_DENSE_ENOUGH, _MOST_DENSE_ENTRIES = 0.04, 30_000_000
_FEW_ROWS = 8  # in a cell, below which its score is not worth forming


@dataclass(frozen=True)
class Test:
    """`contrasts` are orthonormal combinations of the regressors' basis.

    `vectors` are combinations of the columns: the residuals, and then each contrast. The first few are the `sources`.
    """

    contrasts: Floats
    vectors: Floats
    sources: int

    @property
    def channels(self) -> list[tuple[int, int]]:
        return list(product(range(len(self.contrasts)), range(self.sources)))

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations_with_replacement(range(len(self.channels)), 2))


class LowRank:
    """One-way errors on the clusters that are drawn.

    A cluster's score is numerator * v - exposure @ (shared @ v). Its sums of squares are expanded, so that a
    replicate costs one thin matrix product, and no scores are formed.
    """

    def __init__(
        self, test: Test, numerators: Floats, exposures: Floats, shared: Floats, weight: float
    ) -> None:
        self._channels, self._pairs, self._weight = test.channels, test.pairs, weight
        crossed = (own * each.T for own in numerators for each in exposures)
        self._linear, self._sources = np.vstack([numerators, *shared, *crossed]), test.sources
        self._squares = np.array([numerators[c] * numerators[d] for c, d in self._pairs])
        self._exposures = exposures.swapaxes(1, 2)[:, None] @ exposures

    def __call__(self, v: Floats) -> Floats:
        sums, count = self._linear @ v, len(self._channels)
        blocks = sums[count:].reshape(self._sources + count * len(self._exposures), -1, v.shape[1])
        shared, crossed = (
            blocks[: self._sources],
            blocks[self._sources :].reshape(count, -1, *blocks.shape[1:]),
        )
        found = self._squares @ np.square(v)
        for own, (c, d) in zip(found, self._pairs, strict=True):
            (j, s), (m, t) = self._channels[c], self._channels[d]
            through = self._exposures[j, m] @ shared[t] - crossed[d, j]
            own += (shared[s] * through - crossed[c, m] * shared[t]).sum(axis=0)
        return np.vstack([sums[:count], self._weight * found])


@dataclass(frozen=True)
class Dense:
    """Any other errors: each covariance is a quadratic form, held as a (cluster, cluster) matrix."""

    numerators: Floats
    forms: Floats

    def __call__(self, v: Floats) -> Floats:
        return np.vstack([self.numerators @ v, np.einsum("fgb,gb->fb", self.forms @ v, v)])


def times(left: Any, right: Any) -> Floats:
    """The dense product of two matrices. A sparse one is filled in if that is quicker."""
    filled = [
        each.toarray()
        if sparse.issparse(each) and np.prod(each.shape) <= min(each.nnz / _DENSE_ENOUGH, _MOST_DENSE_ENTRIES)
        else each
        for each in (left, right)
    ]
    found = filled[0] @ filled[1]
    return found.toarray() if sparse.issparse(found) else found


def spanning_cells(within: Within, rows: int, part: Part) -> Keys:
    """The keys of the part's groups that lie in more than one piece."""
    leading, terms = within.layout.leading, {term for each in part.factors for term in each}
    if part.count == rows or len(within.pieces) == 1 or (leading and set(leading.factor) <= terms):
        return np.arange(0)
    found = summed(within.pieces, "cells", partial(_cells_held, part.factors, within.layout.sizes))
    return found.keys[found.values > 1]


def _cells_held(factors: Sequence[Factor], sizes: dict[Factor, int], piece: Piece) -> Keyed:
    keys = cells(piece, factors, sizes)[1]
    return Keyed(keys, np.ones(len(keys)))


def quadratic_forms(
    within: Within,
    rows: int,
    parts: Sequence[Part],
    spanning: Sequence[Keys],
    by: Factor,
    hat: Floats,
    test: Test,
    shared: Floats,
    absorbing: bool,
) -> Floats:
    """By (pair of channels, cluster, cluster). `shared` is by (coefficient, source and cluster).

    Without `absorbing`, no replicate moves an effect.
    """
    groupings = [() if part.count == rows else part.factors for part in parts]
    setting = _Setting(within.layout.sizes, by, hat, test, shared, absorbing)
    step = partial(
        setting.products, list(zip(groupings, [part.weight for part in parts], spanning, strict=True))
    )
    found = summed(within.pieces, "bootstrap-forms", step)
    forms, count = found.pop("forms"), within.layout.sizes[by]
    for part, scores in zip(parts, found.values(), strict=True):
        forms += part.weight * _crossed(scores.values.swapaxes(0, 1))
    places = {pair: i for i, pair in enumerate(combinations_with_replacement(range(len(test.contrasts)), 2))}
    forms = forms.reshape(len(places), test.sources, count, test.sources, count)
    pairs = [(test.channels[c], test.channels[d]) for c, d in test.pairs]
    return np.array([forms[places[j, m], s, :, t] for (j, s), (m, t) in pairs])


def _crossed(scores: Any) -> Floats:
    return np.array([a.T @ b for a, b in combinations_with_replacement(scores, 2)])


@dataclass(frozen=True)
class _Setting:
    sizes: dict[Factor, int]
    by: Factor
    hat: Floats
    test: Test
    shared: Floats
    absorbing: bool

    def _residuals(self, piece: Piece, sources: Floats) -> tuple[Any, list[Floats]]:
        """A replicate's residuals are the sparse matrix times its weights, and then times minus each fit of those."""
        count, k = self.sizes[self.by], len(self.hat)
        drawn = by_rows(
            piece["level", self.by] + count * np.arange(len(sources))[:, None], sources, count * len(sources)
        )
        basis = self.hat @ piece["columns"]
        matrices, fits = (
            [drawn, by_rows(np.arange(k)[:, None].repeat(basis.shape[1], 1), basis, k)],
            [self.shared],
        )
        if self.absorbing:
            others, leading = others_matrix(piece, len(self.shared) - k), leading_matrix(piece)
            matrices += [others, leading]
            fits.append((leading.T @ drawn).toarray() - times(leading.T @ others, self.shared[k:]))
        return sparse.hstack(matrices, format="csr"), fits

    def products(self, parts: list[tuple[Sequence[Factor], float, Keys]], piece: Piece) -> dict[Any, Any]:
        """The weighted products of the scores of the groups that lie in this piece alone, and the others' scores."""
        values, width = self.test.vectors @ piece["columns"], self.shared.shape[1]
        matrix, fits = self._residuals(piece, values[: self.test.sources])
        edges = np.cumsum([width, *map(len, fits)])

        def expanded(rows: Any) -> Floats:
            found = rows[:, :width].toarray() if sparse.issparse(rows) else rows[:, :width].copy()
            for fit, start, stop in zip(fits, edges, edges[1:], strict=False):
                found -= times(rows[:, start:stop], fit)
            return found

        forms: Any = 0.0
        found, count = {}, values.shape[1]
        for number, (factors, weight, spanning) in enumerate(parts):
            members, keys = cells(piece, factors, self.sizes) if factors else (np.arange(count),) * 2
            sums = [by_rows(members[None], own[None], len(keys)).T.tocsr() @ matrix for own in values[1:]]
            shared = np.isin(keys, spanning)
            found[number] = Keyed(keys[shared], np.stack([expanded(each[shared]) for each in sums], axis=1))
            sums = [each[~shared] for each in sums] if shared.any() else sums
            if _FEW_ROWS * (local := sums[0].shape[0]) > count:
                pairs = combinations_with_replacement(sums, 2)
                forms += weight * np.array([expanded(expanded((a.T @ b).tocsr()).T).T for a, b in pairs])
                continue
            step = _MOST_DENSE_ENTRIES // (width * len(sums)) + 1
            for start in range(0, max(local, 1), step):
                forms += weight * _crossed([expanded(each[start : start + step]) for each in sums])
        return {"forms": forms} | found
