"""The equations of the effects that do not lead: S x = D'Mz, with S = D'MD, where M removes the leading effect.

A product with S reads the codes alone, never the data. If the groups are unbroken stretches of levels, as units are
of periods, it does not even read those, and costs two running sums for each stretch.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from daskpanel._errors import PanelError
from daskpanel.engine._cells import ranges, running
from daskpanel.engine._pieces import Piece, Pieces
from daskpanel.engine._run import merge
from daskpanel.estimators._linear import Flags, Floats, invert, mirrored
from daskpanel.estimators.effects._bordered import Bordered
from daskpanel.estimators.effects._gradients import Formed, NotConverged, Operator, Solver, by_block
from daskpanel.estimators.effects._layout import Layout
from daskpanel.estimators.effects._levels import Keys, numbered
from daskpanel.estimators.effects._matrices import by_rows, leading_basis, other_terms
from daskpanel.kernels._codes import add_by
from daskpanel.kernels._effects import WIDTH, basis_product, means_product, stretches_product

_STRUCTURE = ("bounds", "means", "basis", "codes", "factors")
_MOST_STRETCHES, _MOST_ENTRIES = 20_000_000, 30_000_000
# The iterations after which the matrix is formed: early if it is small and costs only as much as they did.
_EARLY, _LATE, _SMALL = 12, 250, 5_000


class System:
    """`kept` marks the coefficients that add something within their level, and `diagonal` is that of D'D."""

    def __init__(self, pieces: Pieces, layout: Layout, counts: list[Any], rows: int, names: str) -> None:
        self.size, self._rows, self._names = int(layout.offsets[-1]), rows, names
        if layout.plain:
            self.diagonal: Floats = np.concatenate(counts).astype(float)
            self.kept: Flags = np.ones(self.size, bool)
        self._stretches = self._find_stretches(pieces) if layout.plain and len(layout.others) == 1 else None
        if self._stretches is not None:
            self.solver = self._stretches.solver()
            return
        self._pieces = pieces.advance("codes", _structure)[0]
        precondition = None if layout.plain else self._invert_levels(layout)
        # Each effect's own block of S is far sparser than the whole, and holds most of what slows the solve.
        whole = [slice(None)]
        ends = running(np.array([len(effect.terms) for effect in layout.others])).tolist()
        early = (
            whole
            if len(layout.others) == 1 or self.size <= _SMALL
            else [slice(*each) for each in pairwise(ends)]
        )
        attempt = partial(_formed, self._pieces, self.size, rows)
        bordered = partial(_bordered, self._pieces, layout.offsets, counts, self.kept, rows)
        attempts: dict[int, Any] = {
            _EARLY: partial(
                _either, bordered, partial(attempt, early, min(_EARLY * rows, 3 * _MOST_ENTRIES))
            ),
            _LATE: partial(attempt, whole, _MOST_ENTRIES),
        }
        self.solver = Solver(
            partial(_product, self._pieces), rows, self.diagonal, self.kept, attempts, precondition
        )

    def _invert_levels(self, layout: Layout) -> Operator | None:
        """With slopes, the preconditioner is the inverse of each level's own equations."""
        shapes = [
            (len(effect.terms), len(effect.terms), layout.sizes[effect.factor]) for effect in layout.others
        ]
        found = self._pieces.fold(
            "levels", partial(_no_products, shapes), partial(_level_products, layout.offsets)
        )
        products = [mirrored(each.transpose(2, 0, 1)) for each in found.values()]
        inverses = [invert(each) for each in products]
        self.diagonal = np.concatenate([np.diagonal(each, axis1=1, axis2=2).T.ravel() for each in products])
        self.kept = np.concatenate([each.kept.T.ravel() for each in inverses])
        if all(len(effect.terms) == 1 for effect in layout.others):
            return None
        blocks = [
            sparse.block_array(
                [[sparse.diags_array(own) for own in row] for row in each.matrix.transpose(1, 2, 0)]
            )
            for each in inverses
        ]
        return partial(by_block, sparse.block_diag(blocks, format="csr").dot)

    def _find_stretches(self, pieces: Pieces) -> "_Stretches | None":
        found = pieces.each("stretches", partial(_stretches, min(1 / 3, _MOST_STRETCHES / self._rows)))
        return (
            _Stretches(self.diagonal, *map(np.concatenate, zip(*found, strict=True))) if all(found) else None
        )

    def failure(self) -> PanelError:
        return PanelError(
            f"the effects {self._names} could not be removed: their equations did not converge in "
            f"{self.solver.iterations:,} iterations. Very few rows link their levels; drop or coarsen an effect"
        )

    def unexplained(self, sums: Floats) -> Floats:
        """About how much of each column's sum of squares these effects would still take."""
        if self._stretches is None:
            return self.solver.unexplained(sums)
        totals = self._stretches.totals(sums)
        within = [np.square(own) @ self.diagonal for own in map(self._stretches.within, sums, totals)]
        return self.solver.unexplained(totals) + within

    def solve(self, sums: Floats, squares: Floats) -> Floats:
        """The (column, coefficient) effects, from the columns' sums D'Mz and their sums of squares."""
        try:
            if self._stretches is None:
                return self.solver.solve(sums, squares)
            totals, found = self._stretches.totals(sums), np.empty_like(sums)
            for out, own in zip(found, map(self._stretches.within, sums, totals), strict=True):
                out[:] = own
            left = np.maximum(squares - [np.square(own) @ self.diagonal for own in found], 1e-3 * squares)
            for out, shared in zip(found, self.solver.solve(totals, left), strict=True):
                out += shared.repeat(self._stretches.widths)
            return found
        except NotConverged:
            raise self.failure() from None


class _Stretches:
    """Between two places where any stretch starts or ends, levels have the same groups, and form a segment.

    Differences within a segment have a closed form. So there is one equation for each segment, and there are at most
    twice as many of those as stretches.
    """

    def __init__(self, counts: Floats, by_group: Keys, firsts: Keys, lengths: Keys) -> None:
        self._counts, self._bounds = counts, running(by_group)
        ends, self._edges = numbered(np.column_stack([firsts, firsts + lengths]).astype(np.int64).ravel())
        self._ends, self.widths = ends.reshape(-1, 2), np.diff(self._edges)
        self._rows = np.add.reduceat(lengths, self._bounds[:-1], dtype=float)

    def totals(self, sums: Floats) -> Floats:
        """By (column, segment), from (column, level) sums."""
        return np.add.reduceat(sums, self._edges[:-1], axis=1)

    def within(self, sums: Floats, totals: Floats) -> Floats:
        """For one column, each level's effect less that of its segment."""
        own = (totals / self.widths).repeat(self.widths)
        return np.divide(np.subtract(sums, own, out=own), self._counts, out=own)

    def solver(self) -> Solver:
        diagonal = self._counts[self._edges[:-1]] * self.widths
        product = partial(self._product, self.widths.astype(float), diagonal)
        return Solver(
            product, len(self._ends), diagonal, diagonal > 0, {4 * _LATE: partial(self._matrix, diagonal)}
        )

    def _product(self, widths: Floats, diagonal: Floats, x: Floats) -> Floats:
        found = np.zeros((len(x), len(widths) + 1, WIDTH))
        for own in zip(x, found, strict=True):
            stretches_product(self._bounds, self._ends, self._rows, widths, diagonal, *own)
        return found[:, :-1]

    def _matrix(self, diagonal: Floats) -> Formed | None:
        firsts, stops = self._ends.T.astype(np.int64)
        bounds = running(stops - firsts)[self._bounds]
        if np.square(np.diff(bounds), dtype=float).sum() > _MOST_ENTRIES:
            return None
        segments = ranges(firsts, stops - firsts)
        entries = self.widths[segments] * (self._rows**-0.5).repeat(np.diff(bounds))
        overlaps = sparse.csr_array((entries, segments, bounds), (len(self._rows), len(diagonal)))
        return Formed(sparse.diags_array(diagonal) - overlaps.T @ overlaps, True)


def _product(pieces: Pieces, x: Floats) -> Floats:
    return pieces.fold("effects", partial(np.zeros, x.shape), partial(_add_product, x))


def _formed(pieces: Pieces, size: int, rows: int, blocks: list[slice], work: float) -> Formed | None:
    """The blocks of S that some runs of its terms make; None if one takes more products than `work`."""
    parts = []
    for terms in blocks:
        parts += pieces.fold(
            "matrix", list, partial(_add_matrix, partial(_matrix, size, terms, work / rows)), _added
        )
        if parts[-1] is None:
            return None
    return Formed(_added(parts)[0], len(blocks) == 1)


def _add_matrix(matrix: Callable[[Piece], Any], piece: Piece, total: list[Any]) -> None:
    if not total or total[0] is not None:
        total.append(matrix(piece))
        # Only sums of like size are added, since pieces may have few entries in common.
        while len(total) > 1 and (total[-1] is None or total[-2].nnz < 2 * total[-1].nnz):
            total[-2:] = _added(total[-2:])


def _added(*totals: list[Any]) -> list[Any]:
    """A list of one matrix, or of None if any is None."""
    parts = [part for total in totals for part in reversed(total)]
    return [None if any(part is None for part in parts) else merge(*parts)]


def _either(first: Callable[[], Formed | None], second: Callable[[], Formed | None]) -> Formed | None:
    return first() or second()


def _bordered(pieces: Pieces, offsets: Any, counts: list[Any], kept: Flags, rows: int) -> Formed | None:
    one_each = sum(map(len, counts)) == len(kept) and kept.all()
    if not one_each or (shape := Bordered.of(pieces, offsets, np.concatenate(counts))) is None:
        return None
    formed = _formed(pieces, len(kept), rows, [slice(None)], _MOST_ENTRIES)
    return formed and formed._replace(inverse=shape.inverse)


def _structure(piece: Piece) -> tuple[Piece, None]:
    return {key: piece[key] for key in _STRUCTURE}, None


def _add_product(x: Floats, piece: Piece, out: Floats) -> None:
    for own in zip(x, out, strict=True) if piece["codes"].size else ():
        if piece["means"]:
            means_product(piece["bounds"], piece["codes"], *own)
        else:
            basis_product(piece["bounds"], piece["basis"], piece["codes"], piece["factors"], *own)


def _stretches(most: float, piece: Piece) -> tuple[Any, Any, Any] | None:
    """How many each group has, and their first levels and lengths; None if there are over `most` for each row."""
    codes, bounds = piece["codes"][0], piece["bounds"]
    breaks = np.ones(len(codes) + 1, bool)
    np.not_equal(codes[1:], codes[:-1] + 1, out=breaks[1:-1])
    breaks[bounds] = True
    if np.count_nonzero(breaks) > most * len(codes) + 1:
        return None
    starts = np.flatnonzero(breaks)
    return np.diff(starts.searchsorted(bounds)), codes[starts[:-1]], np.diff(starts).astype(np.int32)


def _no_products(shapes: list[tuple[int, int, int]]) -> dict[int, Floats]:
    return dict(enumerate(map(np.zeros, shapes)))


def _level_products(offsets: Any, piece: Piece, found: dict[int, Floats]) -> None:
    first = 0
    for effect, products in found.items():
        levels, factors = piece["codes"][first] - int(offsets[effect]), piece["factors"][first:]
        for a, b in zip(*np.triu_indices(len(products)), strict=True):
            add_by(levels, factors[a] * factors[b], products[a, b])
        first += len(products)


def _matrix(size: int, chosen: slice, most: float, piece: Piece) -> Any:
    """This piece's part of S; None if forming it takes over `most` products for each row."""
    (codes, factors), bounds = (each[chosen] for each in other_terms(piece)), piece["bounds"].astype(np.int32)
    (terms, rows), design = codes.shape, by_rows(codes, factors, size)
    taken = []
    for own in leading_basis(piece):
        taken.append(
            sparse.csr_array((own, np.arange(rows, dtype=np.int32), bounds), (len(bounds) - 1, rows)) @ design
        )
        if np.square(np.diff(taken[-1].indptr), dtype=float).sum() > most * rows:
            return None
    if terms == 1:  # the same products from fewer rows
        design = sparse.diags_array(np.sqrt(np.bincount(codes[0], factors[0] ** 2, size)), format="csr")
    both = sparse.vstack([design, *taken], format="csr")
    transposed = both.T.tocsr()
    both.data[design.nnz :] *= -1
    return transposed @ both
