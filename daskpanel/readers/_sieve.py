"""Telling a table's rows of data from what stands among them: sections, totals, codes and notes.

A few patterns pick the rows that may be something else, and only those are judged one by one. A row is left
out if it holds no number, or if its label and its place both say that it is no data. Any other odd row is refused.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from daskpanel._errors import PanelError
from daskpanel.readers import _labels
from daskpanel.readers._cells import SPACES, arrow_labels, coded_text, is_blank, matches
from daskpanel.readers._header import Header
from daskpanel.readers._odd_row import MAY_BE_NO_DATE, OddRow
from daskpanel.readers._options import Roles, folded
from daskpanel.readers._reading import Reading
from daskpanel.readers._rows import Coded

SECTION = "section"
_MOST_ROWS_ABOUT_COLUMNS = 20


class Sieve:
    """One table's rows, in order. `noun` is "line" or "row"."""

    def __init__(self, place: str, noun: str, header: Header, roles: Roles, reading: Reading) -> None:
        self._place, self._noun, self._header, self._roles = place, noun, header, roles
        self._reading, self._options = reading, reading.options
        self._is_period = lru_cache(1 << 16)(self._options.is_period)
        self._headers = {_signature(row) for row in header.rows}
        self._started = self._after_break = self._summing_up = False
        self._section: str | None = None
        self._doubt: str | None = None  # refused if data follow at once
        self._stop: str | None = None  # refused if data follow at all
        self.keeps_sections = self._options.keeps(SECTION) and SECTION not in roles.variables.values()

    def where(self, line: int) -> str:
        return f"{self._place}, {self._noun} {line:,}"

    def locate(self, lines: NDArray[np.int64], row: int) -> str:
        return self.where(int(lines[row]))

    def is_plain(self, unit: Coded | None, time: Coded, values: Mapping[str, Any]) -> bool:
        """Whether rows that were parsed without a look at them are all data."""
        if self._options.skipped_lines or self.keeps_sections:
            return False
        if not self._options.dated and self._roles.values:
            filled = np.zeros(len(time.codes), bool)
            for column in (values[name] for name in self._roles.values if values[name] is not None):
                filled |= column.codes >= 0 if isinstance(column, Coded) else ~np.isnan(column)
            if not filled.all():
                return False
        return not any(each.any() for each in self._odd_labels(unit, time, self._section is not None))

    def _odd_labels(self, unit: Coded | None, time: Coded, sections: bool = True) -> list[NDArray[np.bool_]]:
        """For the unit, if there is one, and for the time: which labels call for a look at their rows."""
        found = []
        for name, coded in zip(self._roles.keys, filter(None, (unit, time)), strict=True):
            labels = arrow_labels(coded)
            if coded is time and self._options.dated:
                odd = matches(labels, MAY_BE_NO_DATE).copy()
                odd[odd] = [not self._is_period(label) for label in labels.filter(odd).to_pylist()]
            else:
                patterns = [_labels.SUMMARY, _labels.CAPTION, *[_labels.SECTION_TOTAL] * sections]
                patterns += [] if self._options.dated else [_labels.NOTE, _labels.ABOUT_COLUMNS]
                odd = matches(labels, _labels.MAY_SAY_SOMETHING).copy()
                if odd.any():
                    odd[odd] = matches(labels.filter(odd), "|".join(f"(?:{pattern})" for pattern in patterns))
                    odd[odd] = ~matches(labels.filter(odd), "^[A-Z]{1,3}$")
            listed = pa.array([folded(name), *self._options.skipped_labels], labels.type)
            found.append(odd | np.asarray(pc.is_in(pc.utf8_lower(labels), listed)))
        return found

    def sift(
        self,
        lines: NDArray[np.int64],
        cells: Mapping[str, pa.Array],
        row: Callable[[int], Sequence[str]],
        ragged: Sequence[tuple[int, Sequence[str]]] = (),
    ) -> tuple[NDArray[np.bool_], Coded | None]:
        """Which rows are data, and if asked the section of each. `ragged` are rows of another width among them."""
        odd, blank = self._odd_rows(lines, cells)
        kept, done = ~blank, 0
        events = [
            (int(lines[i]), int(i), None)
            for i in np.flatnonzero(odd & ~(blank & np.append(False, blank[:-1])))
        ]
        events += [(line, int(np.searchsorted(lines, line)), texts) for line, texts in ragged]  # type: ignore[misc]
        sections = [(0, self._section)]
        for line, i, texts in sorted(events, key=lambda event: event[0]):
            if kept[done:i].any():
                self.passed()
            done = i + (texts is None)
            if texts is not None:
                self._judge(line, texts)
            elif blank[i]:
                self._break()
            elif self._judge(line, row(i)):
                self.passed()
            else:
                kept[i] = False
            if self._section != sections[-1][1]:
                sections.append((done, self._section))
        if kept[done:].any():
            self.passed()
        if not self.keeps_sections or self._section is None:
            return kept, None
        starts, labels = zip(*sections, strict=True)
        coded = Coded.of(pd.Series(labels, dtype=object))
        return kept, Coded(
            coded.codes[np.searchsorted(starts, np.flatnonzero(kept), "right") - 1], coded.labels
        )

    def _odd_rows(self, lines: NDArray[np.int64], cells: Mapping[str, pa.Array]) -> tuple[Any, Any]:
        """The rows to judge, and those that are wholly blank."""

        def empty(names: Sequence[str], rows: NDArray[np.bool_]) -> NDArray[np.bool_]:
            for name in names:
                if rows.any():
                    rows = rows & (np.asarray(pc.binary_length(pc.utf8_trim(cells[name], SPACES))) == 0)
            return rows

        keys = [coded_text(cells[name]) for name in self._roles.keys]
        odd = np.isin(lines, list(self._options.skipped_lines))
        for coded, labels in zip(keys, self._odd_labels([None, *keys][-2], keys[-1]), strict=True):
            odd |= np.append(labels, True)[coded.codes]
        for name in (
            name for name in cells if folded(name) in self._options.keys - set(map(folded, self._roles.keys))
        ):
            part = coded_text(cells[name])
            odd |= np.append(~matches(arrow_labels(part), "^[0-9]+$"), True)[part.codes]
        if not self._options.dated and self._roles.values:
            odd |= empty(self._roles.values, np.ones(len(lines), bool))
        return odd, empty(self._roles.needed, keys[-1].codes < 0)

    def passed(self) -> None:
        """A row of data was found."""
        if problem := self._stop or self._doubt:
            raise PanelError(problem)
        self._started, self._after_break = True, False

    def _break(self) -> None:
        self._after_break, self._summing_up, self._doubt = True, False, None

    def _leave(self, kind: str, label: str, line: int, option: str = "", remedy: str = "") -> None:
        self._reading.leave_out(kind, label, self.where(line), remedy if self._options.offers(option) else "")

    def _judge(self, line: int, raw: Sequence[str]) -> bool:
        """Whether the row is data."""
        options, row = self._options, OddRow.of(raw, self._header, self._roles, self._options)
        if not row.first:
            self._break()
        elif line in options.skipped_lines or options.skipped_labels & set(
            map(folded, (row.first, *row.keys))
        ):
            pass
        elif _signature(row.cells) in self._headers:
            self._break()
            self._leave("repeated header", row.first, line)
        elif not options.dated and self._started and folded(row.name) in options.keys:
            self._other_header(line, row)
        elif options.keeps(row.name) and (row.whole or self._may_be_an_empty_unit(row)):
            return True
        elif label := row.summary(self._section):
            self._summary(line, label, row)
        elif not self._started and row.is_about_columns and len(self._headers) <= _MOST_ROWS_ABOUT_COLUMNS:
            self._headers.add(_signature(row.cells))
            self._leave("column description", row.first, line, "header", "header= can join to their names")
        elif row.whole and not self._is_note(row):
            return True
        else:
            self._text(line, row)
        return False

    def _may_be_an_empty_unit(self, row: OddRow) -> bool:
        """In a wide table it looks like a section line, so only its own name in `keep` makes it a unit."""
        return not self._options.dated and not row.ragged and self._options.keep is not True

    def _is_note(self, row: OddRow) -> bool:
        """Of a row that has all that data need."""
        if row.dated:
            return row.is_caption and not any(row.others)
        return row.is_caption or (row.is_note and not row.has_numbers and not all(map(is_blank, row.others)))

    def _text(self, line: int, row: OddRow) -> None:
        if not (row.is_note or row.is_one_text):
            undated = self._options.dated and row.name and is_blank(row.time) and not row.ragged
            if row.dated or row.has_numbers or undated or len(self._headers) > _MOST_ROWS_ABOUT_COLUMNS:
                raise PanelError(
                    f"{self.where(line)}: {self._fault(row)}; fix the {self._noun}{self._or_skip(line)}"
                )
        if self._started and row.heads_a_table(self._header, self._options):
            self._other_header(line, row)
            return
        self._break()
        self._section = " ".join(filter(None, row.cells))
        if not self.keeps_sections:
            self._leave("text line", self._section, line, "keep", "keep='section' makes a variable")

    def _summary(self, line: int, label: str, row: OddRow) -> None:
        """A row that could be a unit's is a summary only where one would stand: at the end of a part."""
        self._summing_up |= self._after_break and self._started and not self._options.dated
        if row.whole and not _labels.is_certain_summary(label):
            remedy = f"leave it out with skip={label!r}, or keep it with keep={label!r}"
            problem = f"{label!r} may be a summary or a unit; {remedy if self._options.offers('keep') else 'remove it'}"
            self._doubt = self._doubt or f"{self.where(line)}: {problem}"
        elif self._summing_up:
            self._doubt = self._doubt or (
                f"{self.where(line)}: the summaries that start at {label!r} are followed by rows that may be units "
                "or more summaries; name them in skip=, or keep all with keep=True"
            )
        self._leave("summary row", label, line, "keep", "keep=True keeps" * row.whole)

    def _other_header(self, line: int, row: OddRow) -> None:
        self._stop = self._stop or (
            f"{self.where(line)}: {row.first!r} starts what may be the header of another table; put each table in "
            f"a file of its own{self._or_skip(line)}"
        )
        self._leave("text line", row.first, line)

    def _fault(self, row: OddRow) -> str:
        if row.ragged:
            text = " ".join(row.cells)[:80]
            return f"{len(row.cells)} cells where the header has {len(self._header.names)}: {text!r}"
        if row.dated or not row.time:
            return f"column {self._roles.unit if row.dated else self._roles.time!r} is blank"
        return f"values such as {row.time[:60]!r} in column {self._roles.time!r} are not dates; give date_format="

    def _or_skip(self, line: int) -> str:
        return f", or leave it out with skip={line}" * self._options.offers("skip lines")


def _signature(cells: Sequence[str]) -> str:
    return "\n".join(map(folded, cells)).rstrip("\n")
