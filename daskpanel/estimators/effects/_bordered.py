"""A direct solve where the large effects fall into small, separate blocks, and only small effects join those.

With unit, style^time and family^time, the blocks are periods and the units are the border. The blocks are
eliminated one at a time, which leaves dense equations for the border.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy

from daskpanel.engine._cells import Ints, running
from daskpanel.engine._pieces import Pieces
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.effects._connected import connected
from daskpanel.estimators.effects._gradients import Operator, by_block
from daskpanel.estimators.effects._levels import Codes
from daskpanel.kernels._effects import factor_solve
from daskpanel.kernels._elimination import eliminate, subtract_among

_LARGEST_BORDER, _MOST_ENTRIES, _MOST_WORK = 5_000, 3e7, 3e10
_ROWS_AT_ONCE = 384


@dataclass(frozen=True)
class Bordered:
    """The coefficients of block k are `order[edges[k] : edges[k + 1]]`."""

    border: Ints
    order: Codes
    edges: Ints

    @classmethod
    def of(cls, pieces: Pieces, offsets: Any, counts: Codes) -> "Bordered | None":
        """For effects of one term, whose levels have these counts of rows. None if there is no such shape."""
        sizes = np.diff(offsets)
        ranked = np.argsort(sizes, kind="stable")
        large = ranked[np.cumsum(sizes[ranked]) > _LARGEST_BORDER]
        if len(large) in (0, len(sizes)):
            return None
        inner = np.isin(np.arange(len(sizes)), large).repeat(sizes)
        border, order = np.flatnonzero(~inner), np.flatnonzero(inner)
        roots = connected(pieces, len(inner), large)[order]
        order = order[np.argsort(roots, kind="stable")]
        edges = running(np.unique(roots, return_counts=True)[1])
        widths = np.diff(edges).astype(float)
        rows = np.add.reduceat(counts[order], edges[:-1]) / len(large)
        touched = np.minimum(rows * (len(sizes) - len(large)), len(border))
        if widths @ widths / 2 > _MOST_ENTRIES or widths @ (touched + widths) ** 2 > _MOST_WORK:
            return None
        return cls(border, order.astype(np.int32), edges)

    def inverse(self, matrix: Any) -> Operator | None:
        """Of a positive CSR matrix of this shape; None if rounding has left it short of positive."""
        places = np.empty(matrix.shape[0], np.int32)
        places[self.order], places[self.border] = np.arange(len(self.order)), -1 - np.arange(len(self.border))
        starts = running(self.edges[1:].repeat(np.diff(self.edges)) - np.arange(len(self.order)) - 1)
        factor = (
            starts.astype(np.int32),
            np.empty(starts[-1], np.int32),
            np.empty(starts[-1]),
            np.empty(len(self.order)),
        )
        indptr, indices = (each.astype(np.int32, copy=False) for each in (matrix.indptr, matrix.indices))
        side, most, width = matrix[self.border], np.diff(self.edges).max(), len(self.border)
        left, edges = side[:, self.border].toarray(), self.edges
        block, sides = np.empty((most, most)), np.zeros((max(most, _ROWS_AT_ONCE), width))
        slots, touched = np.zeros((2, width), np.int64)
        while len(edges) > 1:
            done, count = eliminate(
                indptr, indices, matrix.data, self.order, edges, places, *factor, block, sides, slots, touched
            )
            own, edges = sides[: edges[done] - edges[0], :count], edges[done:]
            subtract_among(touched[:count], own.T @ own, left)
            own[:] = 0
        root, failed = scipy.linalg.lapack.dpotrf(left.T, overwrite_a=True, clean=False)
        blocks = partial(factor_solve, self.order, *factor)
        return (
            None
            if failed or not (factor[-1] > 0).all()
            else partial(by_block, partial(_solved, blocks, self.border, side, root))
        )


def _solved(
    blocks: Callable[[Floats, Floats], None], border: Ints, side: Any, root: Floats, x: Floats
) -> Floats:
    found = np.zeros_like(x)
    blocks(x, found)
    outer = scipy.linalg.cho_solve((root, False), x[border] - side @ found, check_finite=False)
    blocks(x - side.T @ outer, found)
    found[border] = outer
    return found
