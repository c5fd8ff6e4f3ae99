"""Filling an arranged piece with a model's columns, net of the leading effect.

A filled piece has the weighted `columns`, the groups' `basis`, the other effects' `factors`, and a `note` on them.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from daskpanel._errors import PanelError
from daskpanel.engine._cells import running
from daskpanel.engine._pieces import Piece
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.effects._layout import Absorbed, Column, Layout
from daskpanel.estimators.effects._numbers import rows_of
from daskpanel.kernels._absorb import absorb
from daskpanel.kernels._effects import project
from daskpanel.terms._language import Term

_BATCH_VALUES, _LEAST_BATCH = 1 << 19, 4096


class _Rows:
    """An arranged piece's rows, with these terms read."""

    def __init__(self, piece: Piece, terms: set[Term]) -> None:
        self._piece, self.count = piece, int(piece["bounds"][-1])
        self._sources = [each.source(terms) for each in piece["numbers"]]

    def values(self, term: Term, out: Floats | None = None) -> Floats:
        out, first = np.empty(self.count) if out is None else out, 0
        for numbers, source in zip(self._piece["numbers"], self._sources, strict=True):
            numbers.picked(source[term], out[first : (first := first + numbers.size)])
        return out

    def fill(self, column: Column, out: Floats) -> None:
        terms = sorted(column.numbers, key=repr)  # a fixed order, for the same rounding in every process
        if terms:
            self.values(terms[0], out)
        else:
            out[:] = 1
        for term in terms[1:]:
            out *= self.values(term)
        for factor, level in column.dummies:
            out *= self._piece["level", factor] == level

    def terms(self, layout: Layout, effects: Sequence[Absorbed], roots: Floats | None) -> Floats:
        terms = [(effect, term) for effect in effects for term in effect.terms]
        found = np.empty((len(terms), self.count))
        for (effect, term), out in zip(terms, found, strict=True):
            if term is None:
                out[:] = 1
            else:
                np.subtract(self.values(term, out), layout.centre(effect, term), out=out)
        if roots is not None:
            found *= roots
        return found


def _terms(layout: Layout, columns: list[Column]) -> set[Term]:
    effects = [each for each in (layout.leading, *layout.others) if each]
    terms = {layout.weights}.union(*(each.terms for each in effects), *(each.numbers for each in columns))
    return {term for term in terms if term}


def batches(layout: Layout, columns: list[Column], arranged: Piece) -> Iterator[Piece]:
    """Runs of an arranged piece's groups, for one reading of its numbers."""
    bounds, terms = arranged["bounds"], _terms(layout, columns)
    numbers = [each.only(terms).opened() for each in arranged["numbers"]]
    firsts = running(np.array([each.size for each in numbers])).tolist()
    marks = np.arange(0, bounds[-1], max(_BATCH_VALUES // len(columns), _LEAST_BATCH))
    by_row = {key: each for key, each in arranged.items() if key not in ("bounds", "means", "numbers")}
    for first, last in pairwise(np.unique([*bounds.searchsorted(marks), len(bounds) - 1]).tolist()):
        start, stop = int(bounds[first]), int(bounds[last])
        own = [
            each.between(max(start, low) - low, min(stop, high) - low)
            for each, (low, high) in zip(numbers, pairwise(firsts), strict=True)
            if low < stop and high > start
        ]
        batch = {"bounds": bounds[first : last + 1] - start, "means": arranged["means"], "numbers": own}
        yield rows_of(by_row, slice(start, stop)) | batch


def filled(layout: Layout, columns: list[Column], outcomes: list[int] | None, arranged: Piece) -> Piece:
    """With `outcomes`, the note also has their `moments`, and the `squares` of all columns as they came."""
    rows = _Rows(arranged, _terms(layout, columns))
    weights = None if layout.weights is None else rows.values(layout.weights)
    roots = None if weights is None else np.sqrt(weights)
    values = np.empty((len(columns), rows.count))
    for column, out in zip(columns, values, strict=True):
        rows.fill(column, out)
    with np.errstate(over="ignore", invalid="ignore"):
        note: dict[str, Any] = {"moments": [_moments(values[j], weights) for j in outcomes or ()]}
        if roots is not None:
            values *= roots
        if outcomes is not None:
            # As a list: tiny arrays that outlive the batch would keep the C library from reusing the large ones' room.
            note["squares"] = np.vecdot(values, values).tolist()
            if not np.isfinite(note["squares"]).all():
                raise PanelError("a column of the model is too large to be squared; rescale it")
    piece = {key: each for key, each in arranged.items() if key != "numbers"}
    piece |= {"columns": values, "basis": np.empty((0, 0)), "factors": np.empty((len(piece["codes"]), 0))}
    if layout.others and not layout.plain:
        piece["factors"] = rows.terms(layout, layout.others, roots)
    if layout.leading is None or layout.plain:
        note |= {"rank": len(piece["bounds"]) - 1, "overlaps": projected(piece, values)}
    else:
        piece["basis"] = rows.terms(layout, [layout.leading], roots)
        note |= absorbed_from(piece, values)
    return piece | {"note": note}


def _moments(values: Floats, weights: Floats | None) -> tuple[float, float, float]:
    """The total weight, the mean, and the sum of squares around it."""
    weight = len(values) if weights is None else weights.sum()
    mean = (values.sum() if weights is None else weights @ values) / weight
    deviations = values - mean
    return (
        float(weight),
        float(mean),
        float(deviations @ (deviations if weights is None else weights * deviations)),
    )


def absorbed_from(piece: Piece, columns: Floats) -> dict[str, Any]:
    """Make the piece's basis orthonormal, and do what `projected` does."""
    groups, terms = len(piece["bounds"]) - 1, len(piece["basis"])
    triangles, overlaps = np.zeros((groups, terms, terms)), np.zeros((len(columns), groups, terms))
    rank = absorb(piece["bounds"], piece["basis"], columns, triangles, overlaps)
    return {"rank": rank, "triangles": triangles.swapaxes(1, 2), "overlaps": overlaps}


def projected(piece: Piece, columns: Floats) -> Floats:
    """Remove the leading effect from the columns, in place. Returns what went, by (column, group, term)."""
    terms = 1 if piece["means"] else len(piece["basis"])
    overlaps = np.zeros((len(columns), len(piece["bounds"]) - 1, terms))
    project(piece["bounds"], piece["means"], piece["basis"], columns, overlaps)
    return overlaps
