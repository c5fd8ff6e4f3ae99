"""From batches of long-form rows, in any order, to a panel in memory or in a store."""

import re
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, warn
from daskpanel._options import one_of
from daskpanel.engine._cells import running
from daskpanel.engine._chunks import Held
from daskpanel.engine._grids import as_grid
from daskpanel.engine._resources import read_memory
from daskpanel.engine._threads import THREADS, ahead
from daskpanel.kernels._codes import tally
from daskpanel.kernels._ordering import sorted_by
from daskpanel.panel._calendar import Calendar, Days, frequency
from daskpanel.panel._checks import DIMENSIONS, checked
from daskpanel.panel._dates import Stamps, chronology, parse_times
from daskpanel.panel._exact import spelt
from daskpanel.panel._spacing import UNITS_SAMPLED, Histories, Spacing
from daskpanel.panel._trading import trading_calendar
from daskpanel.panel._units import check_text_ids, integers_if_plain, unit_labels
from daskpanel.readers._grid import Grid
from daskpanel.readers._repeats import DUPLICATE_RULES
from daskpanel.readers._rows import Batch, Coded, RowLog, Rows, Vocabulary
from daskpanel.store._load import load
from daskpanel.store._save import StoreWriter, chunk_units, write_panel
from daskpanel.store._staging import Destination

# A grid this large with this few rows in a unit more likely comes from a mistaken column than from a panel.
_LARGE_GRID_CELLS, _FEWEST_ROWS_PER_UNIT = 50_000_000, 1.5
_BUCKETS = 64  # or more, if memory is short. Small ones are sorted within the cache
_LARGEST_EAGER_GRID = 4 << 30  # bytes in one variable
_ROWS_SORTED_AT_ONCE = 10_000_000


@dataclass(frozen=True)
class Layout:
    """The user's description of the rows. `text_ids` says that ids came as text whatever their type."""

    unit: str | None
    time: str
    freq: str | None = None
    date_format: str | None = None
    duplicates: str = "error"
    text_ids: bool = False
    calendar: Any = None

    def __post_init__(self) -> None:
        one_of("duplicates", self.duplicates, DUPLICATE_RULES)
        if self.freq is not None and frequency(self.freq) != "daily" and self.calendar is not None:
            raise PanelError(f"calendar applies to a daily panel, not to freq={self.freq!r}")
        if self.unit == self.time:
            raise PanelError(f"unit and time both name the column {self.time!r}")


def build_in_memory(batches: Iterable[Batch], layout: Layout) -> xr.Dataset:
    collector = _Collector(RowLog(), batches)
    return collector.dataset(collector.grid(layout), _LARGEST_EAGER_GRID)


def build(batches: Iterable[Batch], layout: Layout, destination: Destination | None = None) -> xr.Dataset:
    """A panel made within the `daskpanel.read-memory` budget.

    Without a destination, one whose rows fit the budget is returned in memory, and a larger one is read
    lazily from a temporary store that lasts as long as the process.
    """
    budget = read_memory()
    with tempfile.TemporaryDirectory(prefix="daskpanel-") as folder:
        collector = _Collector(RowLog(Path(folder, "rows"), budget), batches)
        grid = collector.grid(layout)
        row_bytes = 8 * (len(grid.lookups) + 1)
        if grid.units is None or (destination is None and row_bytes * collector.rows <= budget):
            panel = collector.dataset(grid, budget // (len(grid.lookups) + 1))
            if destination is None:
                return panel
            write_panel(checked(panel), destination)
        else:
            destination = destination or Destination.temporary()
            collector.write(grid, destination, max(1, budget // row_bytes), Path(folder))
    return load(destination.location)


class _Collector:
    """Takes in all batches, giving their labels codes that hold throughout."""

    def __init__(self, log: RowLog, batches: Iterable[Batch]) -> None:
        self._log = log
        self._units, self._times = Vocabulary(), Vocabulary()
        self._attributes: dict[str, dict[str, Any]] = {}
        self._vocabularies: dict[str, Vocabulary] = {}
        self._numeric: set[str] = set()
        self.rows = self._off_calendar = 0
        self._unit_rows = np.zeros(0, np.int64)
        for batch in batches:
            self._add(batch)
        if mixed := {
            name: self._vocabularies[name] for name in sorted(self._numeric & set(self._vocabularies))
        }:
            self._log = self._log.rewritten(partial(_all_as_labels, mixed))
            for name, vocabulary in mixed.items():
                if not all(re.fullmatch("-?[0-9]+", str(label)) for label in vocabulary.labels):
                    raise PanelError(
                        f"column {name!r} holds numbers in one part of the input and text in another; "
                        f"say which it is with text={name!r} or numbers={name!r}"
                    )

    def _add(self, batch: Batch) -> None:
        if len(batch.time.codes) == 0:
            return
        columns: dict[str, NDArray[Any]] = {}
        for name, values in batch.columns.items():
            self._attributes.setdefault(name, {}).update(batch.attributes.get(name, {}))
            if isinstance(values, Coded):
                columns[name] = self._vocabularies.setdefault(name, Vocabulary()).encode(values)
            elif values is not None:
                columns[name] = values
                self._numeric.add(name)
        time = self._times.encode(batch.time)
        unit = np.zeros_like(time) if batch.unit is None else self._units.encode(batch.unit)
        self._log.append(Rows(unit, time, columns))
        self.rows += len(time)
        counts = np.zeros(1 if batch.unit is None else len(self._units), np.int32)
        tally(unit, counts)
        totals = counts.astype(np.int64)
        totals[: len(self._unit_rows)] += self._unit_rows
        self._unit_rows = totals

    def grid(self, layout: Layout) -> Grid:
        if self.rows == 0:
            raise PanelError("the input has no rows")
        units, unit_positions = None, np.zeros(1, np.int64)
        if layout.unit is not None:
            labels = unit_labels(self._units.labels, layout.unit)
            units, unit_positions = np.unique(
                integers_if_plain(labels) if layout.text_ids else labels, return_inverse=True
            )
            if layout.text_ids:
                check_text_ids(units, layout.unit)
        asked = layout.freq or ("daily" if layout.calendar is not None else None)
        stamps = parse_times(
            self._times.labels, layout.time, asked, layout.date_format, distinct=layout.duplicates == "error"
        )
        histories = partial(self._histories, unit_positions, stamps.values)
        parts = -(-self.rows // _ROWS_SORTED_AT_ONCE)
        spacing = Spacing(
            partial(histories, -(-len(unit_positions) // UNITS_SAMPLED), 0),
            lambda: (histories(parts, part) for part in range(parts)),
            layout.time,
        )
        freq = stamps.freq or spacing.frequency(stamps.values)
        calendar = (
            Calendar.spanning(stamps.values, freq, layout.time)
            if layout.calendar is None
            else trading_calendar(layout.calendar, stamps.values, "calendar")
        )
        cells = len(calendar) * (1 if units is None else len(units))
        if cells > _LARGE_GRID_CELLS and self.rows < _FEWEST_ROWS_PER_UNIT * cells / len(calendar):
            warn(
                f"{self.rows:,} rows spread over {cells // len(calendar):,} units x {len(calendar):,} {freq} "
                f"periods; check that {layout.unit!r} is the unit and {layout.time!r} the time"
            )
        time_positions = calendar.positions(stamps.values)
        if layout.calendar is None:
            _warn_of_lags(layout, calendar, stamps, spacing)
        elif (time_positions < 0).any():
            self._log = self._log.rewritten(lambda rows: rows.take(time_positions[rows.time] >= 0))
            self._off_calendar = self.rows - sum(len(rows.time) for rows in self._log)
        lookups = {name: _lookup(self._vocabularies.get(name)) for name in self._attributes}
        instants = chronology(self._times.labels, stamps)
        return Grid(
            units,
            calendar,
            unit_positions,
            time_positions,
            instants,
            lookups,
            layout.duplicates,
        )

    def _histories(self, unit_positions: NDArray[np.int64], dates: Days, step: int, first: int) -> Histories:
        """Those of every `step`-th unit."""
        chosen, origin = unit_positions % step == first, dates.min()
        days = (dates - origin).astype(np.int64)

        def keys() -> Iterator[NDArray[np.int64]]:
            for rows in self._log:
                taken = np.flatnonzero(chosen.take(rows.unit))
                yield (unit_positions[rows.unit[taken]] << 32) + days[rows.time[taken]]

        ordered = np.sort(np.concatenate(list(keys())))
        units, offsets = np.divmod(ordered[np.diff(ordered, prepend=-1) > 0], 1 << 32)
        return Histories(units, origin + offsets)

    def _notes(self, grid: Grid, repeated: int) -> dict[str, Any]:
        notes = {"duplicates": grid.duplicates, "repeated_cells": repeated} if repeated else {}
        return notes | ({"rows_off_calendar": self._off_calendar} if self._off_calendar else {})

    def dataset(self, grid: Grid, most_bytes: int) -> xr.Dataset:
        """A variable whose rectangle would take more than `most_bytes` is a Dask array."""
        columns, repeated = grid.pack(self._log, 0, grid.shape[0])
        variables = {
            name: ("time", packed.dense()[0], self._attributes[name])
            if grid.units is None
            else (DIMENSIONS, as_grid("rows", Held.of(packed), most_bytes), self._attributes[name])
            for name, packed in columns.items()
        }
        return _skeleton(grid).assign(variables).assign_attrs(self._notes(grid, repeated))

    def write(self, grid: Grid, destination: Destination, rows_in_memory: int, folder: Path) -> None:
        """Sort the rows into buckets of whole chunks, then pack and write one bucket at a time."""
        units = grid.shape[0]
        before = running(np.bincount(grid.unit_positions, self._unit_rows, units).astype(np.int64))
        chunk = chunk_units(before, grid.shape[1])
        starts, size = (
            np.arange(0, units, chunk),
            max(1, min(rows_in_memory // THREADS, self.rows // _BUCKETS)),
        )
        edges = np.append(starts[np.unique(before[starts] // size, return_index=True)[1]], units)
        spilled = self.rows > rows_in_memory
        buckets = {
            pair: RowLog(folder / f"bucket-{pair[0]}" if spilled else None)
            for pair in pairwise(edges.tolist())
        }
        homes = (np.searchsorted(edges, grid.unit_positions, "right") - 1).astype(np.int32)
        for parts in ahead(partial(_sorted_into, homes, len(buckets)), self._log):
            for bucket, rows in zip(buckets.values(), parts, strict=True):
                if len(rows.time):
                    bucket.append(rows)
        self._log.discard()
        with StoreWriter(destination, _skeleton(grid), chunk) as writer:
            arrays = {
                name: writer.declare(name, DIMENSIONS, grid.dtype(name), self._attributes[name])
                for name in grid.lookups
            }

            def pack(pair: tuple[int, int]) -> tuple[int, list[Any]]:
                columns, count = grid.pack(buckets[pair], *pair)
                buckets[pair].discard()
                return count, [array.write(pair[0], columns.pop(name)) for name, array in arrays.items()]

            repeated = 0
            for count, written in ahead(pack, buckets):
                repeated += count
                for each in written:
                    writer.record(each)
            writer.commit(self._notes(grid, repeated))


def _warn_of_lags(layout: Layout, calendar: Calendar, stamps: Stamps, spacing: Spacing) -> None:
    """Of whatever makes a lag something other than the user may expect."""
    if layout.freq is None:
        calendar.warn_of_holes(
            layout.time, "give the trading days as calendar=, or confirm with freq='daily'"
        )
        if not calendar.warn_if_sparse(stamps.values, layout.time) and layout.unit and stamps.freq is None:
            spacing.warn_of_slow_units(calendar.freq, "give freq=, with duplicates= if a period then repeats")
    if layout.unit is not None:
        spacing.warn_of_thin_days(calendar, "give the trading days, or 'weekdays', as calendar=")


def _all_as_labels(vocabularies: dict[str, Vocabulary], rows: Rows) -> Rows:
    """Ids that are short in some batches arrive there as numbers."""
    labels = {
        name: vocabulary.encode(Coded.of(spelt(rows.columns[name])))
        for name, vocabulary in vocabularies.items()
        if name in rows.columns and rows.columns[name].dtype.kind == "f"
    }
    return replace(rows, columns=rows.columns | labels)


def _sorted_into(homes: NDArray[Any], count: int, rows: Rows) -> list[Rows]:
    """The rows of each bucket, in their order."""
    places = homes.take(rows.unit)
    in_order = (places[1:] >= places[:-1]).all()
    ordered = rows if in_order else rows.take(sorted_by(places, count, np.arange(len(places))))
    ends = np.bincount(places, minlength=count).cumsum()
    return [ordered.take(slice(start, stop)) for start, stop in pairwise([0, *ends])]


def _lookup(vocabulary: Vocabulary | None) -> NDArray[Any] | None:
    if vocabulary is None:
        return None
    labels = vocabulary.labels
    if isinstance(labels, pd.DatetimeIndex):
        # Dates such as 9999-12-31, which stand for "open-ended", do not fit in nanoseconds.
        return np.append(
            labels.tz_localize(None).to_numpy().astype("datetime64[us]"), np.datetime64("NaT", "us")
        )
    return np.array(
        [*(str(label) or np.nan for label in ([] if labels is None else labels)), np.nan], dtype=object
    )


def _skeleton(grid: Grid) -> xr.Dataset:
    units = {} if grid.units is None else {"unit": grid.units}
    return xr.Dataset(coords=units | {"time": grid.calendar.coordinate})
