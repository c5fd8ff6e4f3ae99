"""Columns with all effects removed, and what a regression needs to know of them.

Each solve is followed by the residuals themselves, row by row, and they are checked against the effects. So the
solver's error never passes for variation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskpanel.engine._pieces import Piece, Pieces
from daskpanel.engine._run import merge
from daskpanel.engine._spill import fits
from daskpanel.engine._views import Viewed
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.effects._columns import batches, filled, projected
from daskpanel.estimators.effects._gradients import AIM
from daskpanel.estimators.effects._layout import Absorbed, Column, Layout, arrange, leading_effect
from daskpanel.estimators.effects._levels import Factor
from daskpanel.estimators.effects._rank import Ranks
from daskpanel.estimators.effects._sample import Sample
from daskpanel.estimators.effects._source import Read
from daskpanel.estimators.effects._system import System
from daskpanel.kernels._codes import add_by, add_columns_by, take_by
from daskpanel.kernels._effects import few_products
from daskpanel.kernels._moments import LEVEL_TOLERANCE
from daskpanel.terms._language import Term

_MOST_ROUNDS, _FEW_COLUMNS = 8, 16
# Shares of a sum of squares: what the effects may still explain at the end, a safe bound on the error that this
# leaves, and the rounding of single precision.
_SETTLED, _SOLVER_NOISE, _SINGLE_NOISE = 1e-18, 1e-15, 2.0**-46
_WELL_CONDITIONED = 1e-5


@dataclass(frozen=True)
class Within:
    """`root` is a matrix R such that R'R has the columns' cross-products, so it stands for the rows in least squares.

    `noise` is the length of each column's rounding error, and `squares` its sum of squares as it came. `spreads`
    are the outcomes' around their means. `effects` are the (column, level, term) coefficients that were removed.
    `structure` is the `pieces` without their columns, which is less to make.
    """

    pieces: Pieces
    structure: Pieces
    layout: Layout
    root: Floats
    noise: Floats
    squares: Floats
    spreads: dict[int, float]
    effects: dict[Absorbed, Floats]
    ranks: Ranks
    rank: int
    iterations: int
    system: System | None
    aim: float


def remove_effects(
    read: Read,
    sample: Sample,
    effects: Sequence[Absorbed],
    columns: Sequence[Column],
    outcomes: Sequence[int],
    weights: Term | None,
    groups: Sequence[Factor],
    prefer: Sequence[Absorbed] = (),
    aim: float = AIM,
) -> Within:
    """`groups` are the further factors whose levels stay with the rows. The sample's pieces are released.

    The largest effect in `prefer` leads, if it can. `aim` is the solver's error, as a share of a sum of squares.
    """
    leading = leading_effect(sample, effects, len(columns), prefer)
    sizes = {factor: len(levels) for factor, levels in sample.levels.items()}
    layout = Layout(leading, tuple(each for each in effects if each != leading), sizes, weights, read.centres)
    kept = [*(effect.factor for effect in effects if layout.others or groups), *groups]
    kept += [factor for column in columns for factor, _ in column.dummies]
    arranged = arrange(sample, layout, len(columns), list(dict.fromkeys(kept)))
    first, pieces = (_filled(arranged, layout, columns, noted) for noted in (list(outcomes), None))
    structure: Pieces = Viewed(arranged, partial(filled, layout, [], None))
    if keep := _worth_keeping(sample, layout, len(columns)):
        structure = pieces = first = first.kept("columns")
    sums = _sums(first, len(columns), int(layout.offsets[-1]))
    notes = sums["notes"]
    squares = np.sum([note["squares"] for note in notes], axis=0)
    system, own = None, {} if leading is None else {leading: sum(note["rank"] for note in notes)}
    if layout.others:
        counts = [sample.levels[effect.factor].counts for effect in layout.others]
        system = System(structure, layout, counts, sample.rows, ", ".join(effect.name for effect in effects))
        system.solver.aim = aim
        own |= dict(
            zip(layout.others, np.add.reduceat(system.kept, layout.offsets[:-1]).tolist(), strict=True)
        )
    overlaps = np.concatenate([note.pop("overlaps") for note in notes], axis=1)
    pieces, products, floors, others = settled(pieces, system, LEVEL_TOLERANCE * squares, overlaps, sums)
    structure, arranged = (pieces, pieces) if keep else (structure, arranged)
    ranks = Ranks(arranged, sizes, {effect: own[effect] for effect in effects})
    rank = ranks.total(system, sample.rows)
    single = [any(read.singles.intersection(term.names) for term in column.numbers) for column in columns]
    floors += _SINGLE_NOISE * squares * np.array(single) + _SOLVER_NOISE * products.diagonal() * bool(system)
    found = {
        effect: others[:, start:stop].reshape(len(columns), len(effect.terms), -1).transpose(0, 2, 1)
        for effect, start, stop in zip(layout.others, layout.offsets, layout.offsets[1:], strict=False)
    }
    if leading is not None:
        found[leading] = overlaps if layout.plain else _coefficients(notes, overlaps)
    spreads = {j: _spread([note["moments"][i] for note in notes]) for i, j in enumerate(outcomes)}
    iterations = system.solver.iterations if system else 0
    return Within(
        pieces,
        structure,
        layout,
        _root(pieces, products),
        np.sqrt(floors),
        squares,
        spreads,
        found,
        ranks,
        rank,
        iterations,
        system,
        aim,
    )


def _filled(
    arranged: Pieces, layout: Layout, columns: Sequence[Column], outcomes: list[int] | None
) -> Pieces:
    own = layout, list(columns)
    return Viewed(arranged, partial(filled, *own, outcomes), partial(batches, *own))


def _worth_keeping(sample: Sample, layout: Layout, columns: int) -> bool:
    """Weights and slopes cost far more to remove than means do, and rows that have moved are copies in any case."""
    if layout.leading is None:
        return False
    if layout.plain:
        return not sample.levels[layout.leading.factor].clumped and fits(8 * sample.rows * columns)
    return fits(
        8 * sample.rows * (columns + sum(len(each.terms) for each in (layout.leading, *layout.others)))
    )


def settled(
    pieces: Pieces, system: System | None, floors: Floats, overlaps: Floats | None = None, found: Any = None
) -> tuple[Pieces, Floats, Floats, Floats]:
    """The residuals, their cross-products, the floors below which those are noise, and the other effects.

    `overlaps` gain what the leading effect takes on the way. `found` are the pieces' `_sums`, if known.
    """
    shape, changes = (len(floors), system.size if system else 0), list[Floats]()
    found = found or _sums(pieces, *shape)
    for done in range(_MOST_ROUNDS):
        squares, sums = found["products"].diagonal(), found.pop("sums")
        if system is None:
            return pieces, found["products"], floors, np.zeros(shape)
        floors = floors if done else floors + _SETTLED * squares
        unsettled = (squares > floors) & ~(system.unexplained(sums) <= _SETTLED * squares)
        if not unsettled.any():
            return pieces, found["products"], floors, merge(*changes or [np.zeros(shape)])
        if unsettled.all():
            changes.append(system.solve(sums, squares))
        else:
            changes.append(np.zeros(shape))
            changes[-1][unsettled] = system.solve(sums[unsettled], squares[unsettled])
        del sums
        pieces = pieces.changed("remove", partial(_removed, np.ascontiguousarray(changes[-1])))
        found = _sums(pieces, *shape)
        if overlaps is not None:
            first = 0
            for own in (note.pop("overlaps") for note in found["notes"]):
                overlaps[:, first : (first := first + own.shape[1])] += own
    assert system is not None
    raise system.failure()


def _sums(pieces: Pieces, columns: int, size: int) -> dict[str, Any]:
    """The columns' cross-products, their sums by the other effects' coefficients, and the pieces' notes."""
    return pieces.fold("residuals", partial(_no_sums, columns, size), _add_sums, batched=True)


def _no_sums(columns: int, size: int) -> dict[str, Any]:
    return {"products": np.zeros((columns, columns)), "sums": np.zeros((columns, size)), "notes": []}


def _add_sums(piece: Piece, found: dict[str, Any]) -> None:
    found["notes"].append(piece["note"])
    add_products(piece["columns"], found["products"])
    for codes, factors in zip(piece["codes"], piece["factors"], strict=True):
        if not len(factors):
            add_columns_by(codes, piece["columns"], found["sums"])
            continue
        for column, sums in zip(piece["columns"], found["sums"], strict=True):
            add_by(codes, column * factors, sums)


def add_products(columns: Floats, products: Floats) -> Floats:
    if len(columns) <= _FEW_COLUMNS:
        few_products(np.ascontiguousarray(columns), products)
    else:
        products += columns @ columns.T
    return products


def _removed(effects: Floats, in_place: bool, piece: Piece) -> Piece:
    columns = piece["columns"] if in_place and piece["columns"].flags.writeable else piece["columns"].copy()
    for codes, factors in zip(piece["codes"], piece["factors"], strict=True):
        take_by(codes, factors, effects, columns)
    return piece | {"columns": columns, "note": {"overlaps": projected(piece, columns)}}


def _coefficients(notes: list[dict[str, Any]], overlaps: Floats) -> Floats:
    """From coefficients on each group's basis to those on its own terms, by back substitution."""
    triangles = np.concatenate([note["triangles"] for note in notes])
    for j in reversed(range(triangles.shape[1])):
        overlaps[:, :, j] /= np.where(triangles[:, j, j] != 0, triangles[:, j, j], np.inf)
        overlaps[:, :, :j] -= overlaps[:, :, j, None] * triangles[:, :j, j]
    return overlaps


def _spread(moments: list[tuple[float, float, float]]) -> float:
    weights, means, spreads = np.array(moments).T
    return float(spreads.sum() + weights @ (means - weights @ means / weights.sum()) ** 2)


def _root(pieces: Pieces, products: Floats) -> Floats:
    """Cross-products lose half the digits of nearly collinear columns, which then take a pass over the rows."""
    scale = np.sqrt(products.diagonal())
    if (scale > 0).all() and np.linalg.eigvalsh(scaled := products / scale / scale[:, None])[
        0
    ] > _WELL_CONDITIONED:
        return np.linalg.cholesky(scaled).T * scale
    # The first column is any intercept. Taking it out beforehand keeps large means from gathering rounding.
    shares = np.append(0, products[0, 1:] / (products[0, 0] or np.inf))
    root = pieces.fold("root", partial(np.zeros, products.shape), partial(_add_root, shares), _stacked_root)
    return root + np.outer(root[:, 0], shares)


def _add_root(shares: Floats, piece: Piece, root: Floats) -> None:
    step = max(8192, 8 * len(root))
    for start in range(0, piece["columns"].shape[1], step):
        rows = piece["columns"][:, start : start + step].T
        root[:] = _stacked_root(root, rows - np.outer(rows[:, 0], shares))


def _stacked_root(*parts: Floats) -> Floats:
    return np.asarray(np.linalg.qr(np.concatenate(parts), mode="r"))
