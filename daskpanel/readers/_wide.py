"""Wide tables, with a column for each unit or for each period, to long rows."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from daskpanel._errors import PanelError, listing
from daskpanel.panel._dates import spells_a_period
from daskpanel.readers._options import as_tuple
from daskpanel.readers._rows import Batch, Coded

_MOST_CELLS = 4_000_000


@dataclass(frozen=True)
class Melt:
    """The file is read with its one labelled column in the place of time."""

    variables: tuple[str, ...]
    key: str
    rows_are_periods: bool

    @classmethod
    def asked(cls, wide: str | Sequence[str] | None, unit: str | None, time: str | None) -> "Melt | None":
        if wide is None:
            if time is None:
                raise PanelError(
                    "give time=, the column of dates; or wide=, if each period has a column of its own"
                )
            return None
        if (unit is None) == (time is None) or not as_tuple(wide):
            raise PanelError(
                "a wide table labels its rows with one column: give time= or unit=, and leave the other None"
            )
        return cls(tuple(map(str, as_tuple(wide))), str(unit or time), unit is None)

    def _place(self, column: str) -> tuple[str, str] | None:
        """The variable that a column holds, and its unit or period."""
        if re.fullmatch("(column_|Unnamed: )[0-9]+", column):  # it has no name
            return None
        separator = "[ _.]" if self.rows_are_periods else "[ _.]?"
        if len(self.variables) == 1 and (self.rows_are_periods or spells_a_period(column)):
            return self.variables[0], column
        for variable in sorted(self.variables, key=len, reverse=True):
            stub = re.escape(variable)
            found = re.fullmatch(f"(?i){stub}{separator}(.+)", column) or re.fullmatch(
                f"(?i)(.+)[ _.]{stub}", column
            )
            if found and (self.rows_are_periods or spells_a_period(found[1].replace("_", "-"))):
                return variable, found[1] if self.rows_are_periods else found[1].replace("_", "-")
        return None

    def holds_values(self, column: str) -> bool:
        return self._place(column) is not None

    def long(self, batches: Iterable[Batch], file: str) -> Iterator[Batch]:
        """A blank cell makes no row. Other columns, such as a name, are repeated in each row."""
        for batch in batches:
            places = {column: place for column in batch.columns if (place := self._place(column))}
            if lacking := set(self.variables) - {variable for variable, _ in places.values()}:
                raise PanelError(
                    f"{file} has no column for {listing(map(repr, sorted(lacking)))} that is named like "
                    "1990-01 or "
                    f"{min(lacking)}1990; it has {listing(batch.columns)}"
                )
            if len(set(places.values())) < len(places) or set(self.variables) & (
                set(batch.columns) - set(places)
            ):
                raise PanelError(f"{file} has two columns for one variable and period; choose with columns=")
            odd = [
                column for column in batch.columns if column not in places and re.search("[0-9]{2}", column)
            ]
            if odd and not self.rows_are_periods:
                raise PanelError(
                    f"{file}: the columns {listing(map(repr, odd))} do not read as periods; rename them, "
                    f"or leave them out with skip={odd[:50]}"
                )
            size = max(1, _MOST_CELLS // len(places))
            for start in range(0, len(batch.time.codes), size):
                yield self._melt(batch, places, slice(start, start + size), file)

    def _melt(self, batch: Batch, places: dict[str, tuple[str, str]], part: slice, file: str) -> Batch:
        labels = {label: j for j, label in enumerate(dict.fromkeys(label for _, label in places.values()))}
        keys = batch.time.codes[part]
        grids = {variable: np.full((len(keys), len(labels)), np.nan) for variable in self.variables}
        units: dict[str, set[Any]] = {variable: set() for variable in self.variables}
        for column, (variable, label) in places.items():
            values = batch.columns[column]
            if isinstance(values, Coded):
                raise PanelError(
                    f"{file}: column {column!r} holds text or dates, not values of {variable!r}; "
                    f"leave it out with skip={column!r}"
                )
            if values is not None:
                grids[variable][:, labels[label]] = values[part]
                units[variable] |= (
                    {batch.attributes.get(column, {}).get("units")} if (np.abs(values) > 0).any() else set()
                )
        if mixed := [variable for variable, found in units.items() if len(found) > 1]:
            raise PanelError(
                f"{file}: some columns of {mixed[0]!r} are shown as percent and others are not; "
                "write them all one way"
            )
        rows, across = np.nonzero(np.any([~np.isnan(grid) for grid in grids.values()], axis=0))
        found: dict[str, Any] = {variable: grid[rows, across] for variable, grid in grids.items()}
        for column in (column for column in batch.columns if column not in places):
            values = batch.columns[column]
            found[column] = (
                Coded(values.codes[part][rows], values.labels)
                if isinstance(values, Coded)
                else None
                if values is None
                else values[part][rows]
            )
        attributes = {name: batch.attributes.get(name, {}) for name in found}
        attributes |= {
            variable: {"units": kind} for variable, kinds in units.items() for kind in kinds - {None}
        }
        ids = Coded(across, pd.Index(list(labels), dtype=object)), Coded(keys[rows], batch.time.labels)
        return Batch(*(ids if self.rows_are_periods else ids[::-1]), found, attributes)
