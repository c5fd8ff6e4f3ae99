"""The pairs cluster bootstrap: clusters are redrawn whole, and each copy is a cluster of its own.

The variables are an orthonormal basis of the regressors, and then the residual. A replicate's cross-products are
the clusters' times how often each was drawn. A group's score is linear in its cross-products, so sums of squared
scores come from their products, again summed with those counts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import numpy as np

from daskpanel._errors import PanelError
from daskpanel._public._limits import MOST_CLUSTER_SUMS
from daskpanel.engine._pieces import Piece
from daskpanel.estimators._linear import Floats, unpacked
from daskpanel.estimators.effects._levels import Factor, combinations
from daskpanel.estimators.effects._within import Within
from daskpanel.estimators.feols._algebra import Part
from daskpanel.estimators.resampling._sums import (
    Keyed,
    cell_products,
    cells,
    cluster_products,
    inverted,
    pair_products,
    summed,
    sums_by,
)


def _is_inner(part: Part, by: Factor) -> bool:
    """Whether each copy of a cluster has its own groups."""
    return not part.factors or by in part.factors


@dataclass(frozen=True)
class Pairs:
    """For each part of the covariance, by cluster: the products of its groups' packed cross-products, if they
    lie within clusters (`inner`); else each group's packed cross-products themselves."""

    contrasts: Floats
    products: Floats
    weights: list[float]
    inner: list[bool]
    tables: list[Floats]

    def __call__(self, counts: Floats) -> Floats:
        """By (replicate, 2, contrast): the change in each, and its variance."""
        products, k = np.tensordot(counts.T, self.products, 1), self.contrasts.shape[1]
        inverses, lost = inverted(products[:, :k, :k], self.contrasts)
        changes, bread = np.einsum("bij,bj->bi", inverses, products[:, :k, k]), self.contrasts @ inverses
        # A group's score is bread @ (its cross-products) @ (-changes, 1): linear in their triangle.
        outer = (
            np.pad(bread, [(0, 0), (0, 0), (0, 1)])[..., None]
            * np.column_stack([-changes, np.ones(len(changes))])[:, None, None]
        )
        first, second = np.triu_indices(k + 1)
        forms = outer[..., first, second] + (first != second) * outer[..., second, first]
        variances = np.zeros(lost.shape)
        for weight, inner, table in zip(self.weights, self.inner, self.tables, strict=True):
            through = forms @ np.tensordot(counts.T, table, 1).swapaxes(1, 2)
            variances += weight * (through * (forms if inner else through)).sum(axis=2)
        return np.where(lost[:, None], np.nan, np.stack([changes @ self.contrasts.T, variances], axis=1))


def pairs_from_sums(
    within: Within, rows: int, by: Factor, parts: Sequence[Part], variables: Floats, contrasts: Floats
) -> Pairs:
    """For clusters that nest all effects."""
    sizes, size = within.layout.sizes, len(variables) * (len(variables) + 1) // 2
    inner, tables = [_is_inner(part, by) for part in parts], []
    entries = sum(size * (size if inside else part.count) for inside, part in zip(inner, parts, strict=True))
    grid = math.prod(sizes[each] for each in {by, *parts[-1].factors})
    if sizes[by] * entries > MOST_CLUSTER_SUMS or grid >= 2**63:
        raise PanelError(
            "the pairs bootstrap would take too much memory with these clusters and regressors; use the wild one"
        )
    for part, inside in zip(parts, inner, strict=True):
        if inside and part.count == rows:
            found = summed(within.pieces, "cluster-sums", partial(_row_products, by, sizes, variables))
            tables.append(unpacked(found.values, size))
            continue
        others = [each for each in part.factors if each != by]
        found = cell_products(within, [by, *others], variables)
        cluster, group = np.divmod(found.keys, math.prod(sizes[each] for each in others))
        if inside:
            squares = sums_by(cluster, np.arange(sizes[by]), pair_products(found.values.T))
            tables.append(unpacked(squares.values, size))
        else:
            tables.append(np.zeros((sizes[by], part.count, size)))
            tables[-1][cluster, np.unique(group, return_inverse=True)[1]] = found.values
    weights = [part.weight for part in parts]
    return Pairs(contrasts, cluster_products(within, by, variables), weights, inner, tables)


def _row_products(by: Factor, sizes: dict[Factor, int], variables: Floats, piece: Piece) -> Keyed:
    products = np.array(list(pair_products(variables @ piece["columns"])))
    return sums_by(*cells(piece, [by], sizes), pair_products(products))


def of_refit(
    by: Factor, parts: Sequence[Part], contrasts: Floats, products: Floats, refit: Within, counts: Floats
) -> Floats:
    """What `Pairs` gives, for one refit."""
    (inverse,), (lost,) = inverted(products[None, :-1, :-1], contrasts)
    changes, factors = inverse @ products[:-1, -1], list({by, *parts[-1].factors})
    found = refit.pieces.each("gather", itemgetter("columns", *(("level", each) for each in factors)))
    columns, *codes = (np.concatenate(each, axis=-1) for each in zip(*found, strict=True))
    levels = dict(zip(factors, codes, strict=True))
    scores = contrasts @ inverse @ columns[:-1] * (columns[-1] - changes @ columns[:-1])
    # Each of a cluster's m copies has 1/m of its weighted score.
    apart, variances = scores / np.sqrt(np.maximum(counts, 1))[levels[by]], np.zeros(len(contrasts))
    for part in parts:
        sums = apart if _is_inner(part, by) else scores
        if part.count < len(levels[by]):
            sizes = [refit.layout.sizes[each] for each in part.factors]
            members = combinations([levels[each] for each in part.factors], sizes)[0]
            sums = np.array([np.bincount(members, each) for each in sums])
        variances += part.weight * np.square(sums).sum(axis=1)
    return np.where(lost, np.nan, [contrasts @ changes, variances])
