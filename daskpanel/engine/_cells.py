"""Sets of cells in a grid of units and periods, at a cost that follows their stretches and not the grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskpanel.engine._threads import cached
from daskpanel.kernels._cross_sections import period_totals
from daskpanel.kernels._stretches import copy_bytes, copy_words, count_up, flagged, overlaps

Ints = NDArray[np.int64]


def running(counts: NDArray[Any]) -> Ints:
    """Zero, and then the cumulative sums."""
    totals = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=totals[1:])
    return totals


def ranges(firsts: Ints, lengths: Ints, step: int = 1) -> Ints:
    """A range of each length from each first value, one after another."""
    found = np.empty(int(lengths.sum()), np.int64)
    count_up(np.ascontiguousarray(firsts), np.ascontiguousarray(lengths), step, found)
    return found


def copy_rows(source: NDArray[Any], origins: Ints, target: NDArray[Any], places: Ints, lengths: Ints) -> None:
    """Copy runs of rows between arrays of one type. `target` is contiguous."""
    if len(lengths) and target.size:
        size = target.nbytes // len(target)
        copy, word = (copy_bytes, np.dtype(np.uint8)) if size % 8 else (copy_words, np.dtype(np.int64))
        flat: list[Any] = [each.reshape(-1).view(word) for each in (np.ascontiguousarray(source), target)]
        copy(flat[0], origins, flat[1], places, lengths, size // word.itemsize)


@dataclass(frozen=True, eq=False)
class Cells:
    """Stretches of consecutive periods, in order. A cell's number is unit * periods + period.

    A stretch lies within one unit, is not empty, and does not touch the unit's next one. The cells in order are
    the *rows*, and an array "by row" has one entry for each.
    """

    shape: tuple[int, int]
    starts: Ints
    lengths: Ints

    def __reduce__(self) -> Any:
        return Cells, (self.shape, self.starts, self.lengths)

    @classmethod
    def full(cls, units: int, periods: int) -> "Cells":
        count = units if periods else 0
        return cls((units, periods), np.arange(count) * periods, np.full(count, periods))

    @classmethod
    def covering(cls, shape: tuple[int, int], starts: Ints, ends: Ints) -> "Cells":
        """From runs of cells in order of their starts. Each lies within a unit; they may overlap or be empty."""
        if not (kept := ends > starts).all():
            starts, ends = starts[kept], ends[kept]
        if len(starts) == 0:
            return cls(shape, starts, ends)
        ends = np.maximum.accumulate(ends)
        apart = starts[1:] > ends[:-1]
        touching = np.flatnonzero(starts[1:] == ends[:-1])
        apart[touching] = ends[touching] % shape[1] == 0
        starts = starts[np.append(True, apart)]
        return cls(shape, starts, ends[np.append(apart, True)] - starts)

    @classmethod
    def spanning(cls, shape: tuple[int, int], starts: Ints, ends: Ints) -> "Cells":
        """From runs of cells that are in order and apart, but may go on from one unit into the next."""
        periods = shape[1]
        firsts = starts // periods
        counts = (ends - 1) // periods - firsts + 1
        if (counts > 1).any():
            edges = ranges(firsts * periods, counts, periods)
            starts, ends = (
                np.maximum(edges, starts.repeat(counts)),
                np.minimum(edges + periods, ends.repeat(counts)),
            )
        return cls(shape, starts, ends - starts)

    @classmethod
    def listed(cls, shape: tuple[int, int], numbers: Ints) -> "Cells":
        """From the cells' numbers, which rise."""
        apart = np.ones(len(numbers) + 1, bool)
        np.not_equal(numbers[1:] - 1, numbers[:-1], out=apart[1:-1])
        rows = np.flatnonzero(apart)
        return cls.spanning(shape, numbers[rows[:-1]], numbers[rows[1:] - 1] + 1)

    @classmethod
    def stacked(cls, parts: Sequence["Cells"]) -> "Cells":
        """The units of each part after those of the one before."""
        periods, before = parts[0].shape[1], running(np.array([part.shape[0] for part in parts]))
        starts = np.concatenate([part.starts + before[i] * periods for i, part in enumerate(parts)])
        return cls((int(before[-1]), periods), starts, np.concatenate([part.lengths for part in parts]))

    @cached
    def offsets(self) -> Ints:
        """Each stretch's first row, and then the number of rows."""
        return running(self.lengths)

    def __len__(self) -> int:
        return int(self.offsets[-1])

    @cached
    def owners(self) -> Ints:
        """Each stretch's unit."""
        return self.starts // max(self.shape[1], 1)

    @cached
    def firsts(self) -> Ints:
        """Each stretch's first period."""
        return self.starts - self.owners * self.shape[1]

    @cached
    def stretch_bounds(self) -> Ints:
        """Each unit's first stretch, and then the number of stretches."""
        return running(np.bincount(self.owners, minlength=self.shape[0]))

    @cached
    def bounds(self) -> Ints:
        """Each unit's first row, and then the number of rows."""
        return self.offsets[self.stretch_bounds]

    @property
    def by_unit(self) -> Ints:
        """The number of rows in each unit."""
        return np.diff(self.bounds)

    @property
    def by_period(self) -> Ints:
        """The number of rows in each period."""
        size = self.shape[1] + 1
        changes = np.bincount(self.firsts, minlength=size)
        return (changes - np.bincount(self.firsts + self.lengths, minlength=size)).cumsum()[:-1]

    @cached
    def unit(self) -> Ints:
        """By row."""
        return ranges(self.owners, self.lengths, 0)

    @cached
    def time(self) -> Ints:
        """By row."""
        return ranges(self.firsts, self.lengths)

    def same(self, other: "Cells") -> bool:
        return self is other or (
            np.array_equal(self.starts, other.starts) and np.array_equal(self.lengths, other.lengths)
        )

    def __or__(self, other: "Cells") -> "Cells":
        if self.same(other):
            return self
        starts = np.concatenate([self.starts, other.starts])
        order = np.argsort(starts, kind="stable")
        ends = starts + np.concatenate([self.lengths, other.lengths])
        return Cells.covering(self.shape, starts[order], ends[order])

    def __and__(self, other: "Cells") -> "Cells":
        return self if self.same(other) else Cells(self.shape, *self.shared_with(other)[:2])

    def shared_with(self, other: "Cells") -> Ints:
        """For each stretch that both hold: its first cell, its length, its first row here and that in `other`."""
        return overlaps(self.starts, self.lengths, other.starts, other.lengths)

    def where(self, flags: NDArray[np.bool_], bridge: int = 0) -> "Cells":
        """The rows that are flagged, and any gaps of at most `bridge` rows between them."""
        if flags.all():
            return self
        changes = int(np.count_nonzero(flags[1:] != flags[:-1]))
        marks = np.ascontiguousarray(flags).view(np.uint8)
        return Cells(self.shape, *flagged(self.starts, self.lengths, marks, changes, bridge))

    def moved(self, first: int, last: int | None = None) -> "Cells":
        """The cells that lie from `first` to `last` periods after one of these, within the calendar."""
        origins, periods = self.starts - self.firsts, self.shape[1]
        starts = np.clip(self.firsts + first, 0, periods)
        ends = np.clip(self.firsts + self.lengths + (first if last is None else last), 0, periods)
        return Cells.covering(self.shape, origins + starts, origins + ends)

    def of_units(self, chosen: NDArray[np.bool_]) -> "Cells":
        kept = chosen[self.owners]
        return self if kept.all() else Cells(self.shape, self.starts[kept], self.lengths[kept])

    def between(self, start: int, stop: int) -> "Cells":
        """The grid of these units alone."""
        part = slice(*self.stretch_bounds[[start, stop]])
        starts = self.starts[part] - start * self.shape[1]
        return Cells((stop - start, self.shape[1]), starts, self.lengths[part])

    def every(self, step: int) -> Ints:
        """The rows whose period is a multiple of `step`."""
        skipped = -self.firsts % step
        return ranges(self.offsets[:-1] + skipped, (self.lengths - skipped + step - 1) // step, step)

    def spread(self, series: NDArray[Any], out: NDArray[Any] | None = None) -> NDArray[Any]:
        """Values by period, by row."""
        out = np.empty(len(self), series.dtype) if out is None else out
        copy_rows(series, self.firsts, out, self.offsets[:-1], self.lengths)
        return out

    def period_sums(self, columns: NDArray[np.float64]) -> NDArray[np.float64]:
        """From (column, row) to (column, period)."""
        sums = np.zeros((len(columns), self.shape[1]))
        period_totals(np.ascontiguousarray(columns), self.firsts, self.offsets, sums)
        return sums

    def reduced(self, operation: np.ufunc, values: NDArray[Any], empty: Any = 0) -> NDArray[Any]:
        """Values by row, on the last axis, reduced within each unit."""
        found = np.full((*values.shape[:-1], self.shape[0]), empty, values.dtype)
        if len(self):
            filled = np.flatnonzero(self.by_unit)
            found[..., filled] = operation.reduceat(values, self.bounds[filled], axis=-1)
        return found
