"""The options of `read` that concern the files, and what they mean for each column."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from daskpanel._errors import PanelError
from daskpanel._options import one_of
from daskpanel.panel._checks import find_name
from daskpanel.readers._frames import column_roles

MOST_COLUMNS = 100_000


def as_tuple(value: Any) -> tuple[Any, ...]:
    """One value, or several."""
    return (value,) if isinstance(value, str | int | float) else tuple(value)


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
    def needed(self) -> list[str]:
        return [name for name in (self.unit, self.time, *self.variables) if name is not None]


@dataclass(frozen=True)
class ReadOptions:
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
    is_number: Callable[[str], bool] | None = None  # further columns that are numbers, by their name
    lenient: bool = False  # columns that are named but absent are passed over

    def __post_init__(self) -> None:
        one_of("invalid", self.invalid, ("error", "missing"))
        if self.decimal is not None:
            one_of("decimal", self.decimal, (".", ","))
        if self.delimiter is not None and (len(self.delimiter) != 1 or not self.delimiter.isascii()):
            raise PanelError(f"delimiter must be one ASCII character, not {self.delimiter!r}")

    def roles(self, names: Sequence[str], file: str) -> Roles:
        if len(names) > MOST_COLUMNS:
            raise PanelError(
                f"{file} has {len(names):,} columns, over the limit of {MOST_COLUMNS:,}; check delimiter="
            )
        present = {name.casefold() for name in names}
        try:
            text, numbers, chosen = (
                frozenset(
                    find_name(name, names, "column") for name in listed if not self.lenient or name in present
                )
                for listed in (self.text, self.numbers, self.columns or ())
            )
            if self.columns is not None:
                ids = {
                    find_name(name, names, "column") for name in (self.unit, self.time) if name is not None
                }
                names = [name for name in names if name in chosen | ids]
            numbers |= frozenset(filter(self.is_number, names)) - text if self.is_number else frozenset()
            return Roles(*column_roles(names, self.unit, self.time), text, numbers)
        except PanelError as error:
            raise PanelError(f"{file}: {error}") from None
