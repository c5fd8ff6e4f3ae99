"""What to do with several rows for one unit and period."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from daskpanel.engine._cells import Ints

DUPLICATE_RULES = ("error", "first", "last", "mean", "sum", "drop")


@dataclass
class Repeats:
    """The cells that have several rows, with their `counts`. `positions` are those rows among the sorted ones."""

    numbers: Ints
    counts: Ints
    positions: Ints

    @classmethod
    def among(cls, numbers: Ints) -> "Repeats | None":
        again = numbers[1:] == numbers[:-1]
        if not again.any():
            return None
        positions = np.flatnonzero(np.append(again, False) | np.append(False, again))
        return cls(*np.unique(numbers[positions], return_counts=True), positions)

    def one_each(self, numbers: Ints, order: Ints | None, instants: Ints, rule: str) -> tuple[Ints, Ints]:
        """Keep each cell's first or last row by date, and among equal dates by order in the input; or none."""
        order = np.arange(len(numbers)) if order is None else order
        self.rows, ends = order[self.positions], self.counts.cumsum()
        ranked = self.positions[np.lexsort((instants[self.rows], numbers[self.positions]))]
        kept = np.ones(len(numbers), bool)
        kept[self.positions] = False
        kept[ranked[ends - self.counts if rule == "first" else ends - 1]] = rule != "drop"
        self.places = np.searchsorted(numbers[kept], self.numbers)
        return numbers[kept], order[kept]

    def combined(self, given: NDArray[np.float64], rule: str) -> NDArray[np.float64]:
        """The sum or the mean of each cell's numbers that are present."""
        values, cell = given[self.rows], np.arange(len(self.counts)).repeat(self.counts)
        known = ~np.isnan(values)
        sums, counts = (np.bincount(cell[known], each, len(self.counts)) for each in (values[known], None))
        return np.where(counts > 0, sums / np.maximum(counts, 1) if rule == "mean" else sums, np.nan)
