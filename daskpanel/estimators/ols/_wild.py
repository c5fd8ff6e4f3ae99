"""The wild cluster bootstrap, without refits.

For a coefficient, let a be the rows' weights in its estimate, and e the residuals. Under a null that lies d
below the estimate, the restricted residuals are e + d a / a'a. A replicate multiplies each cluster's by its
weight v. Its estimate less the null is then linear in v, and its variance is quadratic, and both are
polynomials in d:

    t(d) = (n0 + d n1) / sqrt(q00 + 2 d q01 + d^2 q11).

So five numbers per replicate give the test of every null, and the interval that inverts it.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from daskpanel._errors import PanelError
from daskpanel._public._limits import MOST_CLUSTER_SUMS, MOST_DENSE_CLUSTERS
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.ols._clusters import ClusterSums, basis_by_period, basis_sums
from daskpanel.estimators.ols._fit import Fit
from daskpanel.estimators.ols._groups import Dimension, Grouping, Keyed, Keys, is_local, is_rows, names
from daskpanel.estimators.ols._rows import Rows
from daskpanel.estimators.ols._solve import Solution

_SOURCE_PAIRS = ((0, 0), (0, 1), (1, 1))


@dataclass(frozen=True)
class Effects:
    """What one coefficient's replicates need. The two sources of residuals are e and a / a'a.

    `numerators[source, cluster]` is a'(source) within the cluster, and `shared[source]` holds, by cluster,
    the change in the regressors' slopes and then in the period effects.
    """

    direction: Floats  # a, as a combination of the regressors
    length: float  # a'a
    numerators: Floats
    shared: Floats
    exposure: Floats  # a'(regressors, then period dummies), within each cluster

    @classmethod
    def of(cls, solution: Solution, sums: ClusterSums, term: int) -> "Effects":
        direction, k = solution.bread[term], solution.problem.k
        length = float(direction @ solution.products[:k, :k] @ direction)
        sources = np.array([np.eye(k + 1)[k], np.append(direction, 0) / length])
        scores = sums.products[:, :k] @ sources.T  # (cluster, regressor, source)
        shared, exposure = solution.inverse.matrix[0] @ scores.T, scores[:, :, 1] * length
        if sums.by_period is not None and solution.system is not None:
            equations = sources @ sums.by_period  # (cluster, source, period)
            shared = np.concatenate(
                [shared, [solution.system.solve(equations[:, s].T) for s in range(2)]], axis=1
            )
            exposure = np.hstack([exposure, equations[:, 1] * length])
        return cls(direction, length, direction @ scores.T, shared, exposure)


class LowRank:
    """One-way errors on the clusters that are drawn, which nest the units' terms.

    A cluster's score is numerator * v - exposure @ (shared @ v). Its sums of squares are expanded, so that a
    replicate costs one thin matrix product, and no scores are formed.
    """

    def __init__(self, effects: Effects, weight: float) -> None:
        own, exposure = effects.numerators, effects.exposure
        self._linear = np.vstack([own, *effects.shared, *(own[:, None] * exposure.T)])
        self._squares = np.array([own[s] * own[r] for s, r in _SOURCE_PAIRS])
        self._exposures, self._weight = exposure.T @ exposure, weight

    def __call__(self, v: Floats) -> Floats:
        sums = self._linear @ v
        shared, crossed = sums[2:].reshape(2, 2, -1, v.shape[1])
        through = self._exposures @ shared - crossed
        rest = [(shared[s] * through[r] - crossed[s] * shared[r]).sum(axis=0) for s, r in _SOURCE_PAIRS]
        return np.vstack([sums[:2], self._weight * (self._squares @ np.square(v) + rest)])


@dataclass(frozen=True)
class Dense:
    """Any other case: the variance's three quadratic forms, as (cluster, cluster) matrices."""

    numerators: Floats
    forms: Floats

    def __call__(self, v: Floats) -> Floats:
        return np.vstack([self.numerators @ v, np.einsum("fgb,gb->fb", self.forms @ v, v)])


def wild_forms(fit: Fit, by: Dimension, sums: ClusterSums, terms: list[int]) -> list[LowRank | Dense]:
    """For each term, the function from (cluster, replicate) weights to (n0, n1, q00, q01, q11)."""
    solution, weights = fit.solution, fit.term_weights()[0]
    effects = [Effects.of(solution, sums, term) for term in terms]
    if [names(grouping) for grouping in fit.groupings] == [(by.name,)] and (
        not solution.problem.own_terms or fit.nests_units(by.name)
    ):
        return [LowRank(each, weights[0]) for each in effects]
    count = len(sums.keys)
    spanning = [
        groups
        for grouping, groups in zip(fit.groupings, fit.scores.counts, strict=True)
        if not is_local(grouping)
    ]
    if count > MOST_DENSE_CLUSTERS or 2 * count * max(spanning, default=0) > MOST_CLUSTER_SUMS:
        raise PanelError(
            f"drawing weights for {count:,} clusters of {by.name!r} with these errors would take too much "
            "memory; "
            "draw them by a coarser dimension, or cluster on that one alone"
        )
    forms = []
    for each in effects:
        step = partial(_score_products, solution, by, sums.keys, fit.groupings, each)
        found = reduce_blocks("bootstrap-forms", fit.blocks, step).values()
        form: Any = sum(
            w * (part.values.T @ part.values if isinstance(part, Keyed) else part)
            for w, part in zip(weights, found, strict=True)
        )
        forms.append(
            Dense(
                each.numerators, np.array([form[:count, :count], form[:count, count:], form[count:, count:]])
            )
        )
    return list(forms)


def _score_products(
    solution: Solution, by: Dimension, keys: Keys, groupings: list[Grouping], effects: Effects, block: Block
) -> dict[int, Any]:
    """Each grouping's scores as linear forms in (source, cluster) weights; their cross-products if they are local.

    A replicate's residuals are (common @ mixing - own @ own_mixing) @ weights: the drawn residuals less the
    fit of the shared coefficients, less that of each unit's own.
    """
    rows = Rows(solution.problem, block)
    columns, cells = rows.with_residuals(solution.slopes), rows.cells
    a = effects.direction @ columns[:-1]
    sources, groups, count = (columns[-1], a / effects.length), rows.groups((by,)), len(keys)
    k, terms = solution.problem.k, solution.problem.own_terms
    clusters = np.searchsorted(keys, groups.keys)[groups.members]

    entries = [(clusters + s * count, source) for s, source in enumerate(sources)]
    entries += [(np.full(len(cells), 2 * count + j), columns[j]) for j in range(k)]
    entries += [(2 * count + k + cells.time, rows.roots)] * solution.problem.time_effects
    shared = np.hstack(list(effects.shared))
    common, mixing = (
        _sparse_rows(entries, len(cells), 2 * count + len(shared)),
        np.vstack([np.eye(2 * count), -shared]),
    )
    own = _sparse_rows(
        [(cells.unit * terms + j, rows.basis[j]) for j in range(terms)], len(cells), cells.shape[0] * terms
    )
    own_mixing = np.hstack([basis_sums(rows, clusters, source, count).toarray() for source in sources])
    if solution.problem.time_effects:
        own_mixing -= basis_by_period(rows) @ shared[k:]

    found = {}
    for number, grouping in enumerate(groupings):
        if is_rows(grouping):
            weighted, weighted_own = sparse.diags_array(a**2) @ common, sparse.diags_array(a**2) @ own
            between = mixing.T @ ((weighted.T @ own).toarray() @ own_mixing)
            within = own_mixing.T @ ((weighted_own.T @ own) @ own_mixing)
            found[number] = (
                mixing.T @ ((weighted.T @ common).toarray() @ mixing) - between - between.T + within
            )
            continue
        members = rows.groups(grouping)
        adding = sparse.csr_array((a, (members.members, np.arange(len(a)))), (len(members.keys), len(a)))
        through_own = adding @ own
        through_own = through_own if is_local(grouping) else through_own.toarray()
        scores = (adding @ common).toarray() @ mixing - through_own @ own_mixing
        found[number] = scores.T @ scores if is_local(grouping) else Keyed(members.keys, scores)
    return found


def _sparse_rows(entries: list[tuple[Keys, Floats]], rows: int, width: int) -> Any:
    """A matrix with one entry in each row for each (columns, values) pair."""
    if not entries:
        return sparse.csr_array((rows, width))
    columns, values = (np.column_stack(part).ravel() for part in zip(*entries, strict=True))
    return sparse.csr_array((values, columns, np.arange(rows + 1) * len(entries)), (rows, width))
