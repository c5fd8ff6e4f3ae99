"""Evaluating terms on a block of units, at the cells that are wanted and no others.

A block holds whole histories, so lags need nothing from outside it. Functions over groups do, so `bind` finds their
values first. A missing value is NaN, and one that is not finite, such as the log of zero, is +inf.
"""

import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskpanel._errors import PanelError
from daskpanel.engine._blocks import Block
from daskpanel.engine._cells import Cells
from daskpanel.engine._packed import Packed, coded
from daskpanel.kernels._series import carry_gaps
from daskpanel.panel._rows import MADE, ROWS
from daskpanel.terms._comparisons import MIRRORED, SIGNS, Coded, by_row, calendar_part, with_labels, with_text
from daskpanel.terms._histories import carried, rolling
from daskpanel.terms._language import Condition
from daskpanel.terms._tree import COMPARISONS, OVER_GROUPS, OVER_TIME, TIME, Term

Values = NDArray[np.float64]
Limits = dict[Term, tuple[float, float]]


def _flags(test: Callable[..., Any], *operands: Values) -> Values:
    return test(*operands).astype(np.float64)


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
    "min": np.minimum,
    "max": np.maximum,
} | {
    name: partial(_flags, test)
    for name, test in (SIGNS | {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}).items()
}


@dataclass(frozen=True)
class Evaluator:
    """What a task needs to evaluate terms.

    A function over groups is the variable that `made` names. One over the whole panel has `limits` instead: those
    of `winsorize`, or its one value twice.
    """

    periods: int
    dimensions: dict[str, tuple[str, ...]]
    limits: Limits = field(default_factory=dict)
    where: Condition | None = None
    made: dict[Term, str] = field(default_factory=dict)
    freq: str | None = None

    def _variable(self, term: Term) -> str | None:
        if term.operation in OVER_GROUPS:
            return self.made.get(term)
        return str(term.value) if term.operation == "name" else None

    def spans(self, term: Term) -> set[str]:
        if name := self._variable(term):
            return set(self.dimensions[name])
        if term.operation in OVER_GROUPS and term.operation != "winsorize" and term in self.limits:
            return set()
        return set().union(*map(self.spans, term.operands))

    def rows(self, block: Block) -> list[Packed]:
        """The block's own variables over units and periods. A row is a cell where any of them has a value."""
        return [
            each
            for name, each in block.variables.items()
            if isinstance(each, Packed) and (name == ROWS or not name.startswith(MADE))
        ]

    def frame(self, block: Block, terms: Iterable[Term]) -> Cells:
        """Cells that include the block's rows, and all cells where every one of the terms has a value."""
        reaches = [self._reach(term) for term in terms] or [(0, 0)]
        if (reach := _narrowest(reaches)) is None:
            return Cells.full(len(block.keys), self.periods)
        rows = reduce(
            operator.or_, (each.support for each in block.variables.values() if isinstance(each, Packed))
        )
        return rows | rows.moved(*reach) if any(reach) else rows

    def _reach(self, term: Term) -> tuple[int, int] | None:
        """The term has values only from and to this many periods after a variable over both dimensions has one."""
        if len(self.spans(term)) < 2 or term.operation == "among":
            return None
        if name := self._variable(term):
            return (0, 0) if len(self.dimensions[name]) == 2 else None
        if term.operation in ("isna", "if_else"):
            return (term.operation == "if_else" and self._reach(term.operands[0])) or (0, 0)
        if (reach := _narrowest(map(self._reach, term.operands))) is None:
            return None
        k = int(term.value or 0)
        first, last = {"lag": (k, k), "lead": (-k, -k), "carry": (0, k)}.get(term.operation, (0, 0))
        return reach[0] + first, reach[1] + last

    def needs_rows(self, term: Term) -> bool:
        """Whether only the panel's rows keep the node from having values before a unit's birth and after its death."""
        if term.operation not in ("isna", "if_else", "by") or len(self.spans(term)) < 2:
            return False
        deciding = term if term.operation == "by" else term.operands[0]
        return term.operation == "isna" or self._reach(deciding) is None

    def own_cells(self, term: Term, block: Block) -> Cells:
        """The grid of the dimensions that a node "by" spans, or the cells where it may have a value in both."""
        spans = self.spans(term)
        if len(spans) == 2 and self.needs_rows(term):
            return block.variables[ROWS].cells.where(block.variables[ROWS].known)
        if len(spans) == 2:
            return self.frame(block, [term])
        return Cells.full(len(block.keys) if "unit" in spans else 1, self.periods if "time" in spans else 1)

    def at(self, term: Term, block: Block, cells: Cells) -> Values:
        """The term by row of the cells. The result may be the block's own array."""
        spans = self.spans(term)
        if len(spans) == 2:
            return self._computed(term, block, cells)
        return _spread(self.narrow(term, block), spans, cells)

    def narrow(self, term: Term, block: Block) -> Values:
        """A term that does not span both dimensions: by unit, by period, or as its one value."""
        return self._computed(term, block, self.own_cells(term, block))

    def pooled(self, term: Term, block: Block) -> Values:
        """The term's values, with a series that all blocks share counted once."""
        spans = self.spans(term)
        if len(spans) == 2:
            return self.at(term, block, self.frame(block, [term]))
        return np.empty(0) if "unit" not in spans and block.start > 0 else self.narrow(term, block)

    def kind(self, term: Term, block: Block) -> str:
        """NumPy's letter for the type of the term's own values."""
        return "f" if term.origin is None else block.variables[term.origin].dtype.kind

    def presence(self, term: Term, block: Block, cells: Cells) -> Values:
        """Finite wherever the term has a value, which may be text."""
        if self.kind(term, block) in "biuf":
            return self.at(term, block, cells)
        return np.where(self.labels(term, block, cells)[0] < 0, np.nan, 0)

    def labels(self, term: Term, block: Block, cells: Cells) -> Coded:
        """By row, positions in a list of labels, which may have unused ones; -1 where missing or not finite.

        A variable's labels keep its type.
        """
        if term.operands and self.kind(term, block) not in "biuf":
            return self._moved_labels(term, block, cells)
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

    def _moved_labels(self, term: Term, block: Block, cells: Cells) -> Coded:
        """The codes are moved in place of the text."""
        name = str(term.origin)
        source, variable = Term("name", value=name), block.variables[name]
        held = variable.cells if isinstance(variable, Packed) else self.own_cells(source, block)
        codes, labels = self.labels(source, block, held)
        numbers: Any = by_row(codes, np.arange(len(labels)))
        variables = {
            **block.variables,
            name: Packed(held, numbers) if isinstance(variable, Packed) else numbers,
        }
        return np.nan_to_num(self.at(term, replace(block, variables=variables), cells), nan=-1).astype(
            np.int32
        ), labels

    def _computed(self, term: Term, block: Block, cells: Cells) -> Values:
        if name := self._variable(term):
            variable = block.variables[name]
            if name == TIME and variable.dtype.kind == "M":
                return np.arange(len(variable), dtype=np.float64)
            return np.ascontiguousarray(
                variable.at(cells) if isinstance(variable, Packed) else variable, np.float64
            )
        operation, operands = term.operation, term.operands
        if operation == "number":
            return np.full(1, term.value, np.float64)
        if operation in COMPARISONS and any(
            each.operation == "text" or self.kind(each, block) not in "biuf" for each in operands
        ):
            return self._compared(term, block, cells)
        if operation in _ELEMENTWISE:
            return _apply(_ELEMENTWISE[operation], *(self.at(each, block, cells) for each in operands))
        if operation in OVER_TIME:
            return self._over_time(term, block, cells)
        if operation in ("year", "month"):
            return calendar_part(term, self.labels(operands[0], block, cells))
        if operation == "winsorize":
            values = self.at(operands[0], block, cells)
            return np.where(np.isfinite(values), np.clip(values, *self.limits[term]), values)
        if operation in OVER_GROUPS:
            return np.full(1, self.limits[term][0])
        if operation == "isna":
            values = (~np.isfinite(self.presence(operands[0], block, cells))).astype(np.float64)
        else:
            test, *choices = (self.at(each, block, cells) for each in operands)
            values = np.where(np.isfinite(test), np.where(test != 0, *choices), test)
        return values * block.variables[ROWS].at(cells) if self.needs_rows(term) else values

    def _compared(self, term: Term, block: Block, cells: Cells) -> Values:
        """A comparison of text or dates."""
        (side, other), sign = term.operands, term.operation
        if side.operation == "text" or (other.operation != "text" and self.kind(side, block) in "biuf"):
            side, other, sign = other, side, MIRRORED[sign]
        freq = self.freq if TIME in (side.origin, other.origin) else None
        if other.operation == "text":
            return with_text(term, sign, side, self.labels(side, block, cells), str(other.value), freq)
        if self.kind(other, block) in "biuf":
            raise PanelError(
                f"in {term}, {side} holds text or dates, and {other} is a number; put a label or a date in quotes, "
                "as in time >= '2000-01', or compare year() of a date"
            )
        left, right = (self.labels(each, block, cells) for each in term.operands)
        return with_labels(term, left, right, freq)

    def _over_time(self, term: Term, block: Block, cells: Cells) -> Values:
        operation, k, (x,) = term.operation, int(term.value or 0), term.operands
        if "time" not in self.spans(term):
            values = self.at(x, block, cells)
            factor = {"diff": 0, "rolling_std": 0, "rolling_sum": k}.get(operation, 1)
            return values if factor == 1 else _apply(lambda each: each * factor + 0.0, values)
        if operation in ("lag", "lead", "diff"):
            k = -k if operation == "lead" else k
            needed = cells | cells.moved(-k) if operation == "diff" else cells.moved(-k)
            operand = Packed(needed, self.at(x, block, needed))
            moved = operand.lagged(k, cells)
            return _apply(np.subtract, operand.at(cells), moved) if operation == "diff" else moved
        if operation == "carry":
            needed = cells.moved(-k, 0)
            return Packed(needed, carried(Packed(needed, self.at(x, block, needed)), k)).at(cells)
        held = self.frame(block, [x]) if len(self.spans(term)) == 2 else Cells.full(*cells.shape)
        needed = cells.moved(1 - k, 0) & held
        return Packed(needed, rolling(operation, needed, self.at(x, block, needed), k)).at(cells)


def _narrowest(reaches: Iterable[tuple[int, int] | None]) -> tuple[int, int] | None:
    return min(filter(None, reaches), key=lambda reach: abs(reach[0]) + abs(reach[1]), default=None)


def _spread(values: NDArray[Any], spans: set[str], cells: Cells) -> NDArray[Any]:
    if "time" in spans:
        return cells.spread(values)
    return np.repeat(values, cells.by_unit) if spans else np.full(len(cells), values[0])


def _apply(function: Callable[..., Values], *operands: Values) -> Values:
    with np.errstate(all="ignore"):
        result = function(*operands)
    carry_gaps(result, operands[0], operands[-1])
    return result


def evaluate_columns(term: Term, columns: Mapping[str, NDArray[Any]], count: int, limits: Limits) -> Values:
    """A term without history, on columns of `count` values."""
    evaluator = Evaluator(1, dict.fromkeys(columns, ("unit",)), limits)
    return evaluator.at(term, Block(0, np.arange(count), columns), Cells.full(count, 1))
