"""The pairs cluster bootstrap: clusters are redrawn whole, and each copy is a cluster of its own.

A replicate's cross-products are the clusters' times how often each was drawn. A group's score is linear in
its cross-products, so sums of squared scores come from their products, again summed with those counts.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskpanel._errors import PanelError
from daskpanel._public._limits import MOST_CLUSTER_SUMS
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.estimators._linear import Floats, invert, unpacked
from daskpanel.estimators.ols._clusters import ClusterSums, pair_products
from daskpanel.estimators.ols._fit import Fit
from daskpanel.estimators.ols._groups import Dimension, Grouping, Keyed, is_rows, names
from daskpanel.estimators.ols._rows import Rows
from daskpanel.estimators.ols._solve import Solution
from daskpanel.kernels._moments import RANK_TOLERANCE


@dataclass(frozen=True)
class Pairs:
    """For each term of the covariance, by cluster: the products of its groups' packed cross-products, if they
    lie within clusters (`inner`); else each group's packed cross-products themselves."""

    solution: Solution
    products: Floats
    weights: list[float]
    inner: list[bool]
    tables: list[Floats]

    def __call__(self, counts: Floats) -> Floats:
        """By (replicate, 2, term): the change in each coefficient, and its variance."""
        solution, k = self.solution, self.solution.problem.k
        kept = solution.inverse.kept[0]
        products = np.tensordot(counts.T, self.products, 1)
        floors = np.broadcast_to(RANK_TOLERANCE * solution.products.diagonal()[:k], (len(products), k))
        square = products[:, :k, :k] * kept * kept[:, None]
        inverse = invert(square, floors)
        changes, bread = (
            np.einsum("bij,bj->bi", inverse.matrix, products[:, :k, k]),
            solution.reported @ inverse.matrix,
        )
        # A group's score for a term is bread @ (its cross-products) @ (-changes, 1): linear in their
        # triangle.
        outer = (
            np.pad(bread, [(0, 0), (0, 0), (0, 1)])[..., None]
            * np.column_stack([-changes, np.ones(len(changes))])[:, None, None]
        )
        first, second = np.triu_indices(k + 1)
        forms = outer[..., first, second] + (first != second) * outer[..., second, first]
        variances = np.zeros(changes.shape)
        for weight, inner, table in zip(self.weights, self.inner, self.tables, strict=True):
            summed = np.tensordot(counts.T, table, 1)
            through = forms @ summed.swapaxes(1, 2)
            variances += weight * (through * (forms if inner else through)).sum(axis=2)
        found = np.stack([changes @ solution.reported.T, variances], axis=1)
        return np.where(solution.identified_in(inverse, square, kept & ~inverse.kept)[:, None], found, np.nan)


def pairs_from_sums(fit: Fit, by: Dimension, sums: ClusterSums) -> Pairs:
    """For clusters that nest all absorbed terms."""
    size = (fit.solution.problem.k + 1) * (fit.solution.problem.k + 2) // 2
    inner = [not grouping or by.name in names(grouping) for grouping in fit.groupings]
    entries = sum(
        size * (size if inside else count) for inside, count in zip(inner, fit.scores.counts, strict=True)
    )
    if len(sums.keys) * entries > MOST_CLUSTER_SUMS:
        raise PanelError(
            "the pairs bootstrap would take too much memory with these clusters and regressors; "
            "use the wild one"
        )
    tables = []
    for grouping, inside in zip(fit.groupings, inner, strict=True):
        others = tuple(dimension for dimension in grouping if dimension.name != by.name)
        found = reduce_blocks(
            "cluster-sums", fit.blocks, partial(_step, fit.solution, by, others, inside and is_rows(grouping))
        )
        if inside and is_rows(grouping):
            tables.append(unpacked(found.values, size))
            continue
        cluster, group = np.divmod(found.keys, int(np.prod([dimension.size for dimension in others])))
        cluster, group = np.searchsorted(sums.keys, cluster), np.unique(group, return_inverse=True)[1]
        if inside:
            squares = [
                np.bincount(cluster, product, len(sums.keys)) for product in pair_products(found.values.T)
            ]
            tables.append(unpacked(np.transpose(squares), size))
        else:
            tables.append(np.zeros((len(sums.keys), group.max() + 1, size)))
            tables[-1][cluster, group] = found.values
    return Pairs(fit.solution, sums.products, fit.term_weights()[0], inner, tables)


def _step(solution: Solution, by: Dimension, others: Grouping, by_row: bool, block: Block) -> Keyed:
    rows = Rows(solution.problem, block)
    products: Any = pair_products(rows.with_residuals(solution.slopes))
    if by_row:
        return rows.groups((by,)).sums(pair_products(np.array(list(products))))
    return rows.groups((by, *others)).sums(products)
