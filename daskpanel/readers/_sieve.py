"""Telling a table's rows of data from what stands among them: sections, totals, codes and notes.

A few patterns pick the rows that may be something else, and only those are judged one by one. A row is left
out if it holds no number, or if its label and its place both say that it is no data. Any other odd row is refused.
"""

import re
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
from daskpanel.readers._cells import SPACES, arrow_labels, coded_text, is_blank, is_number, matches
from daskpanel.readers._header import Header, header_name
from daskpanel.readers._options import Roles, folded
from daskpanel.readers._reading import Reading
from daskpanel.readers._rows import Coded

SECTION = "section"
_MOST_ROWS_ABOUT_COLUMNS = 20
_WORDS = re.compile(r"[^\W\d_]")
_MAY_BE_NO_DATE = r"^[^0-9]|\pL\pL"


class Sieve:
    """One table's rows, in order. `noun` is "line" or "row"."""

    def __init__(self, place: str, noun: str, header: Header, roles: Roles, reading: Reading) -> None:
        self._place, self._noun, self._header, self._roles = place, noun, header, roles
        self._reading, self._options = reading, reading.options
        places = {name: j for j, name in enumerate(header.columns)}
        self._time = places[roles.time] if self._options.dated else None
        named = roles.unit if self._options.dated else roles.time
        self._name = None if named is None else places[named]
        self._values = [name for name in roles.variables if name in roles.numbers] or list(roles.variables)
        self._is_period = lru_cache(1 << 16)(self._options.is_period)
        self._headers = {_signature(row) for row in header.rows}
        self._started = self._after_break = self._summing_up = False
        self._about_columns = 0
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
        if not self._options.dated and self._values:
            filled = np.zeros(len(time.codes), bool)
            for column in (values[name] for name in self._values if values[name] is not None):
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
                odd = matches(labels, _MAY_BE_NO_DATE).copy()
                odd[odd] = [not self._is_period(label) for label in labels.filter(odd).to_pylist()]
            else:
                patterns = [_labels.SUMMARY, _labels.CAPTION, *[_labels.SECTION_TOTAL] * sections]
                patterns += [] if self._options.dated else [_labels.NOTE, _labels.ABOUT_COLUMNS]
                odd = matches(labels, "|".join(f"(?:{pattern})" for pattern in patterns))
                odd = odd & ~matches(labels, "^[A-Z]{1,3}$") if odd.any() else odd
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
                self._judge(line, texts, ragged=True)
            elif blank[i]:
                self._break()
            else:
                kept[i] = self._judge(line, row(i), ragged=False)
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
        if not self._options.dated and self._values:
            odd |= empty(self._values, np.ones(len(lines), bool))
        return odd, empty(self._roles.needed, keys[-1].codes < 0)

    def passed(self) -> None:
        """A row of data was found."""
        if problem := self._stop or self._doubt:
            raise PanelError(problem)
        self._started, self._after_break = True, False

    def _break(self) -> None:
        self._after_break, self._summing_up, self._doubt = True, False, None

    def _leave(self, kind: str, label: str, line: int, remedy: str = "") -> bool:
        self._reading.leave_out(kind, label, self.where(line), remedy)
        return False

    def _judge(self, line: int, raw: Sequence[str], ragged: bool) -> bool:
        """Whether the row is data."""
        cells = _cells(raw)
        if not any(cells):
            self._break()
            return False
        first = next(filter(None, cells))
        name, time = (cells[j] if j is not None and j < len(cells) else "" for j in (self._name, self._time))
        keys = [
            cell
            for cell, column in zip(cells, self._header.columns, strict=False)
            if folded(column) in self._options.keys
        ]
        if line in self._options.skipped_lines or self._options.skipped_labels & set(
            map(folded, (first, *keys))
        ):
            return False
        if _signature(cells) in self._headers:
            self._break()
            return self._leave("repeated header", first, line)
        others = [cell for j, cell in enumerate(cells) if j not in (self._name, self._time)]
        if self._options.dated:
            parts = [cell for cell in keys if cell not in (name, time)]
            time = next((cell for cell in parts if _labels.names_a_statistic(cell)), time)
            placed = self._is_period(time) or (bool(time) and not re.search(r"^[^0-9]|[^\W\d_]{2}", time))
            whole = placed and not ragged and (bool(name) or self._name is None)
        else:
            named = dict(zip(self._header.columns, cells, strict=False))
            placed = False
            whole = (
                not ragged and bool(name) and (any(map(named.get, self._values)) or not _WORDS.search(name))
            )
            whole = whole or (not ragged and bool(name) and not self._values)
            if folded(name) == folded(self._roles.time) and self._started:
                return self._other_header(line, first)
        numbers = any(map(is_number, others)) or is_number(name)
        if whole and self._options.keeps(name):
            self.passed()
            return True
        label = name or first
        if self._is_summary(label, whole) or (not placed and _labels.names_a_statistic(time) and numbers):
            return self._summary(line, label if self._is_summary(label, whole) else time, whole)
        captioned = bool(re.search(_labels.CAPTION, first))
        about = captioned or bool(re.match(_labels.ABOUT_COLUMNS, first))
        if whole:
            if self._options.dated:
                whole = not captioned or any(others)
            elif captioned or re.match(_labels.NOTE, first) or (about and not self._started):
                whole = numbers and not (about and not self._started)
                whole = whole or (all(map(is_blank, others)) and not captioned)
            if whole:
                self.passed()
                return True
        wordy = bool(_WORDS.search(time)) and not re.search("[0-9]", time) and not is_blank(time)
        if (
            not self._started
            and any(others)
            and not placed
            and (about or not numbers or (self._name is None and wordy))
        ):
            self._about_columns += 1
            if self._about_columns <= _MOST_ROWS_ABOUT_COLUMNS:
                self._headers.add(_signature(cells))
                return self._leave(
                    "description of the columns", first, line, "header= can join to their names"
                )
        lone = sum(map(bool, cells)) == 1 and bool(_WORDS.search(first) or not re.search("[0-9]", first))
        incomplete = bool(name) and not ragged and self._time is not None and is_blank(time) and any(others)
        noted = captioned or (bool(re.match(_labels.NOTE, first)) and not (placed and first[0] in "#*"))
        if noted or (
            not placed
            and (lone or (not numbers and not incomplete and self._about_columns <= _MOST_ROWS_ABOUT_COLUMNS))
        ):
            if not (lone or noted or ragged) and all(
                cell for cell, given in zip(cells, self._header.names, strict=False) if given
            ):
                return self._other_header(line, first)
            self._break()
            self._section = " ".join(filter(None, cells))
            return (
                False
                if self.keeps_sections
                else self._leave("text line", self._section, line, "keep='section' makes a variable")
            )
        raise self._refusal(line, raw, ragged, name, time)

    def _is_summary(self, label: str, whole: bool) -> bool:
        if re.match(_labels.SUMMARY, label):
            return not (whole and _labels.is_ticker(label))
        rest = folded(re.sub(_labels.SECTION_TOTAL, "", label))
        return (not whole and rest == "all") or (rest != folded(label) and rest == folded(self._section))

    def _summary(self, line: int, label: str, whole: bool) -> bool:
        """A row that could be a unit's is a summary only where one would stand: at the end of a part."""
        certain = not whole or _labels.is_certain_summary(label)
        self._summing_up |= self._after_break and self._started and not self._options.dated
        if not certain:
            self._doubt = self._doubt or (
                f"{self.where(line)}: {label!r} may be a summary or a unit; leave it out with skip={label!r}, "
                f"or keep it with keep={label!r}"
            )
        elif self._summing_up:
            self._doubt = self._doubt or (
                f"{self.where(line)}: the summaries that start at {label!r} are followed by rows that may be units "
                "or more summaries; name them in skip=, or keep all with keep=True"
            )
        return self._leave("summary row", label, line, "keep=True keeps" if whole else "")

    def _other_header(self, line: int, label: str) -> bool:
        self._stop = self._stop or (
            f"{self.where(line)}: {label!r} starts what may be the header of another table; put each table in a "
            f"file of its own, or if the columns are the same leave it out with skip={line}"
        )
        return self._leave("text line", label, line)

    def _refusal(self, line: int, raw: Sequence[str], ragged: bool, name: str, time: str) -> PanelError:
        if ragged:
            problem = (
                f"{len(raw)} cells where the header has {len(self._header.names)}: {' '.join(raw)[:80]!r}"
            )
        elif self._time is not None and not time:
            problem = f"column {self._roles.time!r} is blank"
        elif self._name is not None and not name:
            problem = f"column {self._header.columns[self._name]!r} is blank"
        else:
            problem = f"values such as {time[:60]!r} in column {self._roles.time!r} are not dates; give date_format="
        return PanelError(
            f"{self.where(line)}: {problem}; fix the {self._noun}, or leave it out with skip={line}"
        )


def _cells(raw: Sequence[str]) -> list[str]:
    """A sentence that its commas cut into cells is one cell again."""
    later = [cell for cell in raw[1:] if cell.strip()]
    if (
        later
        and len(raw[0].split()) > 2
        and all(cell[0] == " " for cell in later)
        and not is_number(raw[-1].strip())
    ):
        return [header_name(",".join([raw[0], *later])), *[""] * (len(raw) - 1)]
    return [header_name(cell.strip("\x1a")) for cell in raw]


def _signature(cells: Sequence[str]) -> str:
    return "\n".join(map(folded, cells)).rstrip("\n")
