"""Period effects from the general effects engine, whose cost follows the rows and not the periods' square."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskpanel._errors import PanelError
from daskpanel._public._limits import MOST_PERIOD_EFFECTS
from daskpanel.engine._blocks import Block, Blocks
from daskpanel.engine._cells import Ints, running
from daskpanel.engine._pieces import Piece, Pieces
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.effects._layout import Absorbed, Layout
from daskpanel.estimators.effects._levels import Codes, Factor
from daskpanel.estimators.effects._rank import Ranks
from daskpanel.estimators.effects._system import System
from daskpanel.estimators.effects._within import settled
from daskpanel.estimators.ols._rows import Problem, Rows
from daskpanel.kernels._moments import LEVEL_TOLERANCE
from daskpanel.terms._language import Term

_UNIT: Factor = (Term("name", value="unit"),)
_TIME: Factor = (Term("name", value="time"),)
# The error left, as a share of a sum of squares. At this, a fit equals that by the dense solve to 12 digits.
_AIM = 1e-24


@dataclass(frozen=True)
class Removed:
    """The (column, period) `effects`, the cross-products of what they leave, and the floors of those."""

    effects: Floats
    products: Floats
    floors: Floats
    unit_terms: int
    period_terms: int


def remove_periods(problem: Problem, levels: Floats, blocks: Blocks, per_period: Ints) -> Removed | None:
    """None asks for the dense solve, which always ends and counts the rank exactly, where that is within its limit."""
    live = np.flatnonzero(per_period)
    numbers = np.zeros(len(per_period), np.int32)
    numbers[live] = np.arange(len(live))
    read, notes = Pieces.of_blocks(blocks).advance("rows", partial(_piece, problem, numbers))
    firsts = running(np.array([note["units"] for note in notes])).tolist()
    pieces = read.advance("units", [partial(_with_units, first) for first in firsts[:-1]])[0]
    read.release()
    own = (None,) * problem.unit_effects + tuple(problem.terms[label] for label in problem.factors)
    units, periods = Absorbed("unit", _UNIT, own) if own else None, Absorbed("time", _TIME, (None,))
    sizes, rows = {_UNIT: firsts[-1], _TIME: len(live)}, int(per_period.sum())
    layout = Layout(units, (periods,), sizes, problem.terms.get(problem.weights or ""), {})
    system = System(pieces, layout, [per_period[live]], rows, "of units and periods")
    system.solver.aim = _AIM
    squares, weight, unit_terms = (sum(note[key] for note in notes) for key in ("squares", "weight", "rank"))
    fits = len(per_period) <= MOST_PERIOD_EFFECTS
    try:
        pieces, products, floors, found = settled(
            pieces, system, LEVEL_TOLERANCE * (squares + levels**2 * weight), np.zeros((0, 0, 0))
        )
        ranks = Ranks(pieces, sizes, ({units: unit_terms} if units else {}) | {periods: len(live)})
        rank = ranks.total(system, rows)
    except PanelError:
        if fits:
            return None
        raise
    effects = np.zeros(problem.offsets.shape)
    effects[:, live] = found
    return (
        Removed(effects, products, floors, unit_terms, rank - unit_terms) if ranks.exact or not fits else None
    )


def _piece(problem: Problem, numbers: Codes, block: Block) -> tuple[Piece, dict[str, Any]]:
    rows = Rows(problem, block)
    counts, codes = rows.cells.by_unit[rows.cells.by_unit > 0], rows.cells.spread(numbers)
    means = problem.unit_effects and not problem.factors and rows.weights is None
    piece = {
        "bounds": running(counts),
        "means": means,
        "basis": np.empty((0, 0)) if means else rows.basis,
        "codes": codes[None],
        "factors": np.empty((1, 0)) if means else rows.roots[None],
        "columns": rows.columns,
        ("level", _TIME): codes,
    }
    weight = len(codes) if rows.weights is None else rows.weights.sum()
    return piece, {"units": len(counts), "squares": rows.squares_before, "weight": weight, "rank": rows.rank}


def _with_units(first: int, piece: Piece) -> tuple[Piece, None]:
    counts = np.diff(piece["bounds"])
    return piece | {
        ("level", _UNIT): np.arange(first, first + len(counts), dtype=np.int32).repeat(counts)
    }, None
