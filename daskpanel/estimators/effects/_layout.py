"""Arranging a sample by its leading effect, which is then removed exactly, group by group.

An arranged piece has the groups' `bounds`; the other effects' `codes`, as the kernels take them; each factor's
("level", factor), numbered without gaps; and a list of `numbers`, from which `_columns` fills it for each pass.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from daskpanel.engine._cells import running
from daskpanel.engine._pieces import Piece, Pieces
from daskpanel.engine._resources import cut
from daskpanel.engine._sizing import piece_count, piece_rows
from daskpanel.estimators.effects._levels import Codes, Factor, Keys, taken
from daskpanel.estimators.effects._numbers import Numbers, rows_of
from daskpanel.estimators.effects._sample import Sample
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


def arrange(sample: Sample, layout: Layout, columns: int, kept: Sequence[Factor]) -> Pieces:
    """For a model with this many columns, in place of the sample's pieces. The `kept` factors' codes stay."""
    numberings = {
        factor: None if len(levels) == levels.span else levels.numbering()
        for factor, levels in sample.levels.items()
    }
    join = partial(_arranged, layout, list(kept), numberings)
    rows, most = [own for own, _ in sample.extents], 2 * piece_rows(columns)
    if layout.leading is None:
        shares = [cut(range(own), -(-own // most)) if own else [] for own in rows]
        firsts = running(np.array([len(each) for each in shares])).tolist()
        split: Any = [
            partial(_sliced, dict(enumerate(own, first))) for own, first in zip(shares, firsts, strict=False)
        ]
        sources = [[i] for i, own in enumerate(shares) for _ in own]
    else:
        factor = layout.leading.factor
        levels = sample.levels[factor]
        spans = {i: ends[factor] for i, (own, ends) in enumerate(sample.extents) if own}
        in_order = all(a[1] <= b[0] for a, b in pairwise(spans.values()))
        count = piece_count(sample.rows, columns, copied=not in_order)
        if in_order and max(rows) <= most and count / 2 < len(spans) <= 3 * count:
            edges = np.unique([*(low for low, _ in spans.values()), levels.span])  # few rows move, or none
        else:
            firsts = running(levels.counts)[:-1].searchsorted(np.arange(count) * (sample.rows / count))
            edges = np.unique([*levels.codes[firsts[firsts < len(levels)]], levels.span])
        split, sources = partial(split_by, ("level", factor), edges), sources_of(spans, edges)
    if sources == [[i] for i in range(len(rows))]:
        return sample.pieces.advance("arrange", join, last=True)[0]
    return sample.pieces.regroup("arrange", split, sources, join, last=True)[0]


def sources_of(spans: dict[int, tuple[int, int]], edges: Keys) -> list[list[int]]:
    """For each range of codes, the pieces that reach into it, from each one's least and greatest code."""
    found: list[list[int]] = [[] for _ in edges[1:]]
    for i, span in spans.items():
        first, last = edges.searchsorted(span, "right") - 1
        for own in found[first : last + 1]:
            own.append(i)
    return found


def _sliced(parts: dict[int, range], piece: Piece) -> dict[int, Piece]:
    return _parts(piece, {target: slice(rows.start, rows.stop) for target, rows in parts.items()})


def _parts(piece: Piece, chosen: dict[int, Any]) -> dict[int, Piece]:
    """Numbers that are read again for each pass stay so only where one part or two are runs of their rows."""
    moved = not all(isinstance(rows, slice) for rows in chosen.values())
    if "numbers" not in piece or not (moved or len(chosen) > 2):
        return {target: rows_of(piece, rows) for target, rows in chosen.items()}
    piece = piece | {"numbers": piece["numbers"].opened()}
    parts = {target: rows_of(piece, rows) for target, rows in chosen.items()}
    return {target: part | {"numbers": part["numbers"].gathered()} for target, part in parts.items()}


def _order(codes: Codes) -> Codes | None:
    """The rows in order of their codes, or None if they are so already."""
    if (codes[1:] >= codes[:-1]).all():
        return None
    low, span = codes.min(), int(np.ptp(codes)) + 1
    if span > 16 * len(codes):
        return np.argsort(codes, kind="stable").astype(np.int32)
    return sorted_by(codes - low, span, np.arange(len(codes))).astype(np.int32)


def split_by(key: Any, edges: Keys, piece: Piece) -> dict[int, Piece]:
    """A part for each range of codes that has rows, in order of the codes."""
    order = _order(piece[key])
    codes = piece[key] if order is None else taken(piece[key], order)
    ends = codes.searchsorted(edges.astype(np.int32))
    runs = {i: slice(*ends[i : i + 2].tolist()) for i in np.flatnonzero(np.diff(ends)).tolist()}
    return _parts(piece, runs if order is None else {i: order[rows] for i, rows in runs.items()})


def _arranged(
    layout: Layout, kept: list[Factor], numberings: dict[Factor, Codes | None], *parts: Piece
) -> tuple[Piece, None]:
    leading, levels = layout.leading.factor if layout.leading else None, {}
    for factor in {*kept, *(each.factor for each in layout.others), *filter(None, [leading])}:
        codes, numbering = _joined([part["level", factor] for part in parts]), numberings[factor]
        levels[factor] = codes if numbering is None else taken(numbering, codes)
    numbers = [part["numbers"] for part in parts]
    count = sum(each.size for each in numbers)
    if leading and (order := _order(levels[leading])) is not None:
        levels, numbers = rows_of(levels, order), [Numbers.joined(numbers, order)]
    if leading:
        starts = np.append(0, np.flatnonzero(levels[leading][1:] != levels[leading][:-1]) + 1)
    else:
        starts = np.arange(0, count, 4096)
    piece: Piece = {("level", factor): levels[factor] for factor in kept}
    piece |= {"bounds": np.append(starts, count), "codes": _other_codes(layout, levels, count)}
    return piece | {"means": layout.plain, "numbers": numbers}, None


def _joined(parts: list[Codes]) -> Codes:
    return np.ascontiguousarray(parts[0]) if len(parts) == 1 else np.concatenate(parts)


def _other_codes(layout: Layout, levels: dict[Factor, Codes], count: int) -> Codes:
    starts = [
        (effect.factor, offset + j * layout.sizes[effect.factor])
        for effect, offset in zip(layout.others, layout.offsets.tolist(), strict=False)
        for j in range(len(effect.terms))
    ]
    if len(starts) == 1:
        return levels[starts[0][0]][None]
    codes = np.empty((len(starts), count), np.int32)
    for (factor, start), out in zip(starts, codes, strict=True):
        np.add(levels[factor], start, out=out)
    return codes
