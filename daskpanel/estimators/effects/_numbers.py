"""A piece's numbers, which stay where they came from while its rows are chosen and put in order."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from daskpanel.engine._pieces import Piece
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.effects._levels import taken
from daskpanel.terms._language import Term

Columns = dict[Term, Floats]

# Under one row in this many are copied out, since that costs less than passing over the others again.
_FEW = 4


class Numbers(NamedTuple):
    """Some `rows`, in order, among the `total` of an origin.

    The origin is the columns themselves; or a function and its first arguments, which reads the terms in its last.
    """

    origin: Columns | tuple[Any, ...]
    terms: tuple[Term, ...]
    total: int
    rows: Any

    @classmethod
    def held(cls, columns: Columns, total: int) -> "Numbers":
        return cls(columns, tuple(columns), total, slice(0, total))

    @classmethod
    def joined(cls, parts: Sequence["Numbers"], order: Any) -> "Numbers":
        """The rows of all the parts, held in this order."""
        parts = [part.opened() for part in parts]
        columns = {
            term: taken(np.concatenate([part.column(term) for part in parts]), order)
            for term in parts[0].terms
        }
        return cls.held(columns, len(order))

    @property
    def size(self) -> int:
        return int(self.rows.stop - self.rows.start) if isinstance(self.rows, slice) else len(self.rows)

    def source(self, terms: Collection[Term]) -> Columns:
        """The origin's columns, with all their rows."""
        if isinstance(self.origin, dict):
            return self.origin
        read: Callable[..., Columns] = self.origin[0]
        return read(*self.origin[1:], terms) if terms else {}

    def picked(self, values: Floats, out: Floats | None = None) -> Floats:
        if not isinstance(self.rows, slice):
            return taken(values, self.rows, out)
        if out is not None:
            out[:] = values[self.rows]
        return values[self.rows] if out is None else out

    def column(self, term: Term) -> Floats:
        return self.picked(self.source([term])[term])

    def opened(self) -> "Numbers":
        """Held, so that it can be cut many times for one reading."""
        return self._replace(origin=self.source(self.terms))

    def gathered(self) -> "Numbers":
        """Held, and with no other rows."""
        found = self.source(self.terms)
        return Numbers.held({term: self.picked(found[term]) for term in self.terms}, self.size)

    def only(self, terms: Collection[Term]) -> "Numbers":
        origin = {term: self.origin[term] for term in terms} if isinstance(self.origin, dict) else self.origin
        return self._replace(origin=origin, terms=tuple(terms))

    def between(self, start: int, stop: int) -> "Numbers":
        if isinstance(self.rows, slice):
            return self._replace(rows=slice(self.rows.start + start, self.rows.start + stop))
        return self._replace(rows=self.rows[start:stop])

    def take(self, rows: Any) -> "Numbers":
        """A slice of these rows, or those at some positions, for a piece to keep."""
        if isinstance(rows, slice):
            chosen = self.between(rows.start, rows.stop)
        elif isinstance(self.rows, slice):
            chosen = self._replace(rows=np.add(rows, self.rows.start, dtype=np.int32))
        else:
            chosen = self._replace(rows=taken(self.rows, rows))
        if isinstance(self.origin, dict) and isinstance(chosen.rows, slice):
            return chosen.gathered()
        if _FEW * chosen.size >= self.total:
            return chosen
        found = self.source(self.terms)
        columns = {term: chosen.picked(found[term], np.empty(chosen.size)) for term in self.terms}
        return Numbers.held(columns, chosen.size)


def rows_of(piece: Piece, rows: Any) -> Piece:
    """A slice of a piece's rows, or those at some positions. Rows are on the last axis of its arrays."""
    return {key: _rows_of(values, rows) for key, values in piece.items()}


def _rows_of(values: Any, rows: Any) -> Any:
    if isinstance(values, Numbers):
        return values.take(rows)
    return values[..., rows] if isinstance(rows, slice) else taken(values, rows)


def with_numbers(piece: Piece) -> Piece:
    """With its count of "rows", and a ("number", term) column for each term."""
    numbers = piece["numbers"].gathered()
    return piece | {"rows": numbers.size} | {("number", term): numbers.column(term) for term in numbers.terms}
