"""Evaluating a model's terms on a panel or on any table, into pieces of numbers and codes."""

import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel.engine._pieces import Pieces
from daskpanel.engine._resources import active_client
from daskpanel.engine._sizing import Sizing
from daskpanel.engine._spill import fits
from daskpanel.estimators.effects._levels import Codes, Keys, united
from daskpanel.estimators.effects._reading import Own, Watch, arrays_of, from_block, from_table
from daskpanel.panel._calendar import Calendar, infer_frequency
from daskpanel.panel._checks import DIMENSIONS, find_name, require_dataset
from daskpanel.panel._dates import parse_times
from daskpanel.readers._tables import open_table
from daskpanel.store._load import load
from daskpanel.terms._evaluate import Binding, bind_terms
from daskpanel.terms._evaluator import Limits as Limits
from daskpanel.terms._tree import ID, OVER_TIME, TIME, UNIT, Term, needs_other_rows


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
            return _gathered(pieces, partial(from_table, columns, own, again), numbers, labels, {}, None)
        bound, own = self.bound(numbers, labels, limits)
        if as_panel and any(len(bound.evaluator.spans(own["number", term])) < 2 for term in outcomes):
            raise PanelError(
                "in a panel the outcome must vary over both units and periods; else give a frame"
            )
        rows = bound.blocks.rows.sum()
        # Rows that stand alone take as much room to locate as to keep, and are slow to read.
        again = bound.blocks.repeatable and 4 * bound.blocks.stretches <= rows and _too_many(rows, numbers)
        step = partial(from_block, bound.evaluator, own, list(outcomes), watch, again)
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
        parts = [part for part in pieces.advance("columns", partial(arrays_of, columns))[1] if part]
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
