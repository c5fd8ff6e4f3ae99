"""What one row that may be no data shows by itself. Its place among the others is the sieve's matter."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from daskpanel.readers import _labels
from daskpanel.readers._cells import is_blank, is_number
from daskpanel.readers._header import Header, header_name
from daskpanel.readers._options import ReadOptions, Roles, folded

_LETTER = re.compile(r"[^\W\d_]")
MAY_BE_NO_DATE = r"^[^0-9]|[A-Za-z]{2}"


@dataclass(frozen=True)
class OddRow:
    """`name` and `time` are its cells in the key columns, `keys` those in all of them, and `others` the rest.

    It is `dated` if its time is a period or an attempt at one, and `whole` if it has all that a row of data needs.
    """

    cells: list[str]
    ragged: bool
    name: str
    time: str
    keys: list[str]
    others: list[str]
    dated: bool
    whole: bool

    @classmethod
    def of(cls, raw: Sequence[str], header: Header, roles: Roles, options: ReadOptions) -> "OddRow":
        ragged = len(raw) != len(header.names)
        cells = _sentence(raw, ragged) or [header_name(cell.strip("\x1a")) for cell in raw]
        by_column = dict(zip(header.columns, cells, strict=False))
        keys = [cell for column, cell in by_column.items() if folded(column) in options.keys]
        others = [cell for column, cell in by_column.items() if column not in roles.keys] + cells[
            len(by_column) :
        ]
        if not options.dated:
            name = by_column.get(roles.time, "")
            filled = any(others) or not roles.variables or not _LETTER.search(name)
            return cls(cells, ragged, name, "", keys, others, False, bool(name) and filled and not ragged)
        name, time = by_column.get(roles.unit or "", ""), by_column.get(roles.time, "")
        time = next((part for part in keys if part != name and _labels.names_a_statistic(part)), time)
        dated = bool(time) and (not re.search(MAY_BE_NO_DATE, time) or options.is_period(time))
        whole = dated and not ragged and (bool(name) or roles.unit is None)
        return cls(cells, ragged, name, time, keys, others, dated, whole)

    @property
    def first(self) -> str:
        return next(filter(None, self.cells), "")

    @property
    def has_numbers(self) -> bool:
        return any(map(is_number, (self.name, *self.others)))

    @property
    def is_caption(self) -> bool:
        """Such as "Generated on" or "Rows:", before a value."""
        return bool(re.search(_labels.CAPTION, self.first))

    @property
    def is_note(self) -> bool:
        """A fund's name, too, may start with # or *."""
        marked = self.first[0] in "#*%" and (self.dated or self.has_numbers)
        return self.is_caption or (bool(re.match(_labels.NOTE, self.first)) and not marked)

    @property
    def is_one_text(self) -> bool:
        wordy = bool(_LETTER.search(self.first)) or not re.search("[0-9]", self.first)
        return sum(map(bool, self.cells)) == 1 and wordy and not self.dated

    @property
    def is_about_columns(self) -> bool:
        """Codes, units or transforms. Without a unit's name, any word in the place of the date says so."""
        word = (
            bool(_LETTER.search(self.time)) and not re.search("[0-9]", self.time) and not is_blank(self.time)
        )
        labelled = self.is_caption or bool(re.match(_labels.ABOUT_COLUMNS, self.first))
        if self.whole:
            return labelled and not self.dated and not all(map(is_blank, self.others))
        if self.dated or not any(self.others):
            return False
        return (
            labelled
            or (word and not self.name)
            or (not self.has_numbers and bool(self.time or not self.name))
        )

    def heads_a_table(self, header: Header, options: ReadOptions) -> bool:
        """Whether it has a word over each column of values, or names or leaves blank the keys as a header does."""
        if self.ragged or self.is_note or not any(self.others):
            return False
        named = [
            cell
            for cell, name in zip(self.cells, header.names, strict=True)
            if name and folded(name) not in options.keys
        ]
        keyed = all(not cell or folded(cell) in options.keys for cell in self.keys)
        return all(named) or (keyed and not self.is_one_text)

    def summary(self, section: str | None) -> str | None:
        """The label that makes it a total, an average or a benchmark."""
        label = self.name or self.first
        if re.match(_labels.SUMMARY, label):
            return None if self.whole and _labels.is_ticker(label) else label
        rest = folded(re.sub(_labels.SECTION_TOTAL, "", label))
        if (rest == "all" and not self.whole) or (section and folded(label) != rest == folded(section)):
            return label
        return (
            self.time
            if not self.dated and self.has_numbers and _labels.names_a_statistic(self.time)
            else None
        )


def _sentence(raw: Sequence[str], ragged: bool) -> list[str] | None:
    """A sentence that its commas cut into cells is one cell again."""
    later = [cell for cell in raw[1:] if cell.strip()]
    if not later or len(raw[0].split()) < 3 or not all(cell[0] == " " for cell in later):
        return None
    if any(re.fullmatch("[-+0-9.,/%]+", cell.strip()) for cell in (later[:-1] if ragged else later)):
        return None
    return [header_name(",".join([raw[0], *later])), *[""] * (len(raw) - 1)]
