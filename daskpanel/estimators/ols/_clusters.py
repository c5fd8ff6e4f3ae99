"""Statistics by cluster, on which the jackknife and the bootstraps work."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.estimators._linear import Floats, unpacked
from daskpanel.estimators.ols._fit import Fit
from daskpanel.estimators.ols._groups import Dimension, Keyed, Keys
from daskpanel.estimators.ols._rows import Rows
from daskpanel.estimators.ols._solve import Solution


@dataclass(frozen=True)
class ClusterSums:
    """`products[cluster]` are the cross-products of the regressors and then the residual.

    `by_period[cluster, column]` is what that column, kept in this cluster alone, adds to the period
    equations.
    """

    keys: Keys
    products: Floats
    by_period: Floats | None


def cluster_sums(fit: Fit, by: Dimension, *, periods: bool = False) -> ClusterSums:
    step = partial(_step, fit.solution, by, periods, fit.nests_units(by.name))
    found = reduce_blocks("cluster-sums", fit.blocks, step)
    size = fit.solution.problem.k + 1
    return ClusterSums(
        found["products"].keys,
        unpacked(found["products"].values, size),
        found["periods"].values if periods else None,
    )


def pair_products(columns: Floats) -> Any:
    """The products of (column, row) columns, one pair at a time in the order of an upper triangle."""
    return (columns[a] * columns[b] for a, b in zip(*np.triu_indices(len(columns)), strict=True))


def basis_sums(rows: Rows, clusters: Keys, column: Floats, size: int) -> Any:
    """By (unit's own term, cluster): the product of the basis vector with `column`, kept in that cluster alone."""
    return rows.own_matrix(rows.basis * column, clusters, size)


def basis_by_period(rows: Rows) -> Any:
    """The weighted basis, by (unit's own term, period)."""
    return rows.own_matrix(rows.weighted(rows.basis), rows.cells.time, rows.periods)


def _step(solution: Solution, by: Dimension, periods: bool, nested: bool, block: Block) -> dict[str, Keyed]:
    rows = Rows(solution.problem, block)
    columns, groups = rows.with_residuals(solution.slopes), rows.groups((by,))
    found = {"products": groups.sums(pair_products(columns))}
    if periods:
        count = len(groups.keys)
        cells = groups.members * rows.periods + rows.cells.time
        sums = np.empty((count, len(columns), rows.periods))
        # A whole unit's residuals are orthogonal to its basis.
        basis = basis_by_period(rows) if solution.problem.own_terms and not nested and count else None
        for j, column in enumerate(columns):
            sums[:, j] = np.bincount(cells, rows.weighted(column), count * rows.periods).reshape(
                count, rows.periods
            )
            if basis is not None:
                sums[:, j] -= (basis_sums(rows, groups.members, column, count).T @ basis).toarray()
        found["periods"] = Keyed(groups.keys, sums)
    return found
