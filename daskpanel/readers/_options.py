"""The options of `read` that concern the files, and what they mean for each column."""

import datetime
import numbers
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from daskpanel._errors import PanelError, silenced
from daskpanel._options import one_of
from daskpanel.panel._checks import find_name
from daskpanel.panel._dates import parse_times, spells_a_period
from daskpanel.readers._frames import column_roles

ONLY_IN_READ = ("text", "decimal", "header", "skip", "keep")


def as_tuple(value: Any) -> tuple[Any, ...]:
    """One value, or several."""
    return (value,) if isinstance(value, str | numbers.Real | datetime.date) else tuple(value)


def folded(label: object) -> str:
    return " ".join(str(label).split()).casefold()


@dataclass(frozen=True)
class Roles:
    """What a file's columns are for. `variables` maps each column that is read to its variable."""

    unit: str | None
    time: str
    variables: dict[str, str]
    text: frozenset[str]
    numbers: frozenset[str]

    def kind(self, name: str) -> str | None:
        return "text" if name in self.text else "number" if name in self.numbers else None

    @property
    def keys(self) -> list[str]:
        return [self.time] if self.unit is None else [self.unit, self.time]

    @cached_property
    def values(self) -> list[str]:
        """The columns that are declared numbers, as a wide table's are; else all."""
        return [name for name in self.variables if name in self.numbers] or list(self.variables)

    @property
    def needed(self) -> list[str]:
        return [*self.keys, *self.variables]


@dataclass(frozen=True)
class ReadOptions:
    """`time` is the column that labels each row. Unless the table is `dated`, it holds ids."""

    unit: str | None
    time: str
    columns: tuple[str, ...] | None = None
    text: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()
    missing: tuple[str | float, ...] = ()
    invalid: str = "error"
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: tuple[str, ...] = ()
    header: tuple[int, ...] | tuple[str, ...] | None = None  # line numbers, or names; () if there is none
    skip: tuple[str | int, ...] = ()
    keep: tuple[str, ...] | bool = False
    dated: bool = True
    date_format: str | None = None
    time_parts: tuple[str, ...] = ()  # the month, quarter or day beside a year in `time`
    is_number: Callable[[str], bool] | None = None  # the columns of a wide table's values, by their name
    lenient: bool = False  # columns that are named but absent are passed over
    unoffered: tuple[str, ...] = ()  # options that no message may suggest, because the user cannot give them
    sample: bool = False  # read only a little of each file

    def __post_init__(self) -> None:
        one_of("invalid", self.invalid, ("error", "missing"))
        if self.decimal is not None:
            one_of("decimal", self.decimal, (".", ","))
        if self.delimiter is not None and not re.fullmatch(
            r"[\x01-\x09\x0b\x0c\x0e-!#-\x7f]", self.delimiter
        ):
            raise PanelError(f"delimiter must be one ASCII character, not {self.delimiter!r}")
        lines = self.header_lines
        if lines and (len(lines) < len(self.header or ()) or min(lines) < 1):
            raise PanelError(
                f"header takes line numbers, counted from 1, or names for a file without a header, not {self.header}"
            )

    @property
    def header_lines(self) -> list[int]:
        return sorted(line for line in self.header or () if not isinstance(line, str))

    @cached_property
    def keys(self) -> set[str]:
        return {folded(name) for name in (self.unit, self.time, *self.time_parts) if name is not None}

    @cached_property
    def skipped_lines(self) -> set[int]:
        return {int(line) for line in self.skip if not isinstance(line, str)}

    @cached_property
    def skipped_labels(self) -> set[str]:
        return {folded(label) for label in self.skip if isinstance(label, str)}

    def offers(self, option: str) -> bool:
        return option not in self.unoffered and option.partition(" ")[0] not in self.unoffered

    def keeps(self, label: str) -> bool:
        return self.keep if isinstance(self.keep, bool) else folded(label) in map(folded, self.keep)

    def is_period(self, cell: str) -> bool:
        if spells_a_period(cell):
            return True
        try:
            with silenced():
                return bool(self.date_format and parse_times(pd.Index([cell]), "", None, self.date_format))
        except PanelError:
            return False

    def roles(self, names: Sequence[str]) -> Roles:
        present = set(map(folded, names))
        text, numeric, chosen = (
            frozenset(
                find_name(name, names, "column")
                for name in listed
                if not self.lenient or folded(name) in present
            )
            for listed in (self.text, self.numbers, self.columns or ())
        )
        keys = {find_name(name, names, "column") for name in (self.unit, self.time) if name is not None}
        parts = {find_name(name, names, "column") for name in self.time_parts}
        wanted = (
            {name for name in names if folded(name) not in self.skipped_labels}
            if self.columns is None
            else chosen
        )
        names = [name for name in names if name in keys or name in parts or name in wanted]
        numeric |= frozenset(filter(self.is_number, names)) - text if self.is_number else frozenset()
        return Roles(*column_roles(names, self.unit, self.time), text | parts, numeric)
