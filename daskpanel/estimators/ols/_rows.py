"""A block's rows, weighted and with the absorbed terms removed."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskpanel._errors import PanelError
from daskpanel.engine._blocks import Block
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.ols._groups import BlockGroups, Dimension, Grouping
from daskpanel.kernels._absorb import orthonormalise, remove_basis, weigh_column
from daskpanel.kernels._lanes import LANES
from daskpanel.terms._evaluate import Evaluator
from daskpanel.terms._language import Term
from daskpanel.terms._sample import audit_rows


@dataclass(frozen=True)
class Problem:
    """What a task needs to form its rows. The columns are any intercept, the regressors, and y.

    `offsets[column, period]` is taken from the columns first: a level that keeps their digits, and later
    their period effects. `repeats` multiplies the weight of each cluster of a dimension, for refits of
    resamples.
    """

    evaluator: Evaluator
    terms: dict[str, Term]
    y: str
    x: tuple[str, ...]
    factors: tuple[str, ...]
    weights: str | None
    unit_effects: bool
    time_effects: bool
    dead_periods: NDArray[np.bool_]
    offsets: Floats
    dimensions: dict[str, Dimension] = field(default_factory=dict)
    repeats: tuple[Dimension, Floats] | None = None

    @property
    def intercept(self) -> bool:
        return not (self.unit_effects or self.time_effects)

    @property
    def k(self) -> int:
        return len(self.x) + self.intercept

    @property
    def own_terms(self) -> int:
        """How many coefficients each unit has of its own."""
        return self.unit_effects + len(self.factors)


class Rows:
    """`roots` are the root weights, `basis` spans each unit's own terms, and `columns` are the residuals on it."""

    def __init__(self, problem: Problem, block: Block) -> None:
        self.problem, self.block, self.periods = problem, block, problem.evaluator.periods
        labels = dict.fromkeys([problem.y, *problem.x, *problem.factors, *filter(None, [problem.weights])])
        self.values = {label: problem.evaluator.full(problem.terms[label], block) for label in labels}
        self.usable, self.left_out = audit_rows(block, self.values)
        weights: Any = None if problem.weights is None else self.values[problem.weights]
        if weights is not None:
            if (self.usable & (weights < 0)).any():
                raise PanelError(f"the weights {problem.weights!r} are negative in some rows")
            self._drop(weights == 0, "the weight is zero")
        singleton = "it is alone in its unit or period, which is absorbed"
        self._drop(problem.dead_periods, singleton)
        if problem.unit_effects:
            self._drop(np.count_nonzero(self.usable, axis=1, keepdims=True) == 1, singleton)
        if problem.repeats is not None:
            repeats = problem.repeats[1][problem.repeats[0].codes(problem.evaluator, block)]
            weights = repeats if weights is None else repeats * weights
            self.usable &= repeats > 0
        self.roots = (
            self.usable.astype(float) if weights is None else np.sqrt(np.where(self.usable, weights, 0))
        )
        self.ranks = np.zeros(len(block.keys), np.int64)

    def _drop(self, cells: Any, reason: str) -> None:
        self.left_out.setdefault(reason, 0)
        if cells.any():
            self.left_out[reason] += int(np.count_nonzero(self.usable & cells))
            self.usable &= ~cells

    def _weighted(self, labels: list[str | None], offsets: Floats) -> Floats:
        out = np.empty((len(self.roots), len(labels), -(-self.periods // LANES) * LANES))
        for j, label in enumerate(labels):
            values = np.broadcast_to(1.0, self.roots.shape) if label is None else self.values[label]
            weigh_column(values, np.ascontiguousarray(offsets[j]), self.roots, j, out)
        return out

    @cached_property
    def _padded_basis(self) -> Floats:
        own: list[str | None] = [*[None] * self.problem.unit_effects, *self.problem.factors]
        basis = self._weighted(own, np.zeros((len(own), self.periods)))
        if own:
            orthonormalise(basis, self.ranks)
        return basis

    @property
    def basis(self) -> Floats:
        return self._padded_basis[..., : self.periods]

    @cached_property
    def _residualised(self) -> tuple[Floats, Floats]:
        problem = self.problem
        columns = self._weighted([*[None] * problem.intercept, *problem.x, problem.y], problem.offsets)
        before = np.einsum("ict,ict->c", columns, columns)
        if problem.own_terms:
            remove_basis(self._padded_basis, columns)
        return columns[..., : self.periods], before

    @property
    def columns(self) -> Floats:
        return self._residualised[0]

    @property
    def squares_before(self) -> Floats:
        """Each column's sum of squares before the units' own terms were removed."""
        return self._residualised[1]

    def with_residuals(self, slopes: Floats) -> Floats:
        """`columns`, with the residuals in place of y. Call it once."""
        columns = self.columns
        for j, slope in enumerate(slopes):
            columns[:, -1] -= slope * columns[:, j]
        return columns

    def groups(self, grouping: Grouping) -> BlockGroups:
        return BlockGroups(grouping, self.problem.evaluator, self.block, self.usable)


def cross_products(columns: Floats) -> Floats:
    """The sum over units and periods, of (unit, column, period) arrays."""
    return (columns @ columns.swapaxes(1, 2)).sum(axis=0)
