"""The cluster jackknife (CRV3): how the coefficients move when each cluster is left out."""

from functools import partial

import numpy as np
from scipy import linalg

from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.estimators._linear import Floats, invert
from daskpanel.estimators.ols._clusters import cluster_sums
from daskpanel.estimators.ols._fit import Fit
from daskpanel.estimators.ols._refits import refits
from daskpanel.estimators.ols._rows import Rows
from daskpanel.estimators.ols._solve import Solution
from daskpanel.kernels._moments import RANK_TOLERANCE

_SINGULAR = 1e-9


def jackknife_changes(fit: Fit) -> Floats:
    """By (cluster, term). NaN where a coefficient is not identified without that cluster."""
    solution, by = fit.solution, fit.groupings[0][0]
    if by.name == "unit" and solution.system is not None:
        inverse = solution.system.solve(np.eye(solution.system.periods))
        return np.concatenate(
            reduce_blocks("jackknife", fit.blocks, partial(_without_each_unit, solution, inverse))
        )
    sums = cluster_sums(fit, by)
    if not fit.nests_all_effects(by.name):
        count = len(sums.keys)
        return refits(fit, by, sums.keys, partial(_all_but_one, count), count)[:, 0] - solution.estimates
    kept = solution.inverse.kept[0]
    rest = (solution.products - sums.products)[:, :-1, :-1] * kept * kept[:, None]
    inverses = invert(
        rest, np.broadcast_to(RANK_TOLERANCE * solution.products.diagonal()[:-1], rest.shape[:2])
    )
    changes = -np.einsum("gab,gb->ga", inverses.matrix, sums.products[:, :-1, -1]) @ solution.reported.T
    lost = kept & ~solution.identified_in(inverses, rest, kept & ~inverses.kept)
    return np.where(lost, np.nan, changes)


def _all_but_one(count: int, batch: range) -> Floats:
    return 1.0 * (np.arange(count)[:, None] != np.array(batch))


def _without_each_unit(solution: Solution, period_inverse: Floats, block: Block) -> list[Floats]:
    """Leaving out rows g changes the slopes by -(X'X)^-1 X_g'(I - H_gg)^-1 e_g, with H the whole hat matrix.

    The unit's own terms go with it. Its residuals and regressors are orthogonal to them, so they drop out of
    H.
    """
    rows = Rows(solution.problem, block)
    columns, inverse = rows.with_residuals(solution.slopes), solution.inverse.matrix[0]
    changes = []
    for i in np.flatnonzero(rows.cells.by_unit):
        own = slice(*rows.cells.bounds[i : i + 2])
        at, x, basis, roots = rows.cells.time[own], columns[:-1, own], rows.basis[:, own], rows.roots[own]
        periods = period_inverse[np.ix_(at, at)] * roots * roots[:, None]
        periods -= basis.T @ (basis @ periods)
        periods -= (periods @ basis.T) @ basis
        spare = np.eye(len(at)) - periods - x.T @ inverse @ x
        factor, order, rank, _ = linalg.lapack.dpstrf(spare, tol=_SINGULAR)
        chosen = order[:rank] - 1
        solved = linalg.cho_solve(
            (factor[:rank, :rank], False),
            np.column_stack([columns[-1, own], spare])[chosen]
            if rank < len(at)
            else columns[-1, own][chosen, None],
        )
        influence = inverse @ x
        change = -influence[:, chosen] @ solved[:, 0]
        if rank < len(at):  # some combination of parameters rests on this unit alone
            missed = influence - influence[:, chosen] @ solved[:, 1:]
            change[np.linalg.norm(missed, axis=1) > 1e-6 * np.sqrt(inverse.diagonal())] = np.nan
        changes.append(change)
    return [np.reshape(changes, (-1, solution.problem.k))]
