"""A column of text cells to numbers or labels, batch after batch."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from daskpanel._errors import PanelError, counted, listing, warn
from daskpanel.readers._cells import (
    MISSING_MARKERS,
    NUMBER,
    SPACES,
    Locator,
    arrow_labels,
    bare,
    blank_cells,
    coded_text,
    fits,
    matches,
    plain_numbers,
)
from daskpanel.readers._options import ReadOptions
from daskpanel.readers._rows import Coded
from daskpanel.readers._tally import Tally, has_codes

_SAMPLE_CELLS = 2_000

Values = NDArray[np.float64] | Coded | None


@dataclass
class Known:
    """What holds of a column from one pass over the files to the next. `marks` are by the file's number."""

    kind: str | None = None
    final: bool = False
    seek_mark: bool = False  # the quick parser would pass over a cell that shows it
    marks: dict[int, str] = field(default_factory=dict)


class CellColumn:
    """The first cells that can tell give the kind, and each file's decimal mark. If later ones overturn
    either, `overturned` says so, and the files are read again. Until then a bad cell may yet be good text, so
    it is kept as `fault` for the caller to raise."""

    def __init__(self, name: str, known: Known, options: ReadOptions) -> None:
        self.name, self.known, self.kind = name, known, known.kind
        self.markers = (*MISSING_MARKERS, *(str(marker) for marker in options.missing))
        self.tally, self.blanked = Tally(lenient=options.invalid == "missing"), 0
        self.fault: str | None = None
        self._options, self._misread, self._ambiguous = options, False, False
        self._percent: bool | None = None
        self.start_file(0)

    def start_file(self, number: int) -> None:
        self._file, self.decimal = number, self._options.decimal or self.known.marks.get(number)
        self._assumed: set[str | None] = set()
        self._plain_mark: str | None = None

    def overturned(self) -> bool:
        """After the last cell: whether to read again, with what `known` now says."""
        kind = self.tally.kind
        if self.known.final or kind in (None, self.kind):
            unsought = self._ambiguous and not self.known.seek_mark
            self.known.seek_mark |= unsought
            return (self._misread or unsought) and self.kind == "number"
        self.known.kind, self.known.final = kind, kind == "number"
        return True

    @property
    def attributes(self) -> dict[str, Any]:
        return ({"units": "percent"} if self._percent else {}) | (
            {"invalid_cells": self.blanked} if self.blanked else {}
        )

    @property
    def plain_mark(self) -> str | None:
        """The decimal mark, if the latest cells were numbers as a program writes them."""
        seeking = self.known.seek_mark and self.decimal is None
        return self._plain_mark if self._percent is False and not seeking else None

    @property
    def may_be_codes(self) -> bool:
        return self.kind == "number" and not self.known.final and not self.tally.marked

    def present(self, cells: pa.Array) -> pa.Array:
        """The cells without spaces around them, and null where they are missing."""
        cells = pc.utf8_trim(cells, SPACES)
        return pc.if_else(blank_cells(cells, self.markers), None, cells)

    def inspect(self, cells: pa.Array) -> None:
        """Settle the kind and the decimal mark, as far as a sample of these cells can."""
        if self.kind == "text" or (self.kind and self.decimal):
            return
        present = self.present(cells).drop_null()
        sample = present.take(np.arange(0, len(present), -(-len(present) // _SAMPLE_CELLS) or 1))
        self.guess(sample)
        if self.kind == "number" and self.decimal is None:
            self._find_mark(sample)

    def guess(self, present: pa.Array) -> None:
        if self.kind is None:
            tally = Tally(self.tally.lenient, self.tally.formatted)
            tally.add_cells(present)
            self.kind = tally.kind

    def _find_mark(self, cells: pa.Array) -> None:
        if not matches(cells, "[.,]").any():
            return
        found = fits(bare(cells))
        only_point, only_comma = (found["."] & ~found[","]).sum(), (found[","] & ~found["."]).sum()
        if only_point + only_comma:
            self.decimal = self.known.marks[self._file] = "." if only_point >= only_comma else ","
            self._misread |= bool(self._assumed - {self.decimal})

    def count(self, values: Values) -> Values:
        """Labels, or plain numbers without codes."""
        if not self.known.final and isinstance(values, Coded):
            self.tally.add_cells(arrow_labels(values), values.codes)
        elif not self.known.final and isinstance(values, np.ndarray):
            self.tally.add_numbers(values)
        return values

    def convert(self, cells: pa.Array, usual_decimal: str | None, where: Locator) -> Values:
        """The cells' values. `usual_decimal` stands in while the column itself has not shown its mark."""
        if self.kind is None:
            return None
        if self.kind == "text":
            return self.count(coded_text(cells, self.markers, errors=True))
        decimal, self._plain_mark = self.decimal or usual_decimal, None
        if decimal and self.decimal is None:
            self._assumed.add(decimal)
        if not self._percent and (numbers := self._convert_plain(cells, decimal)) is not None:
            return numbers
        cells = self.present(cells)
        if not self.known.final:
            self.tally.add_cells(cells.drop_null())
        return self._convert_spelt(cells, decimal, where)

    def _convert_plain(self, cells: pa.Array, decimal: str | None) -> Values:
        if decimal is None:
            return None
        try:
            numbers = plain_numbers(cells, decimal, self.markers)
        except pa.ArrowInvalid:
            return None
        telling = bool((np.abs(numbers) > 0).any())
        self._percent = False if telling else self._percent
        self._plain_mark = decimal
        if self.may_be_codes and has_codes(cells, numbers):
            self.tally.add_cells(self.present(cells).drop_null())
            return numbers
        return self.count(numbers)

    def _convert_spelt(self, cells: pa.Array, decimal: str | None, where: Locator) -> NDArray[np.float64]:
        stripped = bare(cells)
        if decimal is None:
            self._find_mark(cells)
            decimal = self.decimal or "."
            doubtful = matches(stripped, NUMBER[decimal]) & matches(stripped, "[.,]")
            if self.decimal is None and doubtful.any():
                self._assumed.add(None)
                self._ambiguous = True
                remedy = (
                    "give decimal='.' or decimal=','"
                    if self._options.offers("decimal")
                    else "save it as plain CSV"
                )
                problem = f"may have a decimal mark or a thousands separator; {remedy}"
                self._note(cells, doubtful, where, problem)
        valid = matches(stripped, NUMBER[decimal])
        invalid = ~valid & np.asarray(cells.is_valid())
        if invalid.any() and self.decimal is None:
            self._find_mark(cells)
        if invalid.any() and self._options.invalid != "missing":
            remedies = {
                "missing": "declare it with missing=",
                "invalid": "blank all such cells with invalid='missing'",
                "text": f"keep the column as text with text={self.name!r}",
            }
            offered = [remedy for option, remedy in remedies.items() if self._options.offers(option)]
            problem = f"is not a number; {', or '.join(offered) or 'fix the cell'}"
            self._note(cells, invalid, where, problem)
        self.blanked += int(invalid.sum())
        digits = pc.replace_substring_regex(
            pc.if_else(valid, stripped, None), f"^\\+|[^-+0-9a-zA-Z{decimal}]", ""
        )
        numbers = pc.replace_substring(digits, decimal, ".").cast(pa.float64()).to_numpy(zero_copy_only=False)
        self._check_percent(cells, numbers, where)
        return numbers

    def _note(self, cells: pa.Array, bad: NDArray[np.bool_], where: Locator, problem: str) -> None:
        row = int(bad.argmax())
        self.fault = (
            self.fault or f"{where(row)}: {cells[row].as_py()[:60]!r} in column {self.name!r} {problem}"
        )

    def _check_percent(self, cells: pa.Array, numbers: NDArray[np.float64], where: Locator) -> None:
        """1.5% is read as 1.5, so a column cannot also hold 0.015."""
        telling = np.abs(numbers) > 0
        if not telling.any():
            return
        signed = matches(cells, "%")
        if self._percent is None:
            self._percent = bool(signed[telling.argmax()])
        if (odd := telling & (signed != self._percent)).any():
            self._note(
                cells, odd, where, "is among numbers with and without a percent sign; write them all one way"
            )


def check_columns(columns: Mapping[str, CellColumn]) -> None:
    """After the last cell."""
    for column in columns.values():
        if column.fault:
            raise PanelError(column.fault)
    blanked = [
        f"{counted(column.blanked, 'cell')} of {name!r}" for name, column in columns.items() if column.blanked
    ]
    if blanked:
        warn(f"text in number columns was left missing: {listing(blanked, 20)}")


def convert_columns(
    columns: Mapping[str, CellColumn], cells: Mapping[str, pa.Array], point_is_usual: bool, where: Locator
) -> dict[str, Values]:
    """Convert a batch. A column that has not shown its decimal mark follows the others, if they agree."""
    for name, values in cells.items():
        columns[name].inspect(values)
    marks = {column.decimal for column in columns.values() if column.kind == "number" and column.decimal}
    usual = next(iter(marks)) if len(marks) == 1 else None
    converted = {}
    for name, values in cells.items():
        column = columns[name]
        undecided = column.kind == "number" and not column.decimal and not marks
        plain = undecided and point_is_usual and not pc.any(pc.match_substring(values, ",")).as_py()
        converted[name] = column.convert(values, "." if plain else usual, where)
    return converted
