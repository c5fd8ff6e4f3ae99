"""Putting long-form rows in order of unit and period, as packed variables."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskpanel._errors import PanelError, counted, listing
from daskpanel.engine._cells import Cells, Ints, running
from daskpanel.engine._packed import Packed, coded
from daskpanel.kernels._ordering import number_cells, sort_cells
from daskpanel.panel._calendar import Calendar, period_labels
from daskpanel.readers._repeats import Repeats
from daskpanel.readers._rows import Rows


@dataclass(frozen=True)
class Grid:
    """Where each unit code and time code lies, and what each column holds.

    `instants` orders the time codes by date. `lookups` has, for each text or date column, its labels
    followed by its missing value, and None for each number column. `units` is None for plain series.
    """

    units: NDArray[Any] | None
    calendar: Calendar
    unit_positions: NDArray[np.int64]
    time_positions: NDArray[np.int64]
    instants: NDArray[np.int64]
    lookups: dict[str, NDArray[Any] | None]
    duplicates: str

    @property
    def shape(self) -> tuple[int, int]:
        return 1 if self.units is None else len(self.units), len(self.calendar)

    def dtype(self, name: str) -> np.dtype[Any]:
        lookup = self.lookups[name]
        return np.dtype(np.float64) if lookup is None else lookup.dtype

    @cached_property
    def _texts(self) -> dict[str, tuple[NDArray[np.int32], NDArray[Any]]]:
        """Labels that were apart, such as 1 and "1", may be one text."""
        lookups = {name: lookup for name, lookup in self.lookups.items() if lookup is not None}
        return {name: coded(lookup) for name, lookup in lookups.items() if lookup.dtype.kind == "O"}

    def pack(self, log: Iterable[Rows], start: int, stop: int) -> tuple[dict[str, Packed], int]:
        """Each column for the units from `start` to `stop`, whose rows are in `log`, and the number of
        cells that had more than one row."""
        parts, shape = (
            [Rows(np.empty(0, np.int32), np.empty(0, np.int32), {}), *log],
            (stop - start, len(self.calendar)),
        )
        numbers, order = self._in_order(parts, start, shape)
        repeats = Repeats.among(numbers)
        if repeats is not None:
            if self.duplicates == "error":
                raise PanelError(self._describe(repeats, start, whole=stop - start == self.shape[0]))
            times = np.concatenate([part.time for part in parts])
            numbers, order = repeats.one_each(numbers, order, self.instants[times], self.duplicates)
        cells, columns = Cells.listed(shape, numbers), {}
        for name, lookup in self.lookups.items():
            blank = np.float64(np.nan) if lookup is None else np.int32(-1)
            given = np.concatenate(
                [part.columns.get(name, np.broadcast_to(blank, len(part.time))) for part in parts]
            )
            values = given if order is None else given.take(order)
            if repeats is not None and self.duplicates in ("mean", "sum") and lookup is None:
                values[repeats.places] = repeats.combined(given, self.duplicates)
            if lookup is None:
                columns[name] = Packed(cells, values)
            else:
                lookup, labels = self._texts.get(name, (lookup, None))
                columns[name] = Packed(cells, lookup.take(values), labels)
        return columns, 0 if repeats is None else len(repeats.numbers)

    def _in_order(self, parts: list[Rows], start: int, shape: tuple[int, int]) -> tuple[Ints, Ints | None]:
        """The rows' cells in order, and the rows that they come from; None if they were in order already."""
        ends = running(np.array([len(part.time) for part in parts])).tolist()
        numbers, origins = np.empty(ends[-1], np.int64), (self.unit_positions - start) * shape[1]
        ordered = True
        for part, (low, high) in zip(parts, pairwise(ends), strict=True):
            ordered &= number_cells(part.unit, part.time, origins, self.time_positions, numbers[low:high])
            ordered &= not 0 < low < high or bool(numbers[low - 1] <= numbers[low])
        return numbers, None if ordered else sort_cells(numbers, *shape)

    def _describe(self, repeats: Repeats, start: int, whole: bool) -> str:
        units, periods = np.divmod(repeats.numbers[:6], len(self.calendar))
        labels = period_labels(self.calendar.times[periods], self.calendar.freq)
        if self.units is not None:
            labels = [
                f"{unit!r} in {label}"
                for unit, label in zip(self.units[start + units].tolist(), labels, strict=True)
            ]
        examples = listing(
            f"{label} ({count} rows)" for label, count in zip(labels, repeats.counts[:6], strict=True)
        )
        cells = counted(len(repeats.numbers), "period" if self.units is None else "(unit, period) pair")
        return (
            f"repeated rows for {'' if whole else 'at least '}{cells} on the {self.calendar.freq} calendar: "
            f"{examples}; "
            f"{'name the column of ids with unit=, or ' * (self.units is None)}"
            "remove them, give a finer freq, or combine them with duplicates='first', 'last', 'mean', "
            "'sum' or 'drop'"
        )
