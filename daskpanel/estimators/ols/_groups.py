"""Ways of grouping rows, and sums by group that add over blocks."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskpanel.engine._threads import cached
from daskpanel.estimators._linear import Floats
from daskpanel.terms._language import Term
from daskpanel.terms._sample import Sample

Keys = NDArray[np.int64]


@dataclass(frozen=True)
class Dimension:
    """ "unit", "time", or a term with its sorted `labels`. A cluster's code is its key to the random streams."""

    name: str
    size: int
    term: Term | None = None
    labels: NDArray[Any] | None = None
    keys: Keys | None = None

    def codes(self, sample: Sample) -> Keys:
        """By usable row."""
        cells = sample.cells
        if self.term is None:
            return sample.block.keys.repeat(cells.by_unit) if self.name == "unit" else cells.time
        assert self.labels is not None
        assert self.keys is not None
        codes, labels = sample.evaluator.labels(self.term, sample.block, cells)
        # A fresh Index each time: pandas builds its hash table lazily, which is not safe across threads.
        return self.keys[pd.Index(self.labels, dtype=self.labels.dtype).get_indexer(labels)][codes]


# The groups are the combinations of its dimensions; () makes each row a group.
Grouping = tuple[Dimension, ...]


def names(grouping: Grouping) -> tuple[str, ...]:
    return tuple(dimension.name for dimension in grouping)


def is_rows(grouping: Grouping) -> bool:
    return not grouping or set(names(grouping)) == {"unit", "time"}


def is_local(grouping: Grouping) -> bool:
    """Whether each group lies within one block."""
    return not grouping or "unit" in names(grouping)


@dataclass(frozen=True)
class Keyed:
    """`values[i]` belongs to the group `keys[i]`. Adding two joins their groups and sums the shared ones."""

    keys: Keys
    values: Floats

    def __add__(self, other: "Keyed") -> "Keyed":
        keys = np.union1d(self.keys, other.keys)
        values = np.zeros((len(keys), *self.values.shape[1:]))
        for part in (self, other):
            values[np.searchsorted(keys, part.keys)] += part.values
        return Keyed(keys, values)


class BlockGroups:
    """The groups that a block's usable rows fall in, in the order of their keys."""

    def __init__(self, grouping: Grouping, sample: Sample) -> None:
        self._cells, self._kind = sample.cells, names(grouping)
        if self._kind == ("unit",):
            self._present = np.flatnonzero(sample.cells.by_unit)
            self._present = self._present[np.argsort(sample.block.keys[self._present])]
            self.keys = sample.block.keys[self._present]
        elif self._kind == ("time",):
            self.keys = self._present = np.flatnonzero(sample.cells.by_period)
        else:
            codes = np.zeros(len(sample), np.int64)
            for dimension in grouping:
                codes = codes * dimension.size + dimension.codes(sample)
            self.members, self.keys = pd.factorize(codes, sort=True)

    @cached
    def members(self) -> Keys:
        """Each usable row's position among `keys`."""
        by_unit = self._kind == ("unit",)
        positions = np.zeros(self._cells.shape[1 - by_unit], np.int64)
        positions[self._present] = np.arange(len(self.keys))
        return positions.repeat(self._cells.by_unit) if by_unit else self._cells.spread(positions)

    def sums(self, columns: Iterable[Floats]) -> Keyed:
        """(group, column) sums of values by usable row."""
        if self._kind == ("unit",):
            found = [self._cells.reduced(np.add, values)[self._present] for values in columns]
        elif self._kind == ("time",):
            found = [self._cells.period_sums(values[None])[0, self._present] for values in columns]
        else:
            found = [np.bincount(self.members, values, len(self.keys)) for values in columns]
        return Keyed(self.keys, np.array(found, dtype=float).reshape(len(found), len(self.keys)).T)
