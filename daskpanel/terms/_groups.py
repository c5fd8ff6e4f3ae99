"""The groups that a block's rows fall in, at a cost that follows their runs and not their rows.

A *key* is a combination of the labels in `by=`, leaving time aside, and a *run* is a stretch of rows with one key.
Where groups are also by time, the keys and periods that occur are `Cells` of their own, so that the groups of a
run are consecutive.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskpanel.engine._blocks import Block
from daskpanel.engine._cells import Cells, Ints, running
from daskpanel.engine._numbering import numbered
from daskpanel.engine._packed import coded
from daskpanel.kernels._groups import deal, spread_groups
from daskpanel.terms._evaluator import Evaluator, Values
from daskpanel.terms._tree import ID, TIME, Term

Labels = list[NDArray[Any]]  # for each part of `by`


@dataclass(frozen=True)
class Runs:
    """The rows of `cells` that have a group, as `kernels._groups` takes them."""

    cells: Cells
    offsets: Ints
    lengths: Ints
    origins: Ints
    step: int

    @property
    def layout(self) -> tuple[Ints, Ints, Ints, int]:
        return self.offsets, self.lengths, self.origins, self.step

    def counts(self, groups: int) -> Ints:
        """The rows in each group."""
        if not self.step:
            return np.bincount(self.origins, self.lengths, groups).astype(np.int64)
        opened, closed = (np.bincount(each, minlength=groups + 1) for each in (self.origins, self._ends))
        return (opened - closed).cumsum()[:-1]

    @property
    def _ends(self) -> Ints:
        return self.origins + self.lengths

    def _blank(self) -> Values:
        rows = len(self.cells)
        return np.empty(rows) if self.lengths.sum() == rows else np.full(rows, np.nan)

    def spread(self, table: Values) -> Values:
        """From values by group to values by row."""
        spread_groups(table, *self.layout, found := self._blank())
        return found

    def dealt(self, values: Values, places: Ints) -> Values:
        """The rows' values, with each group's together from its place on."""
        deal(values, *self.layout, places.copy(), False, found := np.empty(self.lengths.sum()))
        return found

    def collected(self, values: Values, places: Ints) -> Values:
        """The reverse of `dealt`."""
        deal(values, *self.layout, places.copy(), True, found := self._blank())
        return found


@dataclass(frozen=True)
class Groups:
    """Each group's key, which is a position in the `labels`, and its period, or 0."""

    labels: Labels
    keys: Ints
    periods: Ints

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, chosen: Ints) -> "Groups":
        keys, used = numbered(self.keys[chosen])
        return Groups([each[used] for each in self.labels], keys.astype(np.int64), self.periods[chosen])

    def homes(self, count: int) -> NDArray[Any]:
        """One of `count` places for each group, the same in every block."""
        mixed = np.zeros(len(self.labels[0]) if self.labels else 1, np.uint64)
        for each in self.labels:
            plain = each + 0.0 if each.dtype.kind == "f" else each  # -0.0 is 0.0
            mixed = 31 * mixed + pd.util.hash_array(plain, categorize=False)
        homes = ((mixed % np.uint64(count)).astype(np.int64)[self.keys] + self.periods) % count
        return homes.astype(np.min_scalar_type(count))  # short integers sort in linear time

    @classmethod
    def united(cls, parts: Sequence["Groups"]) -> tuple["Groups", list[Ints]]:
        """All groups, and where each part's are among them."""
        sizes = [len(part.labels[0]) if part.labels else 1 for part in parts]
        keys, labels = _keyed(
            [_joined(each) for each in zip(*(part.labels for part in parts), strict=True)], sum(sizes)
        )
        own = np.concatenate(
            [part.keys + before for part, before in zip(parts, running(np.array(sizes)), strict=False)]
        )
        periods = np.concatenate([part.periods for part in parts])
        span = int(periods.max(initial=0)) + 1
        codes, numbers = numbered(keys[own] * span + periods)
        cuts = np.cumsum([len(part) for part in parts[:-1]], dtype=np.int64)
        return cls(labels, *np.divmod(numbers, span)), np.split(codes.astype(np.int64), cuts)


def _joined(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    return np.concatenate([part for part in parts if len(part)] or parts[:1])


def _keyed(labels: Labels, count: int) -> tuple[Ints, Labels]:
    """A number for each combination of labels, and the labels by that number."""
    keys = np.zeros(count, np.int64)
    for each in labels:
        codes, distinct = coded(each)
        keys = numbered(keys * len(distinct) + codes)[0].astype(np.int64)
    examples = np.empty(keys.max(initial=-1) + 1, np.int64)
    examples[keys] = np.arange(count)
    return keys, [each[examples] for each in labels]


def _cut(evaluator: Evaluator, parts: Sequence[Term], block: Block, cells: Cells) -> tuple[Ints, ...]:
    """The first row, the length, the first period and the labels of each run that has all its labels."""
    heads, columns = cells.offsets[:-1], {}
    for part in (part for part in parts if "time" in evaluator.spans(part)):
        values, labels = (
            evaluator.labels(part, block, cells)
            if evaluator.kind(part, block) != "f"
            else (evaluator.at(part, block, cells), None)
        )
        columns[part] = values, labels
        bits = values.view(np.int64) if labels is None else values  # NaN is not equal to itself
        changes = np.ones(len(cells), bool)
        np.not_equal(bits[1:], bits[:-1], out=changes[1:])
        changes[heads] = True
        heads = np.flatnonzero(changes)
    stretches = np.searchsorted(cells.offsets, heads, "right") - 1
    known, found = np.ones(len(heads), bool), []
    for part in parts:
        if part in columns:
            values, labels = columns[part][0][heads], columns[part][1]
        else:
            values, labels = evaluator.labels(part, block, Cells.full(cells.shape[0], 1))
            values = values[cells.owners[stretches]]
        known &= np.isfinite(values) if labels is None else values >= 0
        found.append((values, labels))
    firsts = cells.firsts[stretches] + heads - cells.offsets[stretches]
    own = [values[known] if labels is None else labels[values[known]] for values, labels in found]
    return heads[known], np.diff(heads, append=len(cells))[known], firsts[known], *own


def grouped(
    evaluator: Evaluator, by: Sequence[Term], block: Block, sets: Sequence[Cells]
) -> tuple[Groups, list[Runs]]:
    """The groups that occur in any of the sets of cells, and each set's runs."""
    step, parts = int(ID[TIME] in by), [part for part in by if part != ID[TIME]]
    cuts = [_cut(evaluator, parts, block, cells) for cells in sets]
    _, lengths, firsts, *labels = map(_joined, zip(*cuts, strict=True))
    origins, labels = _keyed(labels, len(lengths))
    count = int(origins.max(initial=-1)) + 1
    groups = Groups(labels, np.arange(count), np.zeros(count, np.int64))
    if step:
        starts = origins * evaluator.periods + firsts
        order = np.argsort(starts)
        table = Cells.covering((count, evaluator.periods), starts[order], (starts + lengths)[order])
        holders = np.searchsorted(table.starts, starts[order], "right") - 1
        origins[order] = starts[order] + (table.offsets[:-1] - table.starts)[holders]
        groups = Groups(labels, table.unit, table.time)
    own = np.split(origins, np.cumsum([len(cut[0]) for cut in cuts[:-1]], dtype=np.int64))
    return groups, [
        Runs(cells, cut[0], cut[1], each, step) for cells, cut, each in zip(sets, cuts, own, strict=True)
    ]
