"""Columns of text cells to numbers or labels, batch after batch."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from daskpanel._errors import PanelError, counted, listing, warn
from daskpanel.readers._options import ReadOptions
from daskpanel.readers._rows import Coded

_WORDS = (
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "<na>",
    "#n/a",
    "#na",
    "#div/0!",
    "#value!",
    "#ref!",
    "#num!",
)
MISSING_MARKERS = (
    *("", ".", "..", "-", "--", "\u2013", "\u2014", "?", "NaN", "\\N"),
    *(spelling for word in _WORDS for spelling in (word, word.upper(), word.title())),
)
_SAMPLE_CELLS = 2_000
_SPACES = " \t\r\n\u00a0\u2009\u202f\u200b\ufeff"
_ID_LIKE = re.compile(r"0[0-9]+|[0-9]{16,}")


def _number_pattern(decimal: str) -> str:
    point, group = re.escape(decimal), "[ '\u2019\u00a0\u2009\u202f" + ("," if decimal == "." else ".") + "]"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}})"
    return rf"^[+-]?(?:(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][+-]?[0-9]+)?|(?i:inf|infinity))$"


_NUMBER = {decimal: _number_pattern(decimal) for decimal in ".,"}
_REWRITES = (
    ("[\u2212\u2013]", "-"),
    ("^([(+-]?)[$€£¥][ \u00a0]*", r"\1"),
    ("[ \u00a0\u202f]*[%$€£¥](\\)?)$", r"\1"),
    (r"^\((.*)\)$", r"-\1"),
    (r"^([0-9.,]+)-$", r"-\1"),
    ("^(?i:true)$", "1"),
    ("^(?i:false)$", "0"),
)

Locator = Callable[[int], str]


def coded_text(cells: pa.Array, missing: tuple[str, ...] = ("",)) -> Coded:
    """Labels without the spaces around them. The work is done on the distinct ones."""
    encoded = cells if pa.types.is_dictionary(cells.type) else pc.dictionary_encode(cells)
    labels = pc.utf8_trim(encoded.dictionary, _SPACES)
    if not pc.all(pc.string_is_ascii(labels)).as_py():  # spellings that look the same are the same
        composed = [
            unicodedata.normalize("NFC", label).replace("\u00a0", " ") for label in labels.to_pylist()
        ]
        labels = pa.array(composed, labels.type)
    kept = ~np.asarray(pc.is_in(labels, pa.array(missing, labels.type)))
    positions = np.append(np.where(kept, kept.cumsum() - 1, -1), -1).astype(np.int32)
    codes = positions[encoded.indices.fill_null(-1).to_numpy()]
    return Coded(codes, pd.Index(pd.arrays.ArrowExtensionArray(labels.filter(kept).cast(pa.string()))))


def coded_ids(cells: pa.Array, column: str, where: Locator) -> Coded:
    coded = coded_text(cells)
    if (coded.codes < 0).any():
        raise PanelError(
            f"{where(int(coded.codes.argmin()))}: column {column!r} is blank; fill or remove such rows"
        )
    return coded


def plain_numbers(cells: pa.Array, decimal: str, markers: tuple[str, ...]) -> NDArray[np.float64]:
    """Numbers as a program writes them. Raises `ArrowInvalid` at any other spelling."""
    cells = pc.if_else(pc.is_in(cells, pa.array(markers, cells.type)), None, cells)
    if decimal == ",":  # a point must not pass for the mark
        cells = pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")
    return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _bare(cells: pa.Array) -> pa.Array:
    """Cells without currency and percent signs, and with one kind of minus."""
    for pattern, replacement in _REWRITES:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def _fits(bare: pa.Array) -> dict[str, NDArray[np.bool_]]:
    """Which cells are numbers under each decimal mark."""
    return {mark: np.asarray(pc.match_substring_regex(bare, _NUMBER[mark]).fill_null(False)) for mark in ".,"}


class CellColumn:
    """One column. Whether it is numbers or text, and its decimal mark, are settled by the first cells
    that can tell; a later cell that disagrees is reported, never read another way."""

    def __init__(self, name: str, kind: str | None, options: ReadOptions) -> None:
        self.name, self.kind, self.decimal = name, kind, options.decimal
        self.blanked = 0
        self._blank_invalid = options.invalid == "missing"
        self.markers = (*MISSING_MARKERS, *(str(marker) for marker in options.missing))
        self._percent: bool | None = None
        self._plain_mark: str | None = None

    def start_file(self, options: ReadOptions) -> None:
        """Each file shows its own decimal mark."""
        self.decimal, self._plain_mark = options.decimal, None

    @property
    def attributes(self) -> dict[str, Any]:
        return ({"units": "percent"} if self._percent else {}) | (
            {"invalid_cells": self.blanked} if self.blanked else {}
        )

    @property
    def plain_mark(self) -> str | None:
        """The decimal mark, if the latest cells were numbers as a program writes them."""
        return self._plain_mark if self._percent is False else None

    def _cleaned(self, cells: pa.Array) -> pa.Array:
        cells = pc.utf8_trim(cells, _SPACES)
        return pc.if_else(pc.is_in(cells, pa.array(self.markers, cells.type)), None, cells)

    def _sample(self, cells: pa.Array) -> pa.Array:
        present = self._cleaned(cells).drop_null()
        return present.take(np.arange(0, len(present), -(-len(present) // _SAMPLE_CELLS) or 1))

    def guess(self, cells: pa.Array) -> str | None:
        """Whether these cells are mostly numbers, and not codes with leading zeros."""
        sample = self._sample(cells)
        if len(sample) == 0:
            return None
        fits, texts = _fits(_bare(sample)), sample.to_pylist()
        ids = all(text.isalnum() for text in texts) and any(_ID_LIKE.fullmatch(text) for text in texts)
        return "number" if (fits["."] | fits[","]).mean() >= 0.5 and not ids else "text"

    def inspect(self, cells: pa.Array) -> None:
        """Settle the kind and the decimal mark, as far as these cells can."""
        if self.kind == "text" or (self.kind and self.decimal):
            return
        sample = self._sample(cells)
        if len(sample) == 0:
            return
        fits = _fits(_bare(sample))
        self.kind = self.kind or self.guess(sample)
        only_point, only_comma = (fits["."] & ~fits[","]).sum(), (fits[","] & ~fits["."]).sum()
        if self.kind == "number" and self.decimal is None and only_point + only_comma:
            self.decimal = "." if only_point >= only_comma else ","

    def convert(
        self, cells: pa.Array, usual_decimal: str | None, where: Locator
    ) -> NDArray[np.float64] | Coded | None:
        """The cells' values. `usual_decimal` stands in while the column itself has not shown its mark."""
        if self.kind is None:
            return None
        if self.kind == "text":
            return coded_text(cells, self.markers)
        decimal = self.decimal or usual_decimal
        if decimal and not self._percent:
            try:
                numbers = plain_numbers(cells, decimal, self.markers)
            except pa.ArrowInvalid:
                pass
            else:
                if self._percent is None and (np.abs(numbers) > 0).any():
                    self._percent = False
                self._plain_mark = decimal
                return numbers
        self._plain_mark = None
        return self._convert_spelt(self._cleaned(cells), decimal, where)

    def _convert_spelt(self, cells: pa.Array, decimal: str | None, where: Locator) -> NDArray[np.float64]:
        bare = _bare(cells)
        if decimal is None:
            marked = np.asarray(pc.match_substring_regex(bare, "^[^a-df-zA-DF-Z]*[0-9][.,]").fill_null(False))
            if marked.any():
                self.inspect(cells.filter(marked))
                if self.decimal is None:
                    row = int(marked.argmax())
                    raise PanelError(
                        f"{where(row)}: "
                        f"{cells[row].as_py()!r} in column {self.name!r} may have a decimal mark or a "
                        "thousands separator; give decimal='.' or decimal=','"
                    )
            decimal = self.decimal or "."
        valid = np.asarray(pc.match_substring_regex(bare, _NUMBER[decimal]).fill_null(False))
        invalid = ~valid & np.asarray(cells.is_valid())
        if invalid.any() and not self._blank_invalid:
            row = int(invalid.argmax())
            raise PanelError(
                f"{where(row)}: {cells[row].as_py()[:60]!r} in column {self.name!r} is not a number; "
                "declare it with "
                "missing=, blank all such cells with invalid='missing', "
                f"or keep the column as text with text={self.name!r}"
            )
        self.blanked += int(invalid.sum())
        digits = pc.replace_substring_regex(
            pc.if_else(valid, bare, None), f"^\\+|[^-+0-9a-zA-Z{decimal}]", ""
        )
        numbers = pc.replace_substring(digits, decimal, ".").cast(pa.float64()).to_numpy(zero_copy_only=False)
        self._check_percent(cells, numbers, where)
        return numbers

    def _check_percent(self, cells: pa.Array, numbers: NDArray[np.float64], where: Locator) -> None:
        """1.5% is read as 1.5, so a column cannot also hold 0.015."""
        telling = np.flatnonzero(np.abs(numbers) > 0)
        if len(telling) == 0:
            return
        signed = np.asarray(pc.match_substring(cells, "%").fill_null(False))[telling]
        if self._percent is None:
            self._percent = bool(signed[0])
        if (signed != self._percent).any():
            row = int(telling[(signed != self._percent).argmax()])
            raise PanelError(
                f"{where(row)}: column {self.name!r} mixes numbers with and without a percent sign, such as "
                f"{cells[row].as_py()!r}; write them all one way"
            )


def warn_of_blanked(columns: Mapping[str, CellColumn]) -> None:
    blanked = [
        f"{counted(column.blanked, 'cell')} of {name!r}" for name, column in columns.items() if column.blanked
    ]
    if blanked:
        warn(f"text in number columns was left missing: {listing(blanked, 20)}")


def convert_columns(
    columns: Mapping[str, CellColumn], cells: Mapping[str, pa.Array], point_is_usual: bool, where: Locator
) -> dict[str, NDArray[np.float64] | Coded | None]:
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
