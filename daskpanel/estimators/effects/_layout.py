"""Arranging a sample by its leading effect, which is then removed exactly, group by group.

An arranged piece has the groups' `bounds` and `basis`; the other effects' `codes` and `factors`, as the kernels
take them; the weighted `columns`; and each factor's ("level", factor), numbered without gaps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from daskpanel._errors import PanelError
from daskpanel.engine._cells import running
from daskpanel.engine._pieces import Piece, Pieces, piece_count, piece_rows
from daskpanel.engine._resources import cut
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.effects._levels import Codes, Factor, Keys
from daskpanel.estimators.effects._sample import Sample
from daskpanel.kernels._absorb import absorb
from daskpanel.kernels._effects import project
from daskpanel.kernels._ordering import sorted_by
from daskpanel.terms._language import Term


@dataclass(frozen=True)
class Absorbed:
    """An effect. Each level has a coefficient on each of the `terms`: None for a constant, or else a slope's."""

    name: str
    factor: Factor
    terms: tuple[Term | None, ...]

    @property
    def constant(self) -> bool:
        return self.terms[0] is None


@dataclass(frozen=True)
class Column:
    """The product of some numbers, and of dummies for levels given by their position. With neither it is 1."""

    numbers: frozenset[Term] = frozenset()
    dummies: frozenset[tuple[Factor, int]] = frozenset()


@dataclass(frozen=True)
class Layout:
    """The `others`' coefficients are numbered effect by effect, then term by term, then level by level.

    A slope beside a constant is taken less its entry in `centres`, which keeps its digits.
    """

    leading: Absorbed | None
    others: tuple[Absorbed, ...]
    sizes: dict[Factor, int]
    weights: Term | None
    centres: dict[Term, float]

    @property
    def offsets(self) -> Keys:
        return running(
            np.array([len(each.terms) * self.sizes[each.factor] for each in self.others], np.int64)
        )

    @property
    def plain(self) -> bool:
        """Whether the leading effect is a mean, and the others are ones and zeros."""
        effects = (self.leading, *self.others)
        return self.weights is None and all(each is not None and each.terms == (None,) for each in effects)

    def centre(self, effect: Absorbed, term: Term | None) -> float:
        return self.centres[term] if term is not None and effect.constant else 0.0


def leading_effect(
    sample: Sample, effects: Sequence[Absorbed], columns: int, prefer: Sequence[Absorbed] = ()
) -> Absorbed | None:
    """The effect with the most coefficients leaves the fewest to solve for. A group must fit in a piece."""
    levels = {effect: sample.levels[effect.factor] for effect in effects}
    sizes = {effect: len(own) * len(effect.terms) for effect, own in levels.items()}
    fitting = [effect for effect in effects if levels[effect].counts.max() <= 4 * piece_rows(columns)]
    # Rows that are already grouped need not move, which is worth a larger system.
    affordable = sample.rows / (1 if len(effects) == 2 else 10)
    clumped = [
        each for each in fitting if levels[each].clumped and sum(sizes.values()) - sizes[each] <= affordable
    ]
    sloped = [each for each in fitting if len(each.terms) > 1]
    preferred = [each for each in fitting if each in prefer]
    return max(preferred or sloped or clumped or fitting, key=sizes.__getitem__, default=None)


def arrange(
    sample: Sample, layout: Layout, columns: Sequence[Column], outcomes: Sequence[int], kept: Sequence[Factor]
) -> tuple[Pieces, list[dict[str, Any]]]:
    """The arranged pieces, and notes on them. `kept` are the factors whose codes will be needed."""
    numbers = {
        factor: None if len(levels) == levels.span else levels.numbering()
        for factor, levels in sample.levels.items()
    }
    join = partial(_arranged, layout, list(columns), list(outcomes), list(kept), numbers)
    if layout.leading is None:
        shares = [
            cut(range(rows), -(-rows // piece_rows(len(columns)))) if rows else []
            for rows, _ in sample.extents
        ]
        firsts = running(np.array([len(each) for each in shares]))
        splits: Any = [
            partial(_sliced, dict(enumerate(own, int(first))))
            for own, first in zip(shares, firsts, strict=False)
        ]
        return sample.pieces.regroup(
            "arrange", splits, [[i] for i, own in enumerate(shares) for _ in own], join
        )
    factor = layout.leading.factor
    levels, count = sample.levels[factor], piece_count(sample.rows, len(columns))
    before = running(levels.counts)[:-1]
    firsts = np.unique(
        before.searchsorted(np.arange(count) * (sample.rows / count)).clip(max=len(levels) - 1)
    )
    edges = np.append(levels.codes[firsts], levels.span)
    sources = [
        [
            i
            for i, (rows, ends) in enumerate(sample.extents)
            if rows and ends[factor][0] < high and ends[factor][1] >= low
        ]
        for low, high in pairwise(edges)
    ]
    return sample.pieces.regroup(
        "arrange", partial(split_by, ("level", factor), edges), sources, join, last=True
    )


def _sliced(parts: dict[int, range], piece: Piece) -> dict[int, Piece]:
    return {
        target: {key: values[rows.start : rows.stop] for key, values in piece.items()}
        for target, rows in parts.items()
    }


def _order(codes: Codes) -> Keys | None:
    """The rows in order of their codes, or None if they are so already."""
    if (codes[1:] >= codes[:-1]).all():
        return None
    low, span = codes.min(), int(np.ptp(codes)) + 1
    if span > 16 * len(codes):
        return np.argsort(codes, kind="stable")
    return sorted_by(codes - low, span, np.arange(len(codes)))


def split_by(key: Any, edges: Keys, piece: Piece) -> dict[int, Piece]:
    """A part for each range of codes, in order of the codes. Rows are on the last axis."""
    order = _order(piece[key])
    codes = piece[key] if order is None else piece[key].take(order)
    return {
        target: {
            name: values[..., start:stop] if order is None else values.take(order[start:stop], axis=-1)
            for name, values in piece.items()
        }
        for target, (start, stop) in enumerate(pairwise(codes.searchsorted(edges.astype(np.int32))))
    }


class _Rows:
    """The rows of several parts, in order of one factor."""

    def __init__(
        self, parts: Sequence[Piece], numbers: dict[Factor, Codes | None], by: Factor | None
    ) -> None:
        self._parts, self._numbers, self._order = parts, numbers, None
        self._levels: dict[Factor, Codes] = {}
        self.count = sum(len(next(iter(part.values()))) for part in parts)
        if by is not None and (order := _order(self.levels(by))) is not None:
            self._order, self._levels[by] = order, self._levels[by].take(order)

    def values(self, key: Any, out: Any = None) -> Any:
        parts = [part[key] for part in self._parts]
        if self._order is not None:
            return np.concatenate(parts).take(self._order, out=out, mode="clip")
        return (
            np.ascontiguousarray(parts[0])
            if len(parts) == 1 and out is None
            else np.concatenate(parts, out=out)
        )

    def levels(self, factor: Factor) -> Codes:
        if factor not in self._levels:
            codes, numbers = self.values(("level", factor)), self._numbers[factor]
            self._levels[factor] = codes if numbers is None else numbers.take(codes)
        return self._levels[factor]

    def fill(self, column: Column, out: Floats) -> None:
        terms = sorted(column.numbers, key=repr)  # a fixed order, for the same rounding in every process
        if terms:
            self.values(("number", terms[0]), out)
        else:
            out[:] = 1
        for term in terms[1:]:
            out *= self.values(("number", term))
        for factor, level in column.dummies:
            out *= self.levels(factor) == level

    def terms(self, layout: Layout, effect: Absorbed, roots: Floats | None) -> Floats:
        found = np.empty((len(effect.terms), self.count))
        for term, out in zip(effect.terms, found, strict=True):
            if term is None:
                out[:] = 1
            else:
                np.subtract(self.values(("number", term)), layout.centre(effect, term), out=out)
        if roots is not None:
            found *= roots
        return found


def _arranged(
    layout: Layout,
    columns: list[Column],
    outcomes: list[int],
    kept: list[Factor],
    numbers: dict[Factor, Codes | None],
    *parts: Piece,
) -> tuple[Piece, dict[str, Any]]:
    rows = _Rows(parts, numbers, layout.leading.factor if layout.leading else None)
    weights = None if layout.weights is None else rows.values(("number", layout.weights))
    roots = None if weights is None else np.sqrt(weights)
    values = np.empty((len(columns), rows.count))
    for column, out in zip(columns, values, strict=True):
        rows.fill(column, out)
    with np.errstate(over="ignore", invalid="ignore"):
        note: dict[str, Any] = {"moments": [_moments(values[j], weights) for j in outcomes]}
        if roots is not None:
            values *= roots
        note["squares"] = np.array([each @ each for each in values])
    if not np.isfinite(note["squares"]).all():
        raise PanelError("a column of the model is too large to be squared; rescale it")
    piece: Piece = {("level", factor): rows.levels(factor) for factor in kept}
    piece |= {"columns": values, "means": layout.plain} | _other_effects(layout, rows, roots)
    piece["bounds"], piece["basis"] = np.append(np.arange(0, rows.count, 4096), rows.count), np.empty((0, 0))
    if layout.leading is not None:
        codes = rows.levels(layout.leading.factor)
        piece["bounds"] = bounds = np.concatenate(
            [[0], np.flatnonzero(codes[1:] != codes[:-1]) + 1, [rows.count]]
        )
        note["rank"], note["triangles"] = len(bounds) - 1, None
        if not layout.plain:
            piece["basis"] = rows.terms(layout, layout.leading, roots)
            return piece, note | absorbed_from(piece, values)
    return piece, note | {"overlaps": projected(piece, values)}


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


def _other_effects(layout: Layout, rows: _Rows, roots: Floats | None) -> Piece:
    starts = [
        (effect.factor, offset + j * layout.sizes[effect.factor])
        for effect, offset in zip(layout.others, layout.offsets.tolist(), strict=False)
        for j in range(len(effect.terms))
    ]
    codes = np.empty((len(starts), rows.count), np.int32)
    for (factor, start), out in zip(starts, codes, strict=True):
        np.add(rows.levels(factor), start, out=out)
    if layout.plain or not starts:
        return {"codes": codes, "factors": np.empty((len(starts), 0))}
    return {
        "codes": codes,
        "factors": np.concatenate([rows.terms(layout, each, roots) for each in layout.others]),
    }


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
    for column, own in zip(columns, overlaps, strict=True):
        project(piece["bounds"], piece["means"], piece["basis"], column, own)
    return overlaps
