"""Sums by cluster that add over pieces, and the small algebra that works on them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskpanel.engine._pieces import Piece, Pieces
from daskpanel.engine._run import merge
from daskpanel.estimators._linear import Flags, Floats, unpacked
from daskpanel.estimators.effects._levels import Factor, Keys, crossed, numbered
from daskpanel.estimators.effects._within import Within

# The share of its squares that a direction must keep in a resample, and how much of a lost one an estimate may hold.
_KEPT, _INVOLVED = 1e-10, 1e-6


@dataclass(frozen=True)
class Keyed:
    """`values[i]` belongs to the group `keys[i]`. Adding two joins their groups and sums the shared ones."""

    keys: Keys
    values: Floats

    def __add__(self, other: "Keyed") -> "Keyed":
        keys = np.union1d(self.keys, other.keys)
        values = np.zeros((len(keys), *self.values.shape[1:]))
        for part in (self, other):
            values[slice(None) if len(part.keys) == len(keys) else keys.searchsorted(part.keys)] += (
                part.values
            )
        return Keyed(keys, values)


def summed(pieces: Pieces, name: str, step: Callable[[Piece], Any]) -> Any:
    """The `merge` of `step` over the pieces."""
    return pieces.fold(name, list, partial(_add, step), _joined)[0]


def _add(step: Callable[[Piece], Any], piece: Piece, total: list[Any]) -> None:
    total[:] = [merge(*total, step(piece))]


def _joined(*totals: list[Any]) -> list[Any]:
    return [merge(*(each for total in totals for each in total))]


def cells(piece: Piece, factors: Sequence[Factor], sizes: dict[Factor, int]) -> tuple[Any, Keys]:
    """Each row's place among the piece's combinations of levels, and their keys, which all pieces share."""
    keys = crossed([piece["level", each] for each in factors], [sizes[each] for each in factors])
    return numbered(keys.astype(np.int64))


def sums_by(members: Any, keys: Keys, columns: Iterable[Floats]) -> Keyed:
    return Keyed(keys, np.array([np.bincount(members, each, len(keys)) for each in columns], float).T)


def pair_products(columns: Floats) -> Iterator[Floats]:
    """The products of (column, row) columns, one pair at a time in the order of an upper triangle."""
    return (columns[a] * columns[b] for a, b in zip(*np.triu_indices(len(columns)), strict=True))


def cell_products(within: Within, factors: Sequence[Factor], variables: Floats) -> Keyed:
    """By combination of levels, the packed cross-products of some (variable, column) combinations."""
    return summed(within.pieces, "cluster-sums", partial(_products, factors, within.layout.sizes, variables))


def _products(factors: Sequence[Factor], sizes: dict[Factor, int], variables: Floats, piece: Piece) -> Keyed:
    return sums_by(*cells(piece, factors, sizes), pair_products(variables @ piece["columns"]))


def cluster_products(within: Within, by: Factor, variables: Floats) -> Floats:
    return unpacked(cell_products(within, [by], variables).values, len(variables))


def nests_all(within: Within, by: Factor) -> bool:
    """Whether a cluster can be dropped or repeated without changing the other clusters' effects."""
    return all(within.ranks.is_nested(effect, by) for effect in within.effects)


def inverted(products: Floats, contrasts: Floats) -> tuple[Floats, Flags]:
    """For resamples' cross-products of variables that were orthonormal: inverses, and the contrasts that are lost."""
    values, vectors = np.linalg.eigh(products)
    gone = values[:, None] <= _KEPT
    missing = np.linalg.norm(contrasts @ (vectors * gone), axis=2)
    inverses = vectors / np.where(gone, np.inf, values[:, None]) @ vectors.swapaxes(1, 2)
    return inverses, missing > _INVOLVED * np.linalg.norm(contrasts, axis=1)
