"""Packed variables in chunks of consecutive units: held in memory, read from a store, or made by tasks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from daskpanel.engine._cells import Ints, running
from daskpanel.engine._packed import Packed
from daskpanel.engine._run import task


@dataclass(frozen=True, eq=False)
class Chunks:
    """Chunk i has the units from `edges[i]` to `edges[i + 1]`, in about `rows[i]` rows.

    `stretches` is about how many there are in all.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    edges: Ints
    rows: Ints
    stretches: int

    def rows_before(self) -> Any:
        """About how many rows come before each unit, and then their total."""
        return np.interp(np.arange(self.shape[0] + 1), self.edges, running(self.rows))

    def pieces(self, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        """The chunks that have these units, each with the range of them that it has."""
        for i in range(np.searchsorted(self.edges, start, "right") - 1, np.searchsorted(self.edges, stop)):
            low, high = self.edges[i : i + 2].tolist()
            yield i, max(start, low) - low, min(stop, high) - low

    def part(self, start: int, stop: int) -> Any:
        """These units: a `Packed`, a `Reading` for a task to call, or the task that gives them."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Held(Chunks):
    chunks: Sequence[Packed]

    @classmethod
    def of(cls, *chunks: Packed) -> "Held":
        edges = running(np.array([chunk.shape[0] for chunk in chunks]))
        rows = np.array([len(chunk.values) for chunk in chunks])
        stretches = sum(len(chunk.cells.starts) for chunk in chunks)
        return cls((int(edges[-1]), *chunks[0].shape[1:]), chunks[0].dtype, edges, rows, stretches, chunks)

    def rows_before(self) -> Any:
        return running(np.concatenate([chunk.cells.by_unit for chunk in self.chunks]))

    def part(self, start: int, stop: int) -> Packed:
        return Packed.stacked([self.chunks[i].between(*units) for i, *units in self.pieces(start, stop)])


@dataclass(frozen=True)
class Reading:
    pieces: tuple[tuple[Callable[[], Packed], int, int], ...]

    def __call__(self) -> Packed:
        return Packed.stacked([read().between(start, stop) for read, start, stop in self.pieces])


@dataclass(frozen=True, eq=False)
class Stored(Chunks):
    """The task that needs a chunk calls its entry in `reads`, which spares a task for each chunk."""

    reads: Sequence[Callable[[], Packed]]

    def part(self, start: int, stop: int) -> Reading:
        return Reading(tuple((self.reads[i], low, high) for i, low, high in self.pieces(start, stop)))


@dataclass(frozen=True, eq=False)
class Derived(Chunks):
    tasks: Sequence[Any]

    def part(self, start: int, stop: int) -> Any:
        pieces = list(self.pieces(start, stop))
        if (start, stop) in pairwise(self.edges[pieces[0][0] :][:2].tolist()):
            return self.tasks[pieces[0][0]]
        ranges = [units for _, *units in pieces]
        return task("regroup", partial(_regrouped, ranges), *(self.tasks[i] for i, *_ in pieces))


def _regrouped(ranges: list[list[int]], *chunks: Packed) -> Packed:
    return Packed.stacked([chunk.between(*units) for chunk, units in zip(chunks, ranges, strict=True)])
