"""The inverse of the other effects' equations S, for what needs more than a few solves.

Coefficients that no chain of rows connects do not meet in S, so it is held as dense blocks.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy

from daskpanel._public._limits import MOST_LINKED_EFFECTS
from daskpanel.engine._cells import Ints, ranges, running
from daskpanel.engine._pieces import Piece
from daskpanel.estimators._linear import Floats, mirrored
from daskpanel.estimators.effects._connected import connected
from daskpanel.estimators.effects._matrices import leading_basis, other_terms
from daskpanel.estimators.effects._within import Within

_LEAST_BLOCK, _BAND_GROUPS = 64, 256
_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Partition:
    """Each coefficient's `block` and its `place` there. The blocks' entries lie in one array, row after row."""

    block: Ints
    place: Ints
    sizes: Ints
    starts: Ints

    @classmethod
    def of(cls, within: Within) -> "Partition":
        size = int(within.layout.offsets[-1])
        roots = connected(within.structure, size)
        # Small parts share a block, which saves calls and changes nothing.
        before = running(np.bincount(roots, minlength=size))[roots]
        block = np.unique(before // _LEAST_BLOCK, return_inverse=True)[1]
        sizes, place = np.bincount(block), np.empty(size, np.int64)
        place[np.argsort(block, kind="stable")] = ranges(np.zeros_like(sizes), sizes)
        return cls(block, place, sizes, running(sizes**2))

    @property
    def affordable(self) -> bool:
        return bool(self.starts[-1] <= (MOST_LINKED_EFFECTS + _LEAST_BLOCK) ** 2)

    def entries(self, first: Any, second: Any) -> Ints:
        """Where the entries for pairs of coefficients in one block are."""
        block = self.block[first]
        return self.starts[block] + self.place[first] * self.sizes[block] + self.place[second]

    def square(self, values: Floats, block: int) -> Floats:
        return values[self.starts[block] : self.starts[block + 1]].reshape(self.sizes[block], -1)

    def members(self) -> list[Ints]:
        return np.split(np.argsort(self.block, kind="stable"), running(self.sizes)[1:-1])

    def bands(self, piece: Piece) -> Iterator[tuple[int, Ints, Ints, Ints, Ints, Floats]]:
        """The overlaps of the leading basis with the other effects, for a few groups at a time.

        A band has its block; its rows, with their groups and their (term, row) positions among the `used` places;
        those places; and the (term, group, position) overlaps.
        """
        basis, (codes, factors), bounds = leading_basis(piece), other_terms(piece), piece["bounds"]
        firsts = codes[0, bounds[:-1]]
        order = np.lexsort((firsts, self.block[firsts])) if len(basis) else np.arange(0)
        edges = np.flatnonzero(np.diff(self.block[firsts[order]], prepend=-1, append=-2))
        for start, stop in pairwise(edges.tolist() if len(order) else ()):
            for chosen in np.array_split(order[start:stop], -(-(stop - start) // _BAND_GROUPS)):
                block, counts = self.block[firsts[chosen[0]]], bounds[chosen + 1] - bounds[chosen]
                rows, groups = ranges(bounds[chosen], counts), np.arange(len(chosen)).repeat(counts)
                places, present = self.place[codes[:, rows]], np.zeros(self.sizes[block], bool)
                present[places] = True
                used, positions = np.flatnonzero(present), (np.cumsum(present) - 1)[places]
                cells, own = (groups * len(used) + positions).ravel(), factors[:, rows]
                sums = [
                    np.bincount(cells, (own * each[rows]).ravel(), len(chosen) * len(used)) for each in basis
                ]
                yield block, rows, groups, positions, used, np.reshape(sums, (len(basis), len(chosen), -1))


@dataclass(frozen=True)
class EffectsInverse:
    """A generalised inverse, which is zero outside a basis of `rank` coefficients."""

    partition: Partition
    values: Floats
    rank: int

    @classmethod
    def of(cls, within: Within, partition: Partition) -> "EffectsInverse":
        start = partial(_no_equations, int(partition.starts[-1]), len(partition.block))
        found = within.structure.fold("equations", start, partial(_add_equations, partition))
        scales, rank = np.where(found["diagonal"] > 0, found["diagonal"], 1) ** -0.5, 0
        for block, members in enumerate(partition.members()):
            matrix, scale = partition.square(found["matrix"], block), scales[members]
            matrix *= scale
            matrix *= scale[:, None]
            chosen, factor = pivoted_factor(matrix)
            matrix[:], rank = 0, rank + len(chosen)
            if len(chosen):
                inverse = mirrored(scipy.linalg.lapack.dpotri(factor, overwrite_c=True)[0])
                matrix[np.ix_(chosen, chosen)] = inverse * scale[chosen] * scale[chosen, None]
        return cls(partition, found["matrix"], rank)

    def solve(self, sums: Floats) -> Floats:
        """The effects for (column, coefficient) sums."""
        found = np.empty(sums.shape)
        for block, members in enumerate(self.partition.members()):
            found[:, members] = sums[:, members] @ self.partition.square(self.values, block)
        return found

    def among(self, codes: Any, factors: Floats) -> Floats:
        """D S^-1 D' for the rows of D that have these (term, row) codes and factors."""
        blocks, found = self.partition.block[codes[0]], np.zeros((codes.shape[1],) * 2)
        for first, left in zip(codes, factors, strict=True):
            for second, right in zip(codes, factors, strict=True):
                entries = self.partition.entries(first[:, None], second)
                found += self.values.take(entries, mode="clip") * left[:, None] * right
        return found if blocks.min() == blocks.max() else found * (blocks[:, None] == blocks)

    def leverages(self, piece: Piece) -> Floats:
        """What these effects add to each row's leverage under the leading one."""
        basis, (codes, factors) = leading_basis(piece), other_terms(piece)
        found = np.zeros(codes.shape[1])
        for a, b in np.ndindex(len(codes), len(codes)):
            found += factors[a] * factors[b] * self.values[self.partition.entries(codes[a], codes[b])]
        for block, rows, groups, positions, used, overlaps in self.partition.bands(piece):
            through = overlaps @ self.partition.square(self.values, block)[np.ix_(used, used)]
            own, squares = basis[:, rows], np.einsum("tgp,sgp->gts", through, overlaps)
            found[rows] += np.einsum("nts,tn,sn->n", squares[groups], own, own)
            found[rows] -= 2 * np.einsum("tn,on,ton->n", own, factors[:, rows], through[:, groups, positions])
        return found


def pivoted_factor(matrix: Floats) -> tuple[Ints, Floats]:
    """A basis of a positive matrix whose diagonal is at most 1, and its Cholesky factor in the upper triangle."""
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(matrix, tol=_RANK_TOLERANCE)
    rank *= bool(matrix.diagonal().max() > _RANK_TOLERANCE)  # LAPACK does not test the first pivot
    return order[:rank] - 1, factor[:rank, :rank]


def _no_equations(entries: int, size: int) -> dict[str, Floats]:
    return {"matrix": np.zeros(entries), "diagonal": np.zeros(size)}


def _add_equations(partition: Partition, piece: Piece, found: dict[str, Floats]) -> None:
    codes, factors = other_terms(piece)
    found["diagonal"] += np.bincount(codes.ravel(), np.square(factors).ravel(), len(found["diagonal"]))
    for a, b in np.ndindex(len(codes), len(codes)):
        np.add.at(found["matrix"], partition.entries(codes[a], codes[b]), factors[a] * factors[b])
    for block, _, _, _, used, overlaps in partition.bands(piece):
        flat = overlaps.reshape(-1, len(used))
        partition.square(found["matrix"], block)[np.ix_(used, used)] -= flat.T @ flat
