"""Removing the same effects again: from other columns, or under other weights."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskpanel.engine._pieces import Piece, Pieces
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.effects._columns import absorbed_from, projected
from daskpanel.estimators.effects._matrices import leading_basis, other_terms
from daskpanel.estimators.effects._system import System
from daskpanel.estimators.effects._within import Within, settled
from daskpanel.kernels._moments import LEVEL_TOLERANCE
from daskpanel.terms._language import Term

OfPiece = Callable[[Piece], Floats]


def with_columns(within: Within, make: OfPiece) -> tuple[Within, Floats]:
    """With the weighted columns that `make` gives, for their scores alone; and their cross-products."""
    pieces, squares = within.pieces.advance("columns", partial(_with_columns, make))
    pieces, products, _, _ = settled(pieces, within.system, LEVEL_TOLERANCE * np.sum(squares, axis=0))
    return replace(within, pieces=pieces), products


def _with_columns(make: OfPiece, piece: Piece) -> tuple[Piece, Floats]:
    columns = make(piece)
    squares = np.einsum("cn,cn->c", columns, columns)
    projected(piece, columns)
    return piece | {"columns": columns, "note": None}, squares


def reweighted(within: Within, roots: OfPiece) -> tuple[Within, Floats]:
    """Likewise, with each row's weight multiplied by the square of its `roots`, which may be 0."""
    pieces, notes = within.pieces.advance("weights", partial(_reweighted, roots))
    layout, system = replace(within.layout, weights=Term("number", value=1.0)), None
    if layout.others:
        names = ", ".join(effect.name for effect in (layout.leading, *layout.others) if effect)
        system = System(pieces, layout, [], sum(notes), names)
        system.solver.aim = within.aim
    pieces, products, _, _ = settled(pieces, system, within.noise**2)
    return replace(within, pieces=pieces, structure=pieces, layout=layout, system=system), products


def _reweighted(roots: OfPiece, piece: Piece) -> tuple[Piece, int]:
    own = roots(piece)
    basis, columns = leading_basis(piece) * own, piece["columns"] * own
    piece = piece | {
        "means": False,
        "basis": basis,
        "factors": other_terms(piece)[1] * own,
        "columns": columns,
        "note": None,
    }
    absorbed_from(piece, columns)
    return piece, len(own)


def portable(within: Within, variables: Floats) -> tuple[Within, list[Piece]]:
    """What a task needs to work alone on these (variable, column) combinations. `in_task` puts it together."""
    bare: Any = {"pieces": None, "structure": None, "system": None, "ranks": None, "effects": {}}
    noise = np.abs(variables) @ within.noise
    return replace(within, noise=noise, **bare), within.pieces.each("gather", partial(_combined, variables))


def in_task(within: Within, pieces: list[Piece]) -> Within:
    return replace(within, pieces=(held := Pieces.of(pieces)), structure=held)


def _combined(variables: Floats, piece: Piece) -> Piece:
    return piece | {"columns": variables @ piece["columns"], "note": None}
