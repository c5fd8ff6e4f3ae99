"""Evaluating terms on a block of units, at the cells that are wanted and no others.

A block holds whole histories, so lags need nothing from outside it. Only `winsorize` does: its limits are found
first, over the whole panel. A missing value is NaN, and one that is not finite, such as the log of zero, is +inf.
"""

import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskpanel.engine._blocks import Block
from daskpanel.engine._cells import Cells
from daskpanel.engine._packed import Packed, coded
from daskpanel.kernels._series import carry_gaps, trailing_means
from daskpanel.terms._language import Condition, Term

Values = NDArray[np.float64]

_ELEMENTWISE: dict[str, Callable[..., Values]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "negative": np.negative,
    "log": np.log,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}


@dataclass(frozen=True)
class Evaluator:
    """What a task needs to evaluate terms: each variable's dimensions, and the limits of each `winsorize`."""

    periods: int
    dimensions: Mapping[str, tuple[str, ...]]
    limits: dict[Term, tuple[float, float]] = field(default_factory=dict)
    where: Condition | None = None

    def spans(self, term: Term) -> set[str]:
        return {dimension for name in term.names for dimension in self.dimensions[name]}

    def frame(self, block: Block, terms: Iterable[Term]) -> Cells:
        """Cells that include the block's rows, and all cells where every one of the terms has a value."""
        lag = min((self._least_lag(term) for term in terms), default=0)
        if lag == np.inf:
            return Cells.full(len(block.keys), self.periods)
        rows = reduce(
            operator.or_, (each.support for each in block.variables.values() if isinstance(each, Packed))
        )
        return rows | rows.moved(int(lag)) if lag else rows

    def _least_lag(self, term: Term) -> float:
        """The term has a value only where a variable over both dimensions has one this many periods before."""
        if term.operation == "name":
            return 0 if len(self.dimensions[str(term.value)]) == 2 else np.inf
        lag = min(map(self._least_lag, term.operands), default=np.inf)
        return lag + float(term.value or 0) if term.operation == "lag" else lag

    def at(self, term: Term, block: Block, cells: Cells) -> Values:
        """The term by row of the cells. The result may be the block's own array."""
        spans = self.spans(term)
        if len(spans) == 2:
            return self._computed(term, block, cells)
        return _spread(self.narrow(term, block), spans, cells)

    def narrow(self, term: Term, block: Block) -> Values:
        """A term that does not span both dimensions: by unit, by period, or as its one value."""
        spans = self.spans(term)
        shape = len(block.keys) if "unit" in spans else 1, self.periods if "time" in spans else 1
        return self._computed(term, block, Cells.full(*shape))

    def pooled(self, term: Term, block: Block) -> Values:
        """The term's values, with a series that all blocks share counted once."""
        spans = self.spans(term)
        if len(spans) == 2:
            return self.at(term, block, self.frame(block, [term]))
        return np.empty(0) if "unit" not in spans and block.start > 0 else self.narrow(term, block)

    def labels(self, term: Term, block: Block, cells: Cells) -> tuple[NDArray[np.int32], NDArray[Any]]:
        """By row, positions in a list of labels, which may have unused ones; -1 where missing or not finite.

        A plain variable's labels keep its type.
        """
        spans, variable = (
            self.spans(term),
            block.variables[str(term.value)] if term.operation == "name" else None,
        )
        if isinstance(variable, Packed) and variable.labels is not None:
            return variable.at(cells), variable.labels
        if variable is None:
            values = self.at(term, block, cells) if len(spans) == 2 else self.narrow(term, block)
        else:
            values = variable.at(cells) if len(spans) == 2 else variable
        codes, labels = coded(
            np.where(np.isinf(values), np.nan, values) if values.dtype.kind == "f" else values
        )
        return codes if len(spans) == 2 else _spread(codes, spans, cells), labels

    def _computed(self, term: Term, block: Block, cells: Cells) -> Values:
        if term.operation == "name":
            variable = block.variables[str(term.value)]
            return np.ascontiguousarray(
                variable.at(cells) if isinstance(variable, Packed) else variable, np.float64
            )
        if term.operation == "number":
            return np.full(1, term.value)
        if term.operation in _ELEMENTWISE:
            return _apply(
                _ELEMENTWISE[term.operation], *(self.at(each, block, cells) for each in term.operands)
            )
        if term.operation == "winsorize":
            values = self.at(term.operands[0], block, cells)
            return np.where(np.isfinite(values), np.clip(values, *self.limits[term]), values)
        if "time" not in self.spans(term):
            values = self.at(term.operands[0], block, cells)
            return _apply(np.subtract, values, values) if term.operation == "diff" else values
        return self._over_time(term, block, cells)

    def _over_time(self, term: Term, block: Block, cells: Cells) -> Values:
        k = int(term.value or 0)
        if term.operation == "rolling_mean":
            held = (
                self.frame(block, term.operands) if len(self.spans(term)) == 2 else Cells.full(*cells.shape)
            )
            needed = cells.moved(1 - k, 0) & held
        else:
            needed = cells.moved(-k) if term.operation == "lag" else cells | cells.moved(-k)
        operand = Packed(needed, self.at(term.operands[0], block, needed))
        if term.operation == "lag":
            return operand.lagged(k, cells)
        if term.operation == "diff":
            return _apply(np.subtract, operand.at(cells), operand.lagged(k, cells))
        means = np.full(len(needed), np.nan)
        if k <= self.periods:
            trailing_means(
                np.where(np.isinf(operand.values), np.inf, operand.values), needed.offsets, k, means
            )
        return Packed(needed, means).at(cells)


def _spread(values: NDArray[Any], spans: set[str], cells: Cells) -> NDArray[Any]:
    if "time" in spans:
        return cells.spread(values)
    return np.repeat(values, cells.by_unit) if spans else np.full(len(cells), values[0])


def _apply(function: Callable[..., Values], *operands: Values) -> Values:
    with np.errstate(all="ignore"):
        result = function(*operands)
    carry_gaps(result, operands[0], operands[-1])
    return result


def evaluate_columns(
    term: Term, columns: Mapping[str, NDArray[Any]], count: int, limits: dict[Term, tuple[float, float]]
) -> Values:
    """A term without history, on columns of `count` values."""
    evaluator = Evaluator(1, dict.fromkeys(columns, ("unit",)), limits)
    return evaluator.at(term, Block(0, np.arange(count), columns), Cells.full(count, 1))
