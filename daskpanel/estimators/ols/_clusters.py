"""Statistics by cluster, on which the jackknife and the bootstraps work."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.estimators._linear import Floats, mirrored
from daskpanel.estimators.ols._fit import Fit
from daskpanel.estimators.ols._groups import BlockGroups, Dimension, Keyed, Keys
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
    """The products of (unit, column, period) columns, one pair at a time in the order of an upper triangle."""
    return (columns[:, a] * columns[:, b] for a, b in zip(*np.triu_indices(columns.shape[1]), strict=True))


def unpacked(triangles: Floats, size: int) -> Floats:
    """Symmetric matrices from upper triangles on the last axis."""
    upper = np.zeros((*triangles.shape[:-1], size, size))
    upper[..., *np.triu_indices(size)] = triangles
    return mirrored(upper)


def basis_sums(rows: Rows, groups: BlockGroups, column: Floats, size: int, positions: Keys) -> Floats:
    """By (unit, basis vector, cluster): the product of the vector with `column`, kept in that cluster alone.

    `positions` places the block's groups among `size` clusters.
    """
    units = len(column)
    cells = np.nonzero(rows.usable)[0] * size + positions[groups.members]
    sums = [
        np.bincount(cells, (vector * column)[rows.usable], units * size)
        for vector in rows.basis.swapaxes(0, 1)
    ]
    return np.array(sums, dtype=float).reshape(-1, units, size).swapaxes(0, 1)


def _step(solution: Solution, by: Dimension, periods: bool, nested: bool, block: Block) -> dict[str, Keyed]:
    rows = Rows(solution.problem, block)
    columns, groups = rows.with_residuals(solution.slopes), rows.groups((by,))
    found = {"products": groups.sums(pair_products(columns))}
    if periods:
        count = len(groups.keys)
        cells = groups.members * rows.periods + np.nonzero(rows.usable)[1]
        sums = np.empty((count, columns.shape[1], rows.periods))
        for j, column in enumerate(columns.swapaxes(0, 1)):
            sums[:, j] = np.bincount(cells, (rows.roots * column)[rows.usable], count * rows.periods).reshape(
                count, rows.periods
            )
            if (
                solution.problem.own_terms and not nested and count
            ):  # a whole unit's residuals are orthogonal to its basis
                overlaps = basis_sums(rows, groups, column, count, np.arange(count)).reshape(-1, count)
                sums[:, j] -= overlaps.T @ (rows.basis * rows.roots[:, None]).reshape(-1, rows.periods)
        found["periods"] = Keyed(groups.keys, sums)
    return found
