"""A block's rows, weighted and with the absorbed terms removed."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from daskpanel._errors import PanelError
from daskpanel.engine._blocks import Block
from daskpanel.engine._cells import Ints, ranges
from daskpanel.engine._threads import cached
from daskpanel.estimators._bands import by_lifetime
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.ols._groups import BlockGroups, Dimension, Grouping
from daskpanel.kernels._absorb import absorb
from daskpanel.terms._evaluator import Evaluator
from daskpanel.terms._language import Term
from daskpanel.terms._sample import Sample

_BAND_UNITS = 128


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
    """`roots` are the root weights, `basis` spans each unit's own terms, and `columns` are the residuals on it.

    All are by usable row, on their last axis.
    """

    def __init__(self, problem: Problem, block: Block) -> None:
        self.problem, self.block, self.periods = problem, block, problem.evaluator.periods
        labels = [problem.y, *problem.x, *problem.factors, *filter(None, [problem.weights])]
        self.sample = sample = Sample(
            problem.evaluator, block, {label: problem.terms[label] for label in labels}
        )
        if problem.weights is not None:
            if (sample.column(problem.weights) < 0).any():
                raise PanelError(f"the weights {problem.weights!r} are negative in some rows")
            sample.drop(sample.column(problem.weights) == 0, "the weight is zero")
        singleton = "it is alone in its unit or period, which is absorbed"
        sample.left_out[singleton] = 0
        if problem.dead_periods.any():
            sample.drop(sample.cells.spread(problem.dead_periods), singleton)
        if problem.unit_effects:
            sample.keep(sample.cells.of_units(sample.cells.by_unit != 1), singleton)
        self.weights = None
        if problem.repeats is not None:
            repeats = problem.repeats[1][problem.repeats[0].codes(sample)]
            sample.drop(repeats == 0)
            self.weights = repeats[repeats > 0]
        if problem.weights is not None:
            self.weights = sample.column(problem.weights) * (1 if self.weights is None else self.weights)
        self.cells = sample.cells

    @cached
    def roots(self) -> Floats:
        return np.ones(len(self.cells)) if self.weights is None else np.sqrt(self.weights)

    def weighted(self, values: Floats) -> Floats:
        """Times the root weights."""
        return values if self.weights is None else values * self.roots

    @cached
    def _absorbed(self) -> tuple[Floats, Floats, int]:
        problem, own = self.problem, self.problem.own_terms
        columns = self.sample.matrix(
            [
                *[None] * problem.unit_effects,
                *problem.factors,
                *[None] * problem.intercept,
                *problem.x,
                problem.y,
            ]
        )
        for column, offsets in zip(columns[own:], problem.offsets, strict=True):
            if offsets.any():
                column -= self.cells.spread(offsets)
        if self.weights is not None:
            columns *= self.roots
        before = np.zeros(problem.k + 1)
        return columns, before, absorb(self.cells.bounds, own, columns, before)

    @property
    def basis(self) -> Floats:
        return self._absorbed[0][: self.problem.own_terms]

    @property
    def columns(self) -> Floats:
        return self._absorbed[0][self.problem.own_terms :]

    @property
    def squares_before(self) -> Floats:
        """Each column's sum of squares before the units' own terms were removed."""
        return self._absorbed[1]

    @property
    def rank(self) -> int:
        """Of all units' own terms."""
        return self._absorbed[2]

    def with_residuals(self, slopes: Floats) -> Floats:
        """`columns`, with the residuals in place of y. Call it once."""
        columns = self.columns
        columns[-1] -= slopes @ columns[:-1]
        return columns

    def groups(self, grouping: Grouping) -> BlockGroups:
        return BlockGroups(grouping, self.sample)

    def own_matrix(self, values: Floats, places: Ints, width: int) -> Any:
        """A sparse matrix with a row for each unit's own term, in which (term, row) `values` add up at `places`."""
        terms = len(values)
        owners = self.cells.unit * terms + np.arange(terms)[:, None]
        entries = values.ravel(), (owners.ravel(), np.tile(places, terms))
        return sparse.csr_array(entries, (self.cells.shape[0] * terms, width))

    def bands(self) -> Iterator[tuple[slice, Ints, tuple[Ints, Ints], Floats]]:
        """The weighted basis over the periods of units with like lifetimes, for matrix products.

        Each band has those periods, its rows, their (unit, period) places, and the (term, unit, period) basis.
        """
        cells, basis, units = self.cells, self.weighted(self.basis), np.flatnonzero(self.cells.by_unit)
        births, deaths = cells.time[cells.bounds[units]], cells.time[cells.bounds[units + 1] - 1] + 1
        order, counts = by_lifetime(births, deaths - births, _BAND_UNITS), cells.by_unit[units]
        for start in range(0, len(order) if len(basis) else 0, _BAND_UNITS):
            chosen = order[start : start + _BAND_UNITS]
            low, high = births[chosen].min(), deaths[chosen].max()
            rows = ranges(cells.bounds[units[chosen]], counts[chosen])
            places = np.arange(len(chosen)).repeat(counts[chosen]), cells.time[rows] - low
            band = np.zeros((len(basis), len(chosen), high - low))
            band.reshape(len(basis), -1)[:, places[0] * (high - low) + places[1]] = basis.take(rows, axis=1)
            yield slice(low, high), rows, places, band


def cross_products(columns: Floats) -> Floats:
    return columns @ columns.T
