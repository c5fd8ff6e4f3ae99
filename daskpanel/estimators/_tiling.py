"""Laying a block's usable rows out in tiles, so that few lanes of a kernel's vectors are idle.

A lane takes a *spell*: a run of windows in each of which one unit has a row. Over the whole sample that is the
unit. Spells of like lifetimes share a tile, which covers only their windows.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from daskpanel.engine._cells import Cells, Ints, running
from daskpanel.estimators._bands import Band, Bands, by_lifetime
from daskpanel.estimators._linear import Floats
from daskpanel.kernels._lanes import LANES
from daskpanel.kernels._tiles import aligned_lanes, gather_column, gather_series, index_tiles, scatter_lanes
from daskpanel.terms._sample import Sample, Windows

# Short tiles are filled together, up to what stays in the cache.
_BATCH_SLOTS = 512
# What it costs to add one more band's sums to the total, as a number of lanes.
_BAND_OVERHEAD = 96


@dataclass(slots=True)
class Tile:
    """Its windows begin at the slots `starts`, and have `width` slots.

    In a tiling by the calendar they are these of the `windows`, and a slot of one is that of its `periods`.
    `units` are the positions in the block of the lanes in use, and `places` the period in each (slot, lane), or -1.
    """

    values: Floats
    starts: Ints
    width: int
    windows: slice
    periods: slice
    units: Ints
    places: NDArray[np.int32]


Fill = Callable[[Tile, int, Floats], None]  # writes a tile's results to [window, result, number, lane]


def _batch_edges(before: Ints) -> list[int]:
    """Where batches of tiles begin and end, given the slots or windows before each tile and in all."""
    return [*np.unique(before[:-1] // _BATCH_SLOTS, return_index=True)[1].tolist(), len(before) - 1]


class Tiling:
    """`spells` has a cell for each unit and each of the `chosen` windows in which it has a row.

    With `calendar`, all lanes of a tile are in the same window and period, as sums across units need. Otherwise
    each starts at its own birth, and over the whole sample its gaps are closed to at most `gap` slots.
    """

    def __init__(
        self,
        sample: Sample,
        windows: Windows,
        chosen: range | None = None,
        *,
        calendar: bool = False,
        gap: int = 0,
    ) -> None:
        self._sample, self._windows = sample, windows
        cells, chosen, step = windows.placed(sample.cells), chosen or range(windows.count), windows.step
        (units, periods), firsts, ends = cells.shape, cells.firsts, cells.firsts + cells.lengths
        self._whole = windows.width == periods
        early, late = (
            cells.owners * len(chosen) + np.clip(edge // step + 1 - chosen.start, 0, len(chosen))
            for edge in (firsts - windows.width, ends - 1)
        )
        self.spells = spells = Cells.covering((units, len(chosen)), early, late)
        places = firsts
        if self._whole:
            head, tail = cells.stretch_bounds[spells.owners], cells.stretch_bounds[spells.owners + 1]
            if not calendar:
                places = running(cells.lengths + np.minimum(np.append(firsts[1:], 0) - ends, gap).clip(0))[
                    :-1
                ]
                places = places - np.repeat(places[head], tail - head)
            low, high = places[head], places[tail - 1] + cells.lengths[tail - 1]
        else:
            low = (chosen.start + spells.firsts) * step
            # One period more than the windows need, for the change out of the last one.
            high = low + (spells.lengths - 1) * step + windows.width + 1
            head = np.searchsorted(cells.starts + cells.lengths, spells.owners * periods + low, "right")
            tail = np.searchsorted(cells.starts, spells.owners * periods + np.minimum(high, periods))

        self._order = order = by_lifetime(low if calendar else np.zeros_like(low), high - low, LANES)
        self._edges = edges = np.arange(0, len(order), LANES)
        low, high = low[order], high[order]
        origins = np.minimum.reduceat(low, edges).repeat(LANES)[: len(low)] if calendar and len(low) else low
        slots = np.maximum.reduceat(high - origins, edges) if len(low) else low
        self._slots = running(slots)
        self._counts = np.ones_like(slots) if self._whole else (slots - windows.width - 1) // step + 1
        self._skipped = (low - origins) // step * (not self._whole)
        self._origins = origins[edges]
        self._firsts = (self._origins // step - chosen.start) * (not self._whole)
        rows = (
            cells.offsets[:-1] if sample.cells is sample.frame else sample.cells.shared_with(sample.frame)[3]
        )
        self._stretches = np.column_stack([places, cells.lengths, rows, sample.cells.firsts])
        place_zero = self._slots[:-1].repeat(LANES)[: len(low)] - origins
        self._lanes = np.column_stack([head[order], tail[order], low, high, place_zero])

    def tiles(self, labels: Sequence[str], spare: int = 0) -> Iterator[Tile]:
        """With a column for each of these terms, and `spare` more. Later tiles overwrite earlier ones."""
        sample, windows, slots = self._sample, self._windows, self._slots.tolist()
        edges = _batch_edges(self._slots)
        most = max((slots[stop] - slots[start] for start, stop in pairwise(edges)), default=0)
        room, indices = aligned_lanes(most, 1 + len(labels) + spare), np.empty(2 * most * LANES, np.int32)
        starts = windows.step * np.arange(self._counts.max(initial=1))
        counts, firsts, origins = self._counts.tolist(), self._firsts.tolist(), self._origins.tolist()
        units = self.spells.owners[self._order]
        for start, stop in pairwise(edges):
            size, lanes = slots[stop] - slots[start], self._lanes[start * LANES : stop * LANES].copy()
            values, index = room[:size], indices[: 2 * size * LANES].reshape(2, -1)
            lanes[:, 4] -= slots[start]
            index_tiles(lanes, self._stretches, index, values)
            for column, label in enumerate(labels, 1):
                series = label in sample.series
                (gather_series if series else gather_column)(
                    sample.values[label], index[int(series)], column, values
                )
            places = index[1].reshape(-1, LANES)
            for i in range(start, stop):
                part = slice(slots[i] - slots[start], slots[i + 1] - slots[start])
                own, owners = values[part], units[i * LANES : (i + 1) * LANES]
                width, origin = (len(own), origins[i]) if self._whole else (windows.width, 0)
                covered = slice(firsts[i], firsts[i] + counts[i])
                periods = slice(origin, origin + width)
                yield Tile(own, starts[: counts[i]], width, covered, periods, owners, places[part])

    def by_spell(self, labels: Sequence[str], sizes: Sequence[int], fill: Fill) -> list[Floats]:
        """Each unit's results by row of `spells`, in arrays with these numbers of columns."""
        found = [np.empty((len(self.spells), size)) for size in sizes]
        counts, rows = self.spells.lengths[self._order], self.spells.offsets[self._order]
        tiles = self.tiles(labels)
        for start, stop in pairwise(_batch_edges(running(self._counts))):
            results = aligned_lanes(int(self._counts[start:stop].max()), sum(sizes), stop - start)
            for number, tile in zip(range(stop - start), tiles, strict=False):
                fill(tile, number, results)
            lanes, first = slice(start * LANES, stop * LANES), 0
            for out in found:
                by_lane = results.reshape(*results.shape[:2], -1)
                scatter_lanes(by_lane, self._skipped[lanes], counts[lanes], rows[lanes], first, out)
                first += out.shape[1]
        return found

    def by_band(self, labels: Sequence[str], size: int, fill: Fill, spare: int = 0) -> Bands:
        """`size` statistics of each unit in each window, which `fill` leaves zero in an empty lane."""
        bands, tiles = [], self.tiles(labels, spare)
        units = np.pad(self.spells.owners[self._order], (0, -len(self._order) % LANES))
        for start, stop, low, high in self._bands():
            values = aligned_lanes(high - low, size, stop - start)
            if self._counts[start:stop].min() < high - low:
                values[:] = 0.0
            for number, tile in zip(range(stop - start), tiles, strict=False):
                fill(tile, number, values[tile.windows.start - low : tile.windows.stop - low])
            by_lane = values.reshape(high - low, size, -1)
            bands.append(Band(slice(low, high), units[start * LANES : stop * LANES], by_lane))
        return Bands(self.spells.shape[1], size, bands)

    def _bands(self) -> list[list[int]]:
        """Runs of tiles with the windows that they cover. A tile joins a run if that adds less than a new one."""
        runs: list[list[int]] = []
        for i, (low, count) in enumerate(zip(self._firsts.tolist(), self._counts.tolist(), strict=True)):
            if runs:
                start, _, first, last = runs[-1]
                lanes, wider = (i - start) * LANES + _BAND_OVERHEAD, (min(first, low), max(last, low + count))
                apart = (last - first) * lanes + count * (LANES + _BAND_OVERHEAD)
                if (wider[1] - wider[0]) * (lanes + LANES) <= apart:
                    runs[-1] = [start, i + 1, *wider]
                    continue
            runs.append([i, i + 1, low, low + count])
        return runs
