"""The rows as the smoother sees them: their space, their cells, and the index that the workers build."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from daskpanel.engine._held import Held
from daskpanel.engine._random import uniforms
from daskpanel.engine._run import task
from daskpanel.engine._tokens import token
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.local._cells import Cells, Codes
from daskpanel.estimators.local._index import Index, Part
from daskpanel.estimators.local._outside import Extent
from daskpanel.estimators.local._rows import LongRows, Rows, stacked
from daskpanel.estimators.local._space import Moments, Space, fit_space, whitened_space


class Variables(Protocol):
    """How the outcome and the continuous regressors follow from the rows. It travels with the tasks."""

    @property
    def labels(self) -> tuple[str, ...]: ...

    def y(self, rows: Rows) -> Floats: ...

    def x(self, rows: Rows) -> Floats: ...


@dataclass(frozen=True)
class Columns:
    """The outcome is the rows' first number, and the regressors are the others."""

    labels: tuple[str, ...]

    def y(self, rows: Rows) -> Floats:
        return rows.numbers[:, 0]

    def x(self, rows: Rows) -> Floats:
        return rows.numbers[:, 1:]


@dataclass(frozen=True)
class Data:
    """A row's group is held out with it: the rows whose keys are in one run of `span`, or with None itself."""

    rows: LongRows
    variables: Variables
    span: int | None
    cells: Cells
    moments: Moments
    space: Space
    index: Held[Index]
    extent: Extent

    @classmethod
    def of(
        cls,
        rows: LongRows,
        variables: Variables,
        holdout: str,
        components: int | None,
        standardize: bool,
        degree: int,
    ) -> "Data":
        parts = rows.pieces.map("moments", partial(_moments, variables))
        moments: Moments = sum(parts[1:], parts[0])
        space = fit_space(moments, variables.labels, components, standardize, degree)
        cells = Cells.of(stacked(rows.facts["categories"]))
        span = rows.periods if holdout == "unit" else None
        extent = Extent(rows, variables.x, whitened_space(moments), span if len(rows.units) > 1 else None)
        return cls(
            rows, variables, span, cells, moments, space, _index(rows, variables, span, cells, space), extent
        )

    def in_space(self, space: Space) -> "Data":
        return replace(
            self, space=space, index=_index(self.rows, self.variables, self.span, self.cells, space)
        )

    @property
    def labels(self) -> tuple[str, ...]:
        return self.variables.labels

    @property
    def others(self) -> int:
        """The fewest rows that remain when a group is held out."""
        return len(self.rows) - (1 if self.span is None else int(self.rows.units["rows"].max()))

    @property
    def usual_cell(self) -> Codes:
        return self.cells.codes[[self.index.facts[0]["by_cell"].argmax()]]

    @cached_property
    def medians(self) -> Floats:
        return self.across(np.median)

    def across(self, function: Any) -> Floats:
        """`function` of all the values of each regressor."""
        return np.array(self.rows.by_columns("quantiles", self.variables.x, len(self.labels), function))

    def sample(self, seed: int, start: int, stop: int) -> NDArray[np.int64]:
        """The positions in the index of the rows from `start` to `stop` in a random order."""
        return self.index.ask("sample", partial(_sample, seed, start, stop))

    def positions(self, rows: Rows) -> NDArray[np.int64]:
        return self.index.ask("positions", partial(_positions, rows.keys))


def _moments(variables: Variables, rows: Rows) -> Moments:
    return Moments.of(variables.x(rows))


def _index(rows: LongRows, variables: Variables, span: int | None, cells: Cells, space: Space) -> Held[Index]:
    part = partial(_part, variables, cells, space)

    def make() -> list[Any]:
        return [task("index", partial(Index.of, span), *rows.pieces.tasks("coordinates", part))]

    return Held("index", make, partial(_facts, token((rows.pieces, part, span))))


def _part(variables: Variables, cells: Cells, space: Space, rows: Rows) -> Part:
    return space.coordinates(variables.x(rows)), variables.y(rows), cells.numbers(rows.categories), rows.keys


def _facts(source: str, index: Index) -> dict[str, Any]:
    return {
        "source": source,
        "order": index.digest,
        "by_cell": np.bincount(index.cells),
        "variance": index.y.var(),
    }


def _sample(seed: int, start: int, stop: int, index: Index) -> NDArray[np.int64]:
    draws = uniforms(seed, index.keys, range(1))[:, 0]
    return np.sort(np.argpartition(draws, [start, stop - 1])[start:stop])


def _positions(keys: NDArray[np.int64], index: Index) -> NDArray[np.int64]:
    return np.flatnonzero(np.isin(index.keys, keys))
