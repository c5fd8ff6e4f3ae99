"""Statistics by window and unit, held as bands: rectangles of units with like lifetimes and their windows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from daskpanel.engine._cells import Ints, running
from daskpanel.engine._random import exponential_sums
from daskpanel.estimators._linear import Floats, GramRoot


def by_lifetime(births: Ints, lengths: Ints, size: int) -> Ints:
    """An order in which each `size` neighbours are born and die close together.

    Lives are cut by length into slabs, as many as make both kinds of misfit equal, and then sorted by their middle.
    """
    order, middles, groups = np.argsort(lengths, kind="stable"), births + lengths / 2, -(-len(births) // size)
    if groups < 2 or np.ptp(births) == 0:
        return order
    slabs = np.sqrt(groups * lengths.std() / max(2 * middles.std(), 1))
    slab = np.arange(len(order)) // (size * int(np.ceil(groups / max(slabs, 1))))
    return order[np.lexsort((middles[order], slab))]


@dataclass(frozen=True)
class Band:
    """`values` are by (window, statistic, unit). `units` are positions in the block."""

    windows: slice
    units: Ints
    values: Floats


@dataclass(frozen=True)
class Bands:
    """Outside the bands every statistic is zero. In any window a unit has statistics in at most one of them."""

    windows: int
    size: int
    parts: Sequence[Band]

    def __sizeof__(self) -> int:
        return sum(band.values.nbytes for band in self.parts)

    def summed(self, function: Callable[[Band], Floats], *shape: int) -> Floats:
        """The sum over bands of an array by (window, *shape)."""
        if len(self.parts) == 1 and len(self.parts[0].values) == self.windows:
            return function(self.parts[0])
        total = np.zeros((self.windows, *shape))
        for band in self.parts:
            total[band.windows] += function(band)
        return total

    def transformed(self, matrices: Floats) -> "Bands":
        """Each unit's statistics times its window's matrix."""
        parts = [replace(band, values=matrices[band.windows] @ band.values) for band in self.parts]
        return Bands(self.windows, matrices.shape[1], parts)

    def products(self) -> Floats:
        """The sum over units of the statistics' outer products."""
        return self.summed(lambda band: band.values @ band.values.swapaxes(1, 2), self.size, self.size)

    def root(self) -> GramRoot:
        if len(self.parts) == 1 and len(self.parts[0].values) == self.windows:
            return GramRoot.of(self.parts[0].values.swapaxes(1, 2))
        edges = running(np.array([len(band.units) for band in self.parts], np.int64))
        rows = np.zeros((self.windows, min(edges[-1], self.size), self.size))
        if edges[-1] <= self.size:
            for band, (start, stop) in zip(self.parts, pairwise(edges), strict=True):
                rows[band.windows, start:stop] = band.values.swapaxes(1, 2)
            return GramRoot(rows)
        for band in self.parts:
            rows[band.windows] = (GramRoot(rows[band.windows]) + GramRoot.of(band.values.swapaxes(1, 2))).rows
        return GramRoot(rows)

    def exponential_sums(self, keys: Ints, replicates: range, *, seed: int) -> Floats:
        """By (window, statistic, replicate), under a standard exponential weight for each unit's key."""
        return self.summed(
            lambda band: exponential_sums(band.values, keys[band.units], replicates, seed=seed),
            self.size,
            len(replicates),
        )
