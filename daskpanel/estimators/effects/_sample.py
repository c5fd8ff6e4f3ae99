"""The rows that a model uses: complete, with a positive weight, and not alone in a level of an effect."""

import math
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise, permutations
from typing import Any

import numpy as np

from daskpanel._errors import PanelError, counted
from daskpanel.engine._cells import running
from daskpanel.engine._pieces import Piece, Pieces
from daskpanel.estimators._linear import Flags
from daskpanel.estimators.effects._levels import Codes, Factor, Keys, Levels, Numbering, crossed, taken
from daskpanel.estimators.effects._numbers import rows_of
from daskpanel.estimators.effects._source import Read
from daskpanel.kernels._codes import peel, tally
from daskpanel.terms._language import Condition, Term

SINGLETON = "it is alone in a level of an absorbed effect"


@dataclass(frozen=True)
class Request:
    """What rows must have. `names` are for messages.

    `factors` must be known in a row, and a level of the `absorbed` ones needs two rows. `groups` are factors for
    the errors, which must be known in all rows that are left. `only` keeps one level of a term.
    """

    numbers: tuple[Term, ...]
    factors: tuple[Factor, ...]
    absorbed: tuple[Factor, ...]
    groups: tuple[Factor, ...]
    weights: Term | None
    only: tuple[Term, int] | None
    names: dict[Term, str] = field(compare=False)
    where: Condition | None = None


@dataclass(frozen=True)
class Sample:
    """A piece has its "numbers", and ("level", factor) codes.

    `extents` has each piece's rows, and the least and greatest code of each factor in it. `keyed` are the pairs of
    the request's groups that are known to single out each row.
    """

    pieces: Pieces
    levels: dict[Factor, Levels]
    extents: list[tuple[int, dict[Factor, tuple[int, int]]]]
    keyed: list[set[Factor]]
    left_out: dict[str, int]

    @property
    def rows(self) -> int:
        return sum(rows for rows, _ in self.extents)


def select(read: Read, request: Request, last: bool = False) -> Sample:
    """If this is the `last` use of what was read, it is freed."""
    factors = dict.fromkeys((*request.factors, *request.groups))
    sizes = {factor: [max(len(read.labels[term]), 1) for term in factor] for factor in factors}
    spans = {factor: math.prod(own) for factor, own in sizes.items()}
    for factor in (factor for factor, span in spans.items() if span >= 2**63):
        raise PanelError(
            f"{'^'.join(map(request.names.__getitem__, factor))} has too many combinations to number"
        )
    sparse = [
        factor for factor, span in spans.items() if span > min(2 * read.rows, 2**25) and len(factor) > 1
    ]
    steps = [partial(_complete, request, read.gaps, sizes, sparse, maps) for maps in read.maps]
    pieces, notes = read.pieces.advance("sample", steps, last)
    left_out: Counter[str] = Counter()
    for note in notes:
        left_out.update(note["left_out"])
    keys = {
        factor: _distinct(np.concatenate([note["keys"].pop(factor) for note in notes])).astype(np.int64)
        for factor in sparse
    }
    if sparse:
        pieces = _replaced(
            pieces, "number", partial(_looked_up, {factor: Numbering(own) for factor, own in keys.items()})
        )
        spans |= {factor: len(distinct) for factor, distinct in keys.items()}
    survey = partial(_surveyed, spans, request.groups)
    found = survey(pieces)
    counts = {factor: found["counts"][factor] for factor in request.absorbed}
    if any((each == 1).any() for each in counts.values()):
        before = sum(rows for rows, _ in found["extents"])
        pieces = _replaced(pieces, "singletons", partial(_surviving, _survivors(pieces, counts)))
        found = survey(pieces)
        left_out[SINGLETON] = before - sum(rows for rows, _ in found["extents"])
    reasons = {reason: count for reason, count in left_out.items() if count}
    if not any(rows for rows, _ in found["extents"]):
        listed = "; ".join(f"{count:,} where {reason}" for reason, count in reasons.items())
        raise NoRows(f"the model has no usable rows: {listed or 'the data have none'}")
    for term, count in found["lacking"].items():
        raise PanelError(
            f"{request.names[term]!r} is missing in {counted(count, 'row')} that the model uses, and it groups "
            "the errors; fill it, or blank the outcome there"
        )
    levels = {}
    for factor, own in found["counts"].items():
        codes = np.flatnonzero(own > 0)
        labels, clumped = (
            tuple(read.labels[term] for term in factor),
            found["runs"][factor] <= len(codes) + len(pieces),
        )
        levels[factor] = Levels(
            labels, keys[factor][codes] if factor in keys else codes, codes, len(own), own[codes], clumped
        )
    keyed = [set(pair) for pair, ends in found["ends"].items() if _rising(ends)]
    return Sample(pieces, levels, found["extents"], keyed, reasons)


class NoRows(PanelError):
    """The sample is empty."""


def _replaced(pieces: Pieces, name: str, step: Any) -> Pieces:
    return pieces.advance(name, step, last=True)[0]


def _complete(
    request: Request,
    gaps: set[tuple[str, Term]],
    sizes: dict[Factor, list[int]],
    sparse: list[Factor],
    maps: dict[Term, Codes],
    piece: Piece,
) -> tuple[Piece, dict[str, Any]]:
    numbers = piece["numbers"]
    usable, left_out = np.ones(numbers.size, bool), {}

    def drop(rows: Any, reason: str) -> None:
        left_out[reason] = int(np.count_nonzero(usable & rows if rows.dtype == bool else usable[rows]))
        usable[rows] = False

    if request.only is not None:
        usable &= (maps[request.only[0]] == request.only[1])[piece["label", request.only[0]]]
    if request.where is not None:
        for reason, failed in request.where.failures(numbers.column(request.where.term)):
            drop(failed, reason)
    for term in (term for term in request.numbers if ("number", term) in gaps):
        missing, infinite = piece.get(("gaps", term), np.empty((2, 0), np.int32))
        drop(missing, f"{request.names[term]} is missing")
        drop(infinite, f"{request.names[term]} is not finite")
    for term in dict.fromkeys(
        term for factor in request.factors for term in factor if ("label", term) in gaps
    ):
        drop(piece["label", term] < 0, f"{request.names[term]} is not known")
    if request.weights is not None:
        weights = numbers.column(request.weights)
        if (usable & (weights < 0)).any():
            raise PanelError(f"the weights {request.names[request.weights]!r} are negative in some rows")
        drop(weights == 0, "the weight is zero")
    rows = slice(0, len(usable)) if usable.all() else np.flatnonzero(usable).astype(np.int32)
    kept: Piece = {"numbers": numbers.only(request.numbers).take(rows)}
    codes = rows_of({term: piece["label", term] for factor in sizes for term in factor}, rows)
    for term in codes:
        codes[term] = renumbered(codes[term], maps[term], ("label", term) in gaps)
        if ("label", term) in gaps and (lacking := codes[term] < 0).any():
            kept["lacking", term], codes[term] = lacking, np.maximum(codes[term], 0)
    kept |= {
        ("level", factor): crossed([codes[term] for term in factor], own) for factor, own in sizes.items()
    }
    return kept, {
        "left_out": left_out,
        "keys": {factor: _distinct(kept["level", factor]) for factor in sparse},
    }


def renumbered(codes: Codes, numbers: Codes, gaps: bool = False) -> Codes:
    """`numbers[codes]`, where the last of the numbers is for the code -1."""
    if gaps:
        return numbers.take(codes)
    if len(numbers) < 2 or (np.diff(numbers[:-1]) != 1).any():
        return taken(numbers, codes)
    return codes + numbers[0] if numbers[0] else codes


def _distinct(keys: Keys) -> Keys:
    """NumPy's `unique` hashes, which is many times slower on these."""
    keys = np.sort(keys)
    return keys[np.append(True, keys[1:] != keys[:-1])[: len(keys)]]


def _looked_up(numberings: dict[Factor, Numbering], piece: Piece) -> tuple[Piece, None]:
    return piece | {
        ("level", factor): own(piece["level", factor]) for factor, own in numberings.items()
    }, None


def _surveyed(spans: dict[Factor, int], groups: tuple[Factor, ...], pieces: Pieces) -> dict[str, Any]:
    found = pieces.fold("count", partial(_no_survey, spans, groups), _survey)
    return found | {"lacking": sum(map(Counter, found["lacking"]), Counter())}


def _no_survey(spans: dict[Factor, int], groups: tuple[Factor, ...]) -> dict[str, Any]:
    return {
        "counts": {factor: np.zeros(span, np.int32) for factor, span in spans.items()},
        "runs": dict.fromkeys(spans, 0),
        "ends": {pair: [] for pair in permutations(groups, 2)},
        "extents": [],
        "lacking": [],
    }


def _survey(piece: Piece, found: dict[str, Any]) -> None:
    rows = piece["numbers"].size
    codes = {factor: piece["level", factor] for factor in found["counts"] if rows}
    found["extents"].append(
        (rows, {factor: (int(own.min()), int(own.max())) for factor, own in codes.items()})
    )
    found["lacking"].append({key[1]: int(flags.sum()) for key, flags in piece.items() if key[0] == "lacking"})
    for factor, own in codes.items():
        found["runs"][factor] += tally(own, found["counts"][factor])
    for (first, second), ends in found["ends"].items() if rows else ():
        a, b = codes[first], codes[second]
        ordered = _in_order(a[:4096], b[:4096]) and _in_order(a, b)
        ends.append(((a[0], b[0]), (a[-1], b[-1])) if ordered else None)


def _in_order(a: Codes, b: Codes) -> bool:
    return bool(((a[1:] > a[:-1]) | ((a[1:] == a[:-1]) & (b[1:] > b[:-1]))).all())


def _rising(ends: list[Any]) -> bool:
    return all(ends) and all(before[1] < after[0] for before, after in pairwise(ends))


def _survivors(pieces: Pieces, counts: dict[Factor, Codes]) -> dict[Factor, Flags]:
    """By code, whether a level keeps any rows once singletons have been removed until none is left."""
    used = {factor: np.flatnonzero(own > 1) for factor, own in counts.items()}
    numbers, firsts = {}, running(np.array([len(codes) for codes in used.values()]))
    for (factor, codes), ends in zip(used.items(), pairwise(firsts), strict=True):
        numbers[factor] = np.full(len(counts[factor]), -1, np.int32)
        numbers[factor][codes] = np.arange(*ends, dtype=np.int32)
    stacked = pieces.advance("levels", partial(_stacked, numbers))[0]
    left = stacked.fold("count", partial(np.zeros, firsts[-1], np.int32), _tally)
    held = left.sum(dtype=np.int64)
    while (left == 1).any():
        if 2 * (alive := left.sum(dtype=np.int64)) < held:
            stacked, held = _replaced(stacked, "levels", partial(_thinned, left > 0)), alive
        left = left - stacked.fold("singletons", partial(np.zeros, len(left), np.int32), partial(_peel, left))
    found = {factor: np.zeros(len(own), bool) for factor, own in counts.items()}
    for (factor, codes), own in zip(used.items(), np.split(left, firsts[1:-1]), strict=True):
        found[factor][codes[own > 0]] = True
    return found


def _stacked(numbers: dict[Factor, Codes], piece: Piece) -> tuple[Piece, None]:
    """By (effect, row), without the rows that are alone from the start."""
    codes = np.empty((len(numbers), piece["numbers"].size), np.int32)
    for (factor, own), out in zip(numbers.items(), codes, strict=True):
        taken(own, piece["level", factor], out)
    return {"codes": codes.compress(codes.min(axis=0) >= 0, axis=1)}, None


def _tally(piece: Piece, counts: Codes) -> None:
    tally(piece["codes"].reshape(-1), counts)


def _thinned(alive: Flags, piece: Piece) -> tuple[Piece, None]:
    return {"codes": piece["codes"].compress(alive.take(piece["codes"]).all(axis=0), axis=1)}, None


def _peel(counts: Codes, piece: Piece, removed: Codes) -> None:
    peel(piece["codes"], counts, removed)


def _surviving(survivors: dict[Factor, Flags], piece: Piece) -> tuple[Piece, None]:
    kept = np.logical_and.reduce([own.take(piece["level", factor]) for factor, own in survivors.items()])
    return piece if kept.all() else rows_of(piece, np.flatnonzero(kept).astype(np.int32)), None
