"""An arranged piece's effects as matrices, for the algebra of leverages and resamples."""

from typing import Any

import numpy as np
from scipy import sparse

from daskpanel.engine._pieces import Piece
from daskpanel.estimators._linear import Floats


def leading_basis(piece: Piece) -> Floats:
    """By (term, row), and orthonormal within each group. Without a leading effect it has no terms."""
    counts = np.diff(piece["bounds"])
    if piece["means"]:
        return (counts**-0.5).repeat(counts)[None]
    return piece["basis"].reshape(len(piece["basis"]), counts.sum())


def leading_groups(piece: Piece) -> Any:
    counts = np.diff(piece["bounds"])
    return np.arange(len(counts)).repeat(counts)


def other_terms(piece: Piece) -> tuple[Any, Floats]:
    """By (term, row): the coefficient of another effect that the row has, and what multiplies it."""
    codes = piece["codes"]
    return codes, piece["factors"] if piece["factors"].size else np.ones(codes.shape)


def by_rows(places: Any, values: Floats, width: int) -> Any:
    """The sparse (row, width) matrix with an entry for each of the (term, row) `places` and `values`."""
    terms, rows = values.shape
    starts = terms * np.arange(rows + 1, dtype=places.dtype if values.size < 2**31 else np.int64)
    return sparse.csr_array((values.T.ravel(), places.T.ravel(), starts), (rows, width))


def leading_matrix(piece: Piece) -> Any:
    """Its columns are orthonormal or zero, and belong to this piece alone."""
    basis = leading_basis(piece)
    places = leading_groups(piece) * len(basis) + np.arange(len(basis))[:, None]
    return by_rows(places, basis, (len(piece["bounds"]) - 1) * len(basis))


def others_matrix(piece: Piece, size: int) -> Any:
    return by_rows(*other_terms(piece), size)
