"""The wild cluster bootstrap, without refits.

A replicate multiplies each cluster's residuals by its weight v. Its estimates less their nulls are then linear
in v, and their covariance is quadratic. A *channel* is one contrast of the coefficients under one source of
residuals. A *form* takes (cluster, replicate) weights to each channel's estimate, and then to the covariance of
each pair of channels, in the order of an upper triangle.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from daskpanel._public._limits import MOST_CLUSTER_SUMS
from daskpanel.engine._pieces import Piece
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.effects._again import with_columns
from daskpanel.estimators.effects._inverse import EffectsInverse, Partition
from daskpanel.estimators.effects._levels import Factor
from daskpanel.estimators.effects._matrices import by_rows, leading_matrix, others_matrix
from daskpanel.estimators.effects._scores import Equation, Scores
from daskpanel.estimators.effects._within import Within
from daskpanel.estimators.feols._algebra import Part
from daskpanel.estimators.resampling._forms import (
    Dense,
    LowRank,
    Test,
    quadratic_forms,
    spanning_cells,
    times,
)
from daskpanel.estimators.resampling._sums import Keyed, cells, nests_all, summed, sums_by

_MOST_DENSE_CLUSTERS = 3_500
_SOLVE_ROW = 300  # about the multiplications that one solve costs for each row
_PASS_ENTRIES = 20_000_000


@dataclass(frozen=True)
class Wild:
    """`hat` @ columns is an orthonormal basis of the regressors, and `parts` are those of the covariance."""

    within: Within
    rows: int
    by: Factor
    hat: Floats
    parts: Sequence[Part]

    @property
    def _clusters(self) -> int:
        return self.within.layout.sizes[self.by]

    @cached_property
    def _size(self) -> int:
        """How many of the other effects a replicate can move."""
        return 0 if nests_all(self.within, self.by) else int(self.within.layout.offsets[-1])

    @cached_property
    def _leading_size(self) -> int:
        leading = self.within.layout.leading
        if leading is None or self.within.ranks.is_nested(leading, self.by):
            return 0
        return len(leading.terms) * self.within.layout.sizes[leading.factor]

    @cached_property
    def _inverse(self) -> EffectsInverse | None:
        """None if a solve for each cluster is cheaper."""
        partition = Partition.of(self.within)
        cheaper = (partition.sizes.astype(float) ** 3).sum() < _SOLVE_ROW * self.rows * self._clusters
        return EffectsInverse.of(self.within, partition) if partition.affordable and cheaper else None

    @cached_property
    def _spanning(self) -> list[Any]:
        return [spanning_cells(self.within, self.rows, part) for part in self.parts]

    def form(self, test: Test) -> LowRank | Dense | None:
        """None if no form fits in memory."""
        count, width = self._clusters, len(self.hat) + self._size + self._leading_size
        channels, sizes = len(test.channels), self.within.layout.sizes
        few = count <= _MOST_DENSE_CLUSTERS
        if [part.factors for part in self.parts] == [(self.by,)] and not (few and width > count):
            entries = width * max(count, width) * (channels * len(test.contrasts) + test.sources)
            return self._low_rank(test) if entries <= 4 * MOST_CLUSTER_SUMS else None
        if not few or math.prod(sizes[each] for each in self.parts[-1].factors) >= 2**63:
            return None
        longest = max(self._size, len(test.pairs) * count // channels, sum(map(len, self._spanning)))
        if channels * count * longest > MOST_CLUSTER_SUMS:
            return None
        numerators, _, shared = self._by_cluster(test)
        absorbing = bool(self._size or self._leading_size)
        setting = self.by, self.hat, test, np.hstack(list(shared)), absorbing
        return Dense(
            numerators, quadratic_forms(self.within, self.rows, self.parts, self._spanning, *setting)
        )

    def _low_rank(self, test: Test) -> LowRank:
        numerators, exposures, shared = self._by_cluster(test)
        if self._leading_size:
            found = self.within.pieces.each(
                "cluster-sums", partial(_leading_sums, self.by, self._clusters, test.vectors)
            )
            sums = np.array([sparse.hstack(each).toarray() for each in zip(*found, strict=True)])
            exposures = np.concatenate([exposures, sums[1:]], axis=2)
            shared = np.concatenate([shared, sums[: test.sources].swapaxes(1, 2)], axis=1)
        return LowRank(test, numerators, exposures, shared, self.parts[0].weight)

    def _by_cluster(self, test: Test) -> tuple[Floats, Floats, Floats]:
        """What a cluster's weight does, for the regressors and then the other effects.

        It moves each (channel, cluster) estimate, and the (source, coefficient, cluster) coefficients. Those move the
        clusters' scores by their (contrast, cluster, coefficient) exposures.
        """
        step = partial(
            _sums, self.by, self.within.layout.sizes, test.vectors, self._size, bool(self._leading_size)
        )
        found = summed(self.within.pieces, "cluster-sums", step)
        products = found["columns"].values.reshape(self._clusters, len(test.vectors), -1).swapaxes(0, 1)
        numerators = np.array([products[source] @ test.vectors[1 + j] for j, source in test.channels])
        exposures = products @ self.hat.T
        shared = exposures[: test.sources]
        if self._size:
            sums = found["effects"].values.swapaxes(0, 1)
            solved = [self._solve(sums[s], products[s] @ test.vectors[s]) for s in range(test.sources)]
            shared, exposures = (
                np.concatenate([shared, solved], axis=2),
                np.concatenate([exposures, sums], axis=2),
            )
        return numerators, exposures[1:], shared.swapaxes(1, 2)

    def _solve(self, sums: Floats, squares: Floats) -> Floats:
        assert self.within.system is not None
        return self._inverse.solve(sums) if self._inverse else self.within.system.solve(sums, np.abs(squares))

    def by_passes(self, test: Test, weights: Floats) -> Floats:
        """What a form would give, by removing the effects from each replicate's residuals."""
        k, reps = len(self.hat), weights.shape[1]
        within, products = with_columns(
            self.within, partial(_drawn, self.by, self.hat, test.vectors[: test.sources], weights)
        )
        influence, moved = np.pad(test.contrasts, [(0, 0), (0, test.sources * reps)]), products[:k, k:]
        residuals = np.hstack([-moved.T, np.eye(len(moved.T))]).reshape(test.sources, reps, -1)
        scores = Scores(
            within, [Equation(influence[j : j + 1], own) for j, s in test.channels for own in residuals[s]]
        )
        meats = scores.products([() if part.count == self.rows else part.factors for part in self.parts])
        covariance = sum(part.weight * meat for part, (meat, _) in zip(self.parts, meats, strict=True))
        covariance = np.reshape(covariance, (len(test.channels), reps) * 2).diagonal(axis1=1, axis2=3)
        numerators = (test.contrasts @ moved).reshape(-1, reps)
        return np.vstack([numerators, covariance[np.triu_indices(len(test.channels))]])

    def pass_size(self, test: Test) -> int:
        return int(np.clip(_PASS_ENTRIES // self.rows, 4, 64)) // len(test.channels) or 1


def _drawn(by: Factor, hat: Floats, sources: Floats, weights: Floats, piece: Piece) -> Floats:
    drawn = np.ascontiguousarray(weights.T).take(piece["level", by], axis=1)
    return np.vstack([hat @ piece["columns"], *(drawn * each for each in sources @ piece["columns"])])


def _sums(
    by: Factor, sizes: dict[Factor, int], vectors: Floats, size: int, crossing: bool, piece: Piece
) -> dict[str, Keyed]:
    """Each vector, kept in one cluster alone, times the columns and times the other effects net of the leading one."""
    columns, (members, keys) = piece["columns"], cells(piece, [by], sizes)
    values = vectors @ columns
    found = {"columns": sums_by(members, keys, (each * column for each in values for column in columns))}
    if size:
        others, sums = others_matrix(piece, size), np.empty((len(keys), len(vectors), size))
        leading = leading_matrix(piece) if crossing else None
        overlaps = leading.T @ others if leading is not None else None
        for j, own in enumerate(values):
            kept = by_rows(members[None], own[None], len(keys)).T.tocsr()
            sums[:, j] = (kept @ others).toarray() - (times(kept @ leading, overlaps) if crossing else 0)
        found["effects"] = Keyed(keys, sums)
    return found


def _leading_sums(by: Factor, count: int, vectors: Floats, piece: Piece) -> list[Any]:
    leading = leading_matrix(piece)
    return [
        by_rows(piece["level", by][None], own[None], count).T @ leading for own in vectors @ piece["columns"]
    ]
