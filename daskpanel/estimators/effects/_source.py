"""Evaluating a model's terms on a panel or on any table, into pieces of numbers and codes."""

import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError, listing
from daskpanel.engine._blocks import Block, Unread
from daskpanel.engine._cells import Cells
from daskpanel.engine._packed import Packed
from daskpanel.engine._pieces import Piece, Pieces
from daskpanel.engine._resources import active_client
from daskpanel.engine._sizing import Sizing
from daskpanel.engine._spill import Recipe, fits
from daskpanel.estimators._conditioning import precision
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.effects._levels import Codes, Keys, numbered, united
from daskpanel.estimators.effects._numbers import Numbers
from daskpanel.panel._calendar import Calendar, infer_frequency
from daskpanel.panel._checks import DIMENSIONS, find_name, require_dataset
from daskpanel.panel._dates import parse_times
from daskpanel.panel._missing import is_missing
from daskpanel.readers._frames import _values
from daskpanel.readers._rows import Coded
from daskpanel.readers._tables import Columns, open_table
from daskpanel.store._load import load
from daskpanel.terms._evaluate import Binding, bind_terms
from daskpanel.terms._evaluator import Evaluator, evaluate_columns
from daskpanel.terms._evaluator import Limits as Limits
from daskpanel.terms._tree import ID, OVER_TIME, TIME, UNIT, Term, needs_other_rows

Own = dict[tuple[str, Term], Term]  # for each "number" or "label", the term as the panel's evaluator takes it
Watch = Callable[[Evaluator, Own, Block], Any]


@dataclass(frozen=True)
class Read:
    """A piece has its "numbers", and ("label", term) codes, which its entry in `maps` takes to the `labels`.

    `gaps` are the columns with a value that is missing or not finite. For a number, the piece's ("gaps", term) are
    the rows of each kind. `singles` are the variables that came in
    single precision, and `centres` lie near the numbers' means.
    """

    pieces: Pieces
    rows: int
    labels: dict[Term, pd.Index]
    maps: list[dict[Term, Codes]]
    gaps: set[tuple[str, Term]]
    singles: set[str]
    centres: dict[Term, float]
    limits: Limits
    calendar: pd.Index | None
    watched: list[Any]


class Source:
    """`names` are the columns, and `text` those that hold no numbers. `unit` and `time` name the ids, if known."""

    def __init__(self, data: Any, words: Collection[str], unit: str | None, time: str | None) -> None:
        data = opened(data)
        unit, time = (None if name in (None, "") else str(name) for name in (unit, time))
        if unit and unit == time:
            raise PanelError(f"unit and time both name the column {time!r}")
        self.is_panel = isinstance(data, xr.Dataset)
        if self.is_panel:
            self.panel = panel = require_dataset(data)
            for option, name in zip(DIMENSIONS, (unit, time), strict=True):
                if name in panel.data_vars:
                    raise PanelError(f"{option}={name!r} is a variable, but a panel has its own {option!r}")
            self.unit: str | None = unit or "unit"
            self.time: str | None = time or "time"
            self.ids = dict(zip((*DIMENSIONS, self.unit, self.time), 2 * DIMENSIONS, strict=True))
            kinds = {
                str(name): panel[self.ids.get(str(name), name)].dtype
                for name in (*self.ids, *panel.data_vars)
            }
            self.names = list(kinds)
            self.text: dict[str, list[Any]] = {
                name: [] for name, kind in kinds.items() if kind.kind not in "biuf"
            }
        else:
            self.table = open_table(data, {*words, *filter(None, (unit, time))}, time)
            self.names, self.text = self.table.names, self.table.text
            self.unit, self.time = (name and find_name(name, self.names, "column") for name in (unit, time))

    def needs_panel(self, terms: Sequence[Term]) -> bool:
        """Whether the terms are evaluated on units and periods. Groups of a table's rows need neither."""
        if self.unit and self.time:
            return self.is_panel or any(map(needs_other_rows, terms))
        if found := uses_history(terms):
            raise PanelError(f"{found[0]}() needs unit= and time=, which name the columns of ids and dates")
        return False

    def read(
        self,
        numbers: Sequence[Term],
        labels: Sequence[Term],
        outcomes: Sequence[Term] = (),
        limits: Limits | None = None,
        watch: Watch | None = None,
    ) -> Read:
        """In a panel, a row is a cell where a named variable or one of the `outcomes` has a value.

        `watch` sees each of its blocks on the way, and what it finds is `watched`.
        """
        numbers, labels = list(dict.fromkeys(numbers)), list(dict.fromkeys(labels))
        terms = [*numbers, *labels]
        as_panel = self.needs_panel(terms)
        if not as_panel and not any(map(needs_other_rows, terms)):
            own = self._own(numbers, labels, self._id_columns(terms))
            names = list(dict.fromkeys(name for term in own.values() for name in term.names))
            pieces, columns = self.table.open(names or self.names[:1])
            again = not active_client() and _too_many(self.table.held, numbers)
            return _gathered(pieces, partial(_from_table, columns, own, again), numbers, labels, {}, None)
        bound, own = self.bound(numbers, labels, limits)
        if as_panel and any(len(bound.evaluator.spans(own["number", term])) < 2 for term in outcomes):
            raise PanelError(
                "in a panel the outcome must vary over both units and periods; else give a frame"
            )
        again = bound.blocks.repeatable and _too_many(bound.blocks.rows.sum(), numbers)
        step = partial(_from_block, bound.evaluator, own, list(outcomes), watch, again)
        blocks = Pieces.of_blocks(bound.blocks.sized(Sizing(spare=2)))
        calendar = bound.panel.get_index("time") if as_panel else None
        return _gathered(blocks, step, numbers, labels, bound.evaluator.limits, calendar)

    def bound(
        self, numbers: list[Term], labels: list[Term], limits: Limits | None = None
    ) -> tuple[Binding, Own]:
        """Different terms, tied to the data as a panel. In a table without ids, each row is a unit."""
        terms = [*numbers, *labels]
        if self.is_panel:
            renamed = {name: f"@{dimension}" for name, dimension in self.ids.items()}
        elif self.unit and self.time:
            renamed = {name: f"{name}_" for name in DIMENSIONS} | {self.unit: UNIT, self.time: TIME}
        else:
            renamed = {name: f"{name}_" for name in DIMENSIONS}
            renamed |= {name: renamed.get(column, column) for name, column in self._id_columns(terms).items()}
        own = self._own(numbers, labels, renamed)
        names = list(dict.fromkeys(name for term in terms for name in term.names))
        if self.is_panel:
            panel = self.panel
        elif self.unit and self.time:
            panel = self.table.panel(
                list(dict.fromkeys([self.unit, self.time, *names])), self.unit, self.time
            )
        else:
            panel = self._rows_as_units(
                list(dict.fromkeys([*names, *self._id_columns(terms).values()])), renamed
            )
        return bind_terms(panel, tuple(own.values()), len(numbers), limits=limits), own

    def _id_columns(self, terms: Sequence[Term]) -> dict[str, str]:
        """The columns that `unit` and `time` stand for, where a term reads them."""
        found = {}
        for name, column in ((UNIT, self.unit), (TIME, self.time)):
            for term in (term for term in terms if name in term.reads):
                if not column and str(ID[name]) not in self.names:
                    raise PanelError(f"{term} needs {ID[name]}=, which names a column of the table")
                found[name] = column or str(ID[name])
        return found

    def _own(self, numbers: list[Term], labels: list[Term], renamed: dict[str, str]) -> Own:
        own = {("number", term): term for term in numbers} | {("label", term): term for term in labels}
        for kind, term in own:
            for name in term.numeric_names(kind == "label"):
                if name in self.text and renamed.get(name) != TIME and not _all_numbers(self.text[name]):
                    raise PanelError(f"{name!r} holds text or dates, where the model needs numbers")
        return {key: _renamed(term, renamed) for key, term in own.items()}

    def _rows_as_units(self, names: list[str], renamed: dict[str, str]) -> xr.Dataset:
        pieces, columns = self.table.open(names)
        parts = [part for part in pieces.advance("columns", partial(_arrays, columns))[1] if part]
        if not parts:
            raise PanelError("the table has no rows")
        values = {renamed.get(name, name): np.concatenate([part[name] for part in parts]) for name in names}
        return xr.Dataset({name: ("unit", each) for name, each in values.items()}, {"time": [0]})

    def periods(self, read: Read, labels: pd.Index) -> Keys:
        """The places of time labels in the calendar."""
        if read.calendar is not None:
            return read.calendar.get_indexer(labels)
        stamps = parse_times(labels, str(self.time))
        calendar = Calendar.spanning(
            stamps.values, stamps.freq or infer_frequency(stamps.values), str(self.time)
        )
        return calendar.positions(stamps.values)


def opened(data: Any) -> Any:
    """A store's panel; anything else as it is."""
    is_store = isinstance(data, str | os.PathLike) and os.fspath(data).rstrip("/").endswith(".zarr")
    return load(data) if is_store else data


def uses_history(terms: Sequence[Term]) -> list[str]:
    """The functions among the terms that only a panel can evaluate."""
    return sorted({name for term in terms for name in needs_other_rows(term)} & set(OVER_TIME))


def _too_many(rows: int, numbers: list[Term]) -> bool:
    """Whether the numbers would not stay in memory beside the codes, so that each pass should read them again."""
    return bool(rows) and not fits(8 * rows * (len(numbers) + 2))


def _all_numbers(categories: list[Any]) -> bool:
    return bool(categories) and pd.Index(categories).dtype.kind in "biuf"


def _renamed(term: Term, names: dict[str, str]) -> Term:
    if term.operation != "name":
        return replace(term, operands=tuple(_renamed(each, names) for each in term.operands))
    return replace(term, value=names.get(str(term.value), term.value))


def _gathered(
    raw: Pieces,
    step: Callable[[Any], Any],
    numbers: list[Term],
    labels: list[Term],
    limits: Limits,
    calendar: Any,
) -> Read:
    pieces, notes = raw.advance("read", step, last=True)
    found = {term: united([note["labels"][term] for note in notes]) for term in labels}
    precisions = {
        name: np.array([note["precision"][name] for note in notes]) for name in notes[0]["precision"]
    }
    sums = {term: np.sum([note["sums"][term] for note in notes], axis=0) for term in numbers}
    return Read(
        pieces,
        sum(note["rows"] for note in notes),
        {term: distinct for term, (distinct, _) in found.items()},
        [{term: maps[i] for term, (_, maps) in found.items()} for i in range(len(notes))],
        {key for note in notes for key in note["gaps"]},
        {name for name, flags in precisions.items() if flags[:, 0].all() and flags[:, 1].any()},
        {term: float(total / max(count, 1)) for term, (total, count) in sums.items()},
        limits,
        calendar,
        [note.get("watched") for note in notes],
    )


def _from_table(
    columns_of: Callable[[Any], Columns], own: Own, again: bool, raw: Any
) -> tuple[Piece, dict[str, Any]]:
    columns = columns_of(raw)
    computed = {key: term for key, term in own.items() if key[0] == "number" or term.operation != "name"}
    values, numeric = _evaluated(computed, columns)
    coded = {
        key[1]: _coded(pd.Series(values[key]) if key in computed else columns[str(term.value)])
        for key, term in own.items()
        if key[0] == "label"
    }
    numbers = {key[1]: each for key, each in values.items() if key[0] == "number"}
    origin = (Recipe(_table_numbers, columns, own),) if again else None
    return _noted(len(next(iter(columns.values()), ())), numbers, coded, numeric, origin)


def _evaluated(terms: Own, columns: Columns) -> tuple[dict[tuple[str, Term], Floats], dict[str, Floats]]:
    """The terms, and the numbers that they read."""
    rows = len(next(iter(columns.values()), ()))
    numeric = {
        name: _numbers(name, columns[name]) for term in terms.values() for name in term.numeric_names()
    }
    others = {name for term in terms.values() for name in term.names} - set(numeric)
    values = numeric | {name: _array(columns[name]) for name in others}

    def evaluated(term: Term) -> Floats:
        if term.operation == "name" or not rows:
            return values[str(term.value)] if rows else np.empty(0)
        return evaluate_columns(term, values, rows, {})

    return {key: evaluated(term) for key, term in terms.items()}, numeric


def _table_numbers(columns: Columns, own: Own, terms: Collection[Term]) -> dict[Term, Floats]:
    found = _evaluated({("number", term): own["number", term] for term in terms}, columns)[0]
    return {term: values for (_, term), values in found.items()}


def _arrays(columns_of: Callable[[Any], Columns], raw: Any) -> tuple[Piece, dict[str, Any]]:
    return {}, {name: _array(column) for name, column in columns_of(raw).items() if len(column)}


def _array(column: pd.Series) -> Any:
    """Numbers as floats, and anything else as objects."""
    values = _values(column)
    if isinstance(values, Coded):
        return np.append(values.labels.to_numpy(dtype=object), np.nan)[values.codes]
    return np.full(len(column), np.nan) if values is None else np.ascontiguousarray(values)


def _numbers(name: str, column: pd.Series) -> Floats:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return np.ascontiguousarray(column.to_numpy(), np.float64)
    values = _values(column)
    if isinstance(values, Coded):
        raise PanelError(f"column {name!r} holds text among its numbers, such as {listing(values.labels, 2)}")
    return np.full(len(column), np.nan) if values is None else np.ascontiguousarray(values)


def _coded(column: pd.Series) -> tuple[Codes, pd.Index]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu" and column.dtype != np.uint64:
        codes, distinct = numbered(column.to_numpy(np.int64))
        return codes, pd.Index(distinct)
    coded = Coded.of(column)
    labels = np.asarray(coded.labels)
    lacking = np.isinf(labels) if labels.dtype.kind == "f" else is_missing(labels)
    if not lacking.any():
        return coded.codes.astype(np.int32), coded.labels
    places = np.append(np.where(lacking, -1, np.cumsum(~lacking) - 1), -1).astype(np.int32)
    return places[coded.codes], coded.labels[~lacking]


def _from_block(
    evaluator: Evaluator, terms: Own, outcomes: list[Term], watch: Watch | None, again: bool, unread: Unread
) -> tuple[Piece, dict[str, Any]]:
    block = unread.read()
    cells = evaluator.frame(block, terms.values())
    if grids := evaluator.rows(block):
        known = np.zeros(len(cells), bool)
        for grid in grids:
            known |= grid.on(cells).known
        for term in outcomes if not known.all() else ():
            known |= np.isfinite(evaluator.at(terms["number", term], block, cells))
        cells = cells.where(known)
    numbers, labels, variables = {}, {}, {}
    for (kind, term), own in terms.items():
        if kind == "label":
            codes, distinct = evaluator.labels(own, block, cells)
            labels[term] = codes, pd.Index(distinct, tupleize_cols=False)
            continue
        numbers[term] = evaluator.at(own, block, cells)
        for name, read in zip(term.numeric_names(), own.numeric_names(), strict=False):
            held = block.variables[read]
            if read not in ID:
                variables[name] = np.asarray(held.values if isinstance(held, Packed) else held, np.float64)
    recipe = Recipe(_block_numbers, evaluator, terms, unread, cells.shape), cells.starts, cells.lengths
    piece, note = _noted(len(cells), numbers, labels, variables, recipe if again else None)
    return piece, note | {"watched": watch and watch(evaluator, terms, block)}


def _block_numbers(
    evaluator: Evaluator,
    own: Own,
    unread: Unread,
    shape: tuple[int, int],
    starts: Keys,
    lengths: Keys,
    terms: Collection[Term],
) -> dict[Term, Floats]:
    block, cells = unread.on_demand(), Cells(shape, starts, lengths)
    return {term: evaluator.at(own["number", term], block, cells) for term in terms}


def _noted(
    rows: int,
    numbers: dict[Term, Floats],
    labels: dict[Term, tuple[Codes, pd.Index]],
    variables: dict[str, Floats],
    origin: tuple[Any, ...] | None,
) -> tuple[Piece, dict[str, Any]]:
    """With an `origin`, the piece does not keep the numbers."""
    piece: Piece = {"numbers": Numbers.held(numbers, rows)._replace(origin=origin or numbers)}
    piece |= {("label", term): codes for term, (codes, _) in labels.items()}
    gaps, sums = [("label", term) for term, (codes, _) in labels.items() if rows and codes.min() < 0], {}
    with np.errstate(all="ignore"):
        for term, values in numbers.items():
            sums[term] = values.sum(), rows
            if not np.isfinite(sums[term][0]):
                finite = np.isfinite(values)
                sums[term], lacking = (
                    (values[finite].sum(), finite.sum()),
                    np.flatnonzero(~finite).astype(np.int32),
                )
                missing = np.isnan(values[lacking])
                piece["gaps", term] = lacking[missing], lacking[~missing]
                gaps.append(("number", term))
        precisions = {name: precision(values) for name, values in variables.items()}
    distinct = {term: found for term, (_, found) in labels.items()}
    return piece, {
        "rows": rows,
        "labels": distinct,
        "gaps": gaps,
        "sums": sums,
        "precision": precisions,
    }
