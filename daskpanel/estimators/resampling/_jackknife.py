"""The cluster jackknife (CRV3): how estimates move when each cluster is left out.

With Z the variables net of the effects, and H the effects' hat matrix, leaving out the rows g takes
Z_g' (I - H_gg)^-1 Z_g from the cross-products. Where the clusters nest the effects, H drops out.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy

from daskpanel.engine._cells import running
from daskpanel.engine._pieces import Piece
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.effects._inverse import EffectsInverse, Partition, pivoted_factor
from daskpanel.estimators.effects._layout import sources_of, split_by
from daskpanel.estimators.effects._levels import Codes, Factor
from daskpanel.estimators.effects._matrices import by_rows, leading_basis, other_terms
from daskpanel.estimators.effects._within import Within
from daskpanel.estimators.feols._algebra import Block
from daskpanel.estimators.resampling._refits import refits
from daskpanel.estimators.resampling._sums import cluster_products, inverted, nests_all

_MOST_ROWS = 5_000  # in a cluster whose part of the hat matrix is formed
# Rough costs, in multiplications: of a refit for each row and in all, and of an entry of the hat matrix.
_REFIT_ROW, _REFIT, _ENTRY = 2_000, 3e7, 200


@dataclass(frozen=True)
class _Changes:
    """A block's changes, from its variables' cross-products: any instruments', the regressors', the residuals'."""

    own: slice
    instruments: int
    contrasts: Floats
    owners: Any

    def __call__(self, products: Floats) -> Floats:
        products, z, k = products[:, self.own, self.own], self.instruments, self.contrasts.shape[1]
        if z:
            products = (
                products[:, z:, :z] @ inverted(products[:, :z, :z], np.empty((0, z)))[0] @ products[:, :z, z:]
            )
        inverses, lost = inverted(products[:, :k, :k], self.contrasts)
        changes = self.contrasts @ inverses @ products[:, :k, k:]
        return np.where(lost, np.nan, changes[:, np.arange(len(self.owners)), self.owners])


def jackknife_changes(within: Within, by: Factor, counts: Codes, blocks: Sequence[Block]) -> list[Floats]:
    """For each block, by (cluster, estimate); NaN where one is not identified. `counts` are the clusters' rows."""
    stacked, parts = np.empty((0, len(within.root))), []
    for block in blocks:
        fit = block.regression
        assert fit is not None
        own = slice(
            len(stacked), len(stacked := np.vstack([stacked, fit.instruments, fit.basis, block.residuals]))
        )
        parts.append(
            _Changes(own, len(fit.instruments), fit.coordinates(within, block.influence), block.owners)
        )
    of_products = partial(_all_changes, parts)
    whole = stacked @ within.root.T
    whole = whole @ whole.T
    if nests_all(within, by):
        found = of_products(whole - cluster_products(within, by, stacked))
    elif (found := _by_hat_matrix(within, by, counts, stacked, whole, of_products)) is None:  # type: ignore[assignment]
        statistic, repeats = partial(_of_refit, of_products), partial(_all_but_one, len(counts))
        found = refits(within, int(counts.sum()), by, stacked, repeats, len(counts), statistic)
    return np.split(found, np.cumsum([len(block.owners) for block in blocks])[:-1], axis=1)


def _all_changes(parts: list[_Changes], products: Floats) -> Floats:
    return np.hstack([part(products) for part in parts])


def _all_but_one(count: int, batch: range) -> Floats:
    return 1.0 * (np.arange(count)[:, None] != np.array(batch))


def _of_refit(of_products: Callable[[Floats], Floats], products: Floats, *_: Any) -> Floats:
    return of_products(products[None])[0]


def _by_hat_matrix(
    within: Within,
    by: Factor,
    counts: Codes,
    variables: Floats,
    whole: Floats,
    of_products: Callable[[Floats], Floats],
) -> Floats | None:
    """None if refits are cheaper, or if the leading effect and the others both cut across the clusters."""
    leading, rows = within.layout.leading, counts.astype(float)
    work = (rows**3 / 3 + _ENTRY * rows**2).sum()
    partition = None
    if within.layout.others:
        if leading and not within.ranks.is_nested(leading, by):
            return None
        partition = Partition.of(within)
        work += (partition.sizes.astype(float) ** 3).sum() if partition.affordable else np.inf
    if counts.max() > _MOST_ROWS or work > len(rows) * (_REFIT_ROW * rows.sum() + _REFIT):
        return None
    inverse = EffectsInverse.of(within, partition) if partition else None
    pieces, held = within.pieces.advance(
        "jackknife", partial(_rows, by, leading.factor if leading else None, variables)
    )
    marks = running(counts)[:-1].searchsorted(np.linspace(0, rows.sum(), len(pieces), endpoint=False))
    edges = np.unique(np.append(marks, len(counts)))
    sources = sources_of(dict(enumerate(held)), edges)
    step = partial(_without_each, inverse, whole, of_products)
    return np.concatenate(pieces.regroup("jackknife", partial(split_by, "cluster", edges), sources, step)[1])


def _rows(
    by: Factor, leading: Factor | None, variables: Floats, piece: Piece
) -> tuple[Piece, tuple[int, int]]:
    clusters, (codes, factors) = piece["level", by], other_terms(piece)
    rows = {"cluster": clusters, "group": piece["level", leading or by], "basis": leading_basis(piece)}
    rows |= {"codes": codes, "factors": factors, "values": variables @ piece["columns"]}
    return rows, (int(clusters.min()), int(clusters.max()))


def _without_each(
    inverse: EffectsInverse | None, whole: Floats, of_products: Callable[[Floats], Floats], *parts: Piece
) -> tuple[Piece, Floats]:
    rows = {key: np.concatenate([part[key] for part in parts], axis=-1) for key in parts[0]}
    order, found = np.argsort(rows["cluster"], kind="stable"), []
    for own in np.split(order, np.flatnonzero(np.diff(rows["cluster"][order])) + 1):
        distinct, groups = np.unique(rows["group"][own], return_inverse=True)
        basis = rows["basis"][:, own]
        if inverse is None:
            hat = basis.T @ basis * (groups[:, None] == groups)
        else:  # the leading effect goes with the cluster, and the variables are orthogonal to it
            if len(distinct) > 1:
                places = groups * len(basis) + np.arange(len(basis))[:, None]
                basis = by_rows(places, basis, len(distinct) * len(basis)).T
            hat = inverse.among(rows["codes"][:, own], rows["factors"][:, own])
            hat -= basis.T @ (basis @ hat)
            hat -= (basis.T @ (basis @ hat.T)).T
        chosen, factor = pivoted_factor(np.eye(len(own)) - hat)
        taken = scipy.linalg.solve_triangular(
            factor, rows["values"][:, own[chosen]].T, "T", check_finite=False
        )
        found.append(whole - taken.T @ taken)
    return {}, of_products(np.array(found))
