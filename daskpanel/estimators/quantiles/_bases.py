"""A block's least-squares fits, in the form that refits under random signs or counts need."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskpanel.engine._cells import Cells, Ints
from daskpanel.estimators._linear import Flags, Floats
from daskpanel.kernels._bases import unit_bases
from daskpanel.kernels._lanes import LANES
from daskpanel.terms._sample import Sample

CACHED = 1 << 17  # floats that stay in a core's cache


@dataclass(frozen=True)
class Bases:
    """`columns` are by row: each unit's orthonormal basis, and then its residuals.

    `triangles` are the original columns' coordinates in that basis, by (used unit, basis vector, column).
    """

    cells: Cells
    used: Flags
    columns: Floats
    triangles: Floats

    @classmethod
    def of(cls, sample: Sample, labels: Sequence[str | None], used: Flags) -> "Bases":
        """Narrows the sample to the `used` units, whose regressors must have full rank. The last label is y."""
        sample.keep(sample.cells.of_units(used))
        triangles = np.zeros((np.count_nonzero(used), len(labels), len(labels)))
        found = cls(sample.cells, used, sample.matrix(labels), triangles)
        unit_bases(found.columns, *found.rows[1:], triangles)
        return found

    @cached_property
    def rows(self) -> tuple[Ints, Ints, Ints]:
        """Each row's period; and each used unit's first row, and how many it has."""
        return self.cells.time, self.cells.bounds[:-1][self.used], self.cells.by_unit[self.used]

    def cached_parts(self, replicates: range, out: Floats) -> Iterator[tuple[range, Floats]]:
        """Runs of replicates whose weights stay in the cache while all units use them, with their part of `out`."""
        step = LANES * max(4, CACHED // (LANES * self.cells.shape[1]))
        for start in range(0, len(replicates) if out.size else 0, step):
            yield replicates[start : start + step], out[start : start + step]

    @cached_property
    def squares(self) -> Floats:
        """Each used unit's sum of squared residuals."""
        return self.cells.reduced(np.add, self.columns[-1] ** 2)[self.used]

    @cached_property
    def _standardised(self) -> Floats:
        """The residuals over their unit's root mean square."""
        rows = self.rows[2]
        scale = np.sqrt(np.divide(rows, self.squares, out=np.zeros(len(rows)), where=self.squares > 0))
        return self.columns[-1] * scale.repeat(rows)

    def lagged_products(self) -> Floats:
        """By period: the sum of standardised residuals' products with those of the period before, and their number.

        A product is raised by 1 / rows, which fitting a constant takes from it.
        """
        rows, scaled = self.rows[2], self._standardised
        follows = (self.squares > 0).repeat(rows)
        follows[self.cells.offsets[:-1]] = False
        products = follows * (scaled * np.roll(scaled, 1) + (1 / rows).repeat(rows))
        return self.cells.period_sums(np.stack([products, follows]))

    def skewness(self) -> Floats:
        """By period: its part of the sum, over units, of the residuals' skewness over the root of their rows."""
        rows, scaled = self.rows[2], self._standardised
        return self.cells.period_sums((scaled * (scaled * scaled - 3) * (rows**-1.5).repeat(rows))[None])[0]
