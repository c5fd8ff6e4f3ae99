"""Which levels of the effects are joined by chains of rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from daskpanel.engine._pieces import Piece, Pieces
from daskpanel.estimators.effects._levels import Codes
from daskpanel.estimators.effects._matrices import leading_basis, other_terms
from daskpanel.kernels._codes import link


def connected(pieces: Pieces, size: int, terms: Any = slice(None)) -> Codes:
    """For each coefficient, the least one that it is joined to through these terms and the leading groups."""
    return roots_of(pieces, size, partial(_link, terms))


def roots_of(pieces: Pieces, size: int, step: Callable[[Piece, Codes], None]) -> Codes:
    """Each node's root, once `step(piece, parents)` has linked nodes for every piece."""
    roots = pieces.fold("connect", partial(np.arange, size, dtype=np.int32), step, _joined)
    while not np.array_equal(further := roots[roots], roots):
        roots = further
    return roots


def _joined(*forests: Codes) -> Codes:
    parents = forests[0].copy()
    for other in forests[1:]:
        link(np.arange(len(other), dtype=np.int32), other, 0, parents)
    return parents


def _link(terms: Any, piece: Piece, parents: Codes) -> None:
    codes, bounds = other_terms(piece)[0][terms], piece["bounds"]
    anchors = codes[0, bounds[:-1]].repeat(np.diff(bounds)) if len(leading_basis(piece)) else codes[0]
    for own in codes:
        link(own, anchors, 0, parents)
