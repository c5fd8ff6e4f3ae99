"""Ways of grouping rows, and sums by group that add over blocks."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskpanel.engine._blocks import Block
from daskpanel.estimators._linear import Floats
from daskpanel.terms._evaluate import Evaluator
from daskpanel.terms._language import Term

Keys = NDArray[np.int64]


@dataclass(frozen=True)
class Dimension:
    """ "unit", "time", or a term with its sorted `labels`. A cluster's code is its key to the random streams."""

    name: str
    size: int
    term: Term | None = None
    labels: NDArray[Any] | None = None
    keys: Keys | None = None

    def codes(self, evaluator: Evaluator, block: Block) -> Keys:
        """By (unit, period), as a view; arbitrary on rows that are not used."""
        shape = (len(block.keys), evaluator.periods)
        if self.term is None:
            return np.broadcast_to(block.keys[:, None] if self.name == "unit" else np.arange(shape[1]), shape)
        assert self.labels is not None
        assert self.keys is not None
        values = evaluator.labels(self.term, block)
        values = values[: 1 if values.strides[0] == 0 else None, : 1 if values.strides[1] == 0 else None]
        # A fresh Index each time: pandas builds its hash table lazily, which is not safe across threads.
        positions = pd.Index(self.labels, dtype=self.labels.dtype).get_indexer(values.ravel())
        return np.broadcast_to(self.keys[positions].reshape(values.shape), shape)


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

    def __init__(
        self, grouping: Grouping, evaluator: Evaluator, block: Block, usable: NDArray[np.bool_]
    ) -> None:
        self._usable, self._axis = usable, {("unit",): 1, ("time",): 0}.get(names(grouping))  # type: ignore[arg-type]
        self._members: Any = None
        if self._axis is not None:
            self._present = np.flatnonzero(usable.any(axis=self._axis))
            if self._axis == 1:
                self._present = self._present[np.argsort(block.keys[self._present])]
            self.keys = block.keys[self._present] if self._axis == 1 else self._present
            return
        codes = np.zeros(int(usable.sum()), np.int64)
        for dimension in grouping:
            codes = codes * dimension.size + dimension.codes(evaluator, block)[usable]
        self._members, self.keys = pd.factorize(codes, sort=True)

    @property
    def members(self) -> Keys:
        """Each usable row's position among `keys`, in the order of `array[usable]`."""
        if self._members is None:
            positions = np.zeros(self._usable.shape[1 - int(self._axis or 0)], np.int64)
            positions[self._present] = np.arange(len(self.keys))
            self._members = np.broadcast_to(
                positions[:, None] if self._axis else positions, self._usable.shape
            )[self._usable]
        return self._members

    def sums(self, columns: Iterable[Floats]) -> Keyed:
        """(group, column) sums of (unit, period) arrays that are zero on unusable rows."""
        if self._axis is not None:
            found = [values.sum(axis=self._axis)[self._present] for values in columns]
        else:
            found = [np.bincount(self.members, values[self._usable], len(self.keys)) for values in columns]
        return Keyed(self.keys, np.array(found, dtype=float).reshape(len(found), len(self.keys)).T)
