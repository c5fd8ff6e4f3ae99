"""Placing long-form rows on the grid of units and periods, and what to do with repeated cells."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskpanel._errors import PanelError, counted, listing
from daskpanel.panel._calendar import Calendar, period_labels
from daskpanel.readers._rows import Rows

DUPLICATE_RULES = ("error", "first", "last", "mean", "sum", "drop")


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

    def fill(self, log: Iterable[Rows], start: int, stop: int) -> tuple[dict[str, NDArray[Any]], int]:
        """Each column for the units from `start` to `stop`, whose rows are in `log`, and the number of
        cells that had more than one row."""
        size = (stop - start) * len(self.calendar)
        counts = np.zeros(size, np.int32)
        for cells, _ in self._cells(log, start):
            np.add.at(counts, cells, np.int32(1))
        repeated = np.flatnonzero(counts > 1)
        if len(repeated) and self.duplicates == "error":
            raise PanelError(self._describe(repeated, counts, start, whole=stop - start == self.shape[0]))

        columns: dict[str, NDArray[Any]] = {
            name: np.full(size, np.nan) if lookup is None else np.full(size, -1, np.int32)
            for name, lookup in self.lookups.items()
        }
        for cells, rows in self._chosen(log, start, size) if len(repeated) else self._cells(log, start):
            for name, values in rows.columns.items():
                columns[name][cells] = values
        if len(repeated) and self.duplicates in ("mean", "sum"):
            self._combine(log, start, repeated, columns)
        for name, lookup in self.lookups.items():
            if self.duplicates == "drop":
                columns[name][repeated] = np.nan if lookup is None else -1
            values = columns[name] if lookup is None else lookup[columns[name]]
            columns[name] = values.reshape(stop - start, len(self.calendar))
        return columns, len(repeated)

    def _cells(self, log: Iterable[Rows], start: int) -> Iterator[tuple[NDArray[np.int64], Rows]]:
        offsets = (self.unit_positions - start) * len(self.calendar)
        for rows in log:
            yield offsets.take(rows.unit) + self.time_positions.take(rows.time), rows

    def _chosen(self, log: Iterable[Rows], start: int, size: int) -> Iterator[tuple[NDArray[np.int64], Rows]]:
        """One row per cell: the first or the last by date, and among equal dates by order in the input."""
        sign = -1 if self.duplicates == "first" else 1

        def ranked() -> Iterator[tuple[NDArray[np.int64], Rows, NDArray[np.int64]]]:
            seen = 0
            for cells, rows in self._cells(log, start):
                yield cells, rows, sign * ((self.instants[rows.time] << 40) + seen + np.arange(len(cells)))
                seen += len(cells)

        best = np.full(size, np.iinfo(np.int64).min)
        for cells, _, ranks in ranked():
            np.maximum.at(best, cells, ranks)
        for cells, rows, ranks in ranked():
            winners = ranks == best[cells]
            yield cells[winners], rows.take(winners)

    def _combine(
        self, log: Iterable[Rows], start: int, repeated: NDArray[np.int64], columns: dict[str, NDArray[Any]]
    ) -> None:
        names = [name for name, lookup in self.lookups.items() if lookup is None]
        sums, counts = np.zeros((2, len(names), len(repeated)))
        for cells, rows in self._cells(log, start):
            slots = np.minimum(np.searchsorted(repeated, cells), len(repeated) - 1)
            for j, name in enumerate(names):
                if name in rows.columns:
                    taken = (repeated[slots] == cells) & ~np.isnan(rows.columns[name])
                    np.add.at(sums[j], slots[taken], rows.columns[name][taken])
                    np.add.at(counts[j], slots[taken], 1.0)
        combined = sums / np.maximum(counts, 1) if self.duplicates == "mean" else sums
        for j, name in enumerate(names):
            columns[name][repeated] = np.where(counts[j] > 0, combined[j], np.nan)

    def _describe(
        self, repeated: NDArray[np.int64], counts: NDArray[np.int32], start: int, whole: bool
    ) -> str:
        units, periods = np.divmod(repeated[:6], len(self.calendar))
        labels = period_labels(self.calendar.times[periods], self.calendar.freq)
        if self.units is not None:
            labels = [
                f"{unit!r} in {label}"
                for unit, label in zip(self.units[start + units].tolist(), labels, strict=True)
            ]
        examples = listing(
            f"{label} ({count} rows)" for label, count in zip(labels, counts[repeated[:6]], strict=True)
        )
        cells = counted(len(repeated), "period" if self.units is None else "(unit, period) pair")
        return (
            f"repeated rows for {'' if whole else 'at least '}{cells} on the {self.calendar.freq} calendar: "
            f"{examples}; "
            f"{'name the column of ids with unit=, or ' * (self.units is None)}"
            "remove them, give a finer freq, or combine them with duplicates='first', 'last', 'mean', "
            "'sum' or 'drop'"
        )
