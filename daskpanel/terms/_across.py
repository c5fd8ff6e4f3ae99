"""Functions over groups of rows, such as `rank` and `mean`, which no block can evaluate alone.

Every group has a home. A block sends each home what it knows of that home's groups: their moments, or else their
values. The home replies with a number for each group or for each value, and the block puts those in its rows.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from daskpanel._errors import PanelError, counted, warn
from daskpanel.engine._blocks import Block, Blocks
from daskpanel.engine._cells import Cells, Ints, copy_rows, running
from daskpanel.engine._packed import Packed
from daskpanel.engine._resources import read_memory
from daskpanel.engine._round_trip import round_trip
from daskpanel.engine._scratch import Outcome, kept
from daskpanel.kernels._groups import add_moments
from daskpanel.panel._checks import DIMENSIONS
from daskpanel.terms._evaluator import Evaluator, Values
from daskpanel.terms._groups import Groups, Runs, grouped
from daskpanel.terms._statistics import from_moments, merged, quantiles, ranks, sort_within, tiles
from daskpanel.terms._tree import ID, SUMMARIES, UNIT, Term

_FROM_MOMENTS = ("mean", "sum", "std", "count")


@dataclass(frozen=True)
class _Piece:
    """`columns` are moments by group or, with `counts`, the values of one group after another."""

    groups: Groups
    columns: Sequence[Values]
    counts: Ints | None = None

    def __sizeof__(self) -> int:
        """Workers go by this when they decide what to spill."""
        return sum(each.nbytes for each in self.columns) + 24 * len(self.groups)


Reply = tuple[Values, list[Any]]  # its numbers, and remarks for the caller


@dataclass(frozen=True)
class _Trip:
    """With `levels`, the homes report each group's quantiles, and the blocks keep nothing."""

    evaluator: Evaluator
    term: Term
    homes: int
    levels: Sequence[float] = ()

    @property
    def spans(self) -> set[str]:
        """Those of the result. A summary is known wherever its group is."""
        parts = self.term.option("by") if self.term.operation in SUMMARIES else self.term.operands
        return self.evaluator.spans(Term("by", parts))

    def _values(self, block: Block) -> tuple[Cells, Values]:
        """Each row, unit or period counts once, whichever the inputs vary over."""
        evaluator, x, inputs = self.evaluator, self.term.operands[0], Term("by", self.term.operands)
        cells = evaluator.own_cells(inputs, block)
        values = (evaluator.presence if self.term.operation == "count" else evaluator.at)(x, block, cells)
        if self.term.operation != "ntile" and self.term.option("among"):
            values = np.where(self._among(block, cells), values, np.nan)
        return cells, values

    def _among(self, block: Block, cells: Cells) -> Any:
        flags = self.evaluator.at(self.term.option("among")[0], block, cells)
        return np.isfinite(flags) & (flags != 0)

    def _weights(self, block: Block, cells: Cells) -> Values:
        for term in self.term.option("weights"):
            if ((weights := self.evaluator.at(term, block, cells)) < 0).any():
                raise PanelError(f"the weights of {self.term} are negative in some rows")
            return weights
        return np.empty(0)

    def send(self, block: Block) -> list[Any]:
        cells, values = self._values(block)
        whole = self.term.operation not in _FROM_MOMENTS
        if whole:
            finite = cells.where(np.isfinite(values))
            cells, values = finite, Packed(cells, values).at(finite)
        by, sets = self.term.option("by"), [cells]
        if self.term.operation in SUMMARIES and not self.levels:
            asked = self.evaluator.own_cells(Term("by", by), block)
            sets += [] if asked.shape == cells.shape and asked.same(cells) else [asked]
        groups, (runs, *others) = grouped(self.evaluator, by, block, sets)
        homes = groups.homes(self.homes)
        order = np.argsort(homes, kind="stable")
        edges, places = running(np.bincount(homes, minlength=self.homes)), np.empty_like(order)
        shares = [order[start:stop] for start, stop in pairwise(edges)]
        if not whole:
            moments = np.zeros((4, len(groups)))
            add_moments(values, self._weights(block, cells), *runs.layout, moments)
            pieces = [_Piece(groups.take(each), list(moments.take(each, axis=1))) for each in shares]
        else:
            counts = runs.counts(len(groups))
            bounds = running(counts[order])
            places[order], columns = bounds[:-1], [values]
            if self.term.operation == "ntile" and self.term.option("among"):
                columns.append(self._among(block, cells).astype(float))
            columns = [runs.dealt(each, places) for each in columns]
            pieces = [
                _Piece(groups.take(each), [column[start:stop] for column in columns], counts[each])
                for each, (start, stop) in zip(shares, pairwise(bounds[edges]), strict=True)
            ]
        return [*pieces, ([runs, *others][-1], order if self.term.operation in SUMMARIES else places)]

    def answer(self, *pieces: _Piece) -> list[Reply]:
        groups, codes = Groups.united([piece.groups for piece in pieces])
        function = self.term.operation
        if function in _FROM_MOMENTS:
            table = from_moments(function, merged([piece.columns for piece in pieces], codes, len(groups)))
            return [(table[own], []) for own in codes]
        counts, moves = np.zeros(len(groups), np.int64), []
        for piece, own in zip(pieces, codes, strict=True):
            assert piece.counts is not None
            moves.append((running(piece.counts)[:-1], counts[own], piece.counts))
            counts[own] += piece.counts
        bounds = running(counts)
        columns = [np.empty(bounds[-1]) for _ in pieces[0].columns]
        for piece, own, (origins, places, lengths) in zip(pieces, codes, moves, strict=True):
            places += bounds[own]
            for source, target in zip(piece.columns, columns, strict=True):
                copy_rows(source, origins, target, places, lengths)
        found, remarks = self._computed(groups, bounds, *columns)
        replies: list[Reply] = []
        for piece, own, (origins, places, lengths) in zip(pieces, codes, moves, strict=True):
            reply = found[own] if function in SUMMARIES else np.empty(len(piece.columns[0]))
            if function not in SUMMARIES:
                copy_rows(found, places, reply, origins, lengths)
            replies.append((reply, [] if replies else remarks))
        return replies

    def _computed(self, groups: Groups, bounds: Ints, values: Values, among: Values | None = None) -> Reply:
        function, constant, sizes = self.term.operation, float(self.term.value or 0), np.diff(bounds)
        if function == "rank":
            return ranks(values, bounds), []
        if function == "ntile":
            found, counts = tiles(values, bounds, int(constant), among)
            small = sizes[counts < constant]
            return found, [Counter(groups=len(sizes), small=len(small), rows=int(small.sum()))]
        if function == "winsorize":
            limits = quantiles(sort_within(values.copy(), bounds), bounds, [constant, 1 - constant])
            return np.clip(values, *limits.repeat(sizes, axis=1)), []
        table = quantiles(sort_within(values, bounds), bounds, self.levels or [0.5])
        return table[0], [(groups, table)] if self.levels else []

    def receive(self, own: tuple[Runs, Ints], *replies: Reply) -> Outcome:
        (runs, places), remarks = own, [each for _, some in replies for each in some]
        if self.levels:
            return {}, {"remarks": remarks}
        values = np.concatenate([numbers for numbers, _ in replies])
        if self.term.operation in SUMMARIES:
            table = np.empty(len(places))
            table[places] = values
            result = Packed(runs.cells, runs.spread(table))
        else:
            result = Packed(runs.cells, runs.collected(values, places))
        if len(self.spans) == 2:
            return {"values": result}, {"remarks": remarks}
        return {}, {"remarks": remarks, "values": [result.dense().ravel()]}

    def alone(self, block: Block) -> Outcome:
        piece, own = self.send(block)
        return self.receive(own, *self.answer(piece))

    def made(self, blocks: Blocks, stored: bool) -> tuple[dict[str, Any], Any]:
        name, lazy = self.term.operation, stored and 32 * blocks.rows.sum() > read_memory()
        if "unit" not in self.evaluator.spans(Term("by", self.term.operands)):
            blocks = blocks.cut_at([])  # every block has the same series
        if len(blocks) == 1 or ID[UNIT] in self.term.option("by"):
            return kept(name, partial(blocks.tasks, name, replace(self, homes=1).alone), lazy)
        return round_trip(name, blocks, self.send, self.answer, self.receive, lazy)


def over_groups(evaluator: Evaluator, blocks: Blocks, term: Term, stored: bool) -> xr.Variable:
    """The term as a variable over the dimensions on which it depends. That of a large `stored` panel is on disk."""
    trip = _Trip(evaluator, term, len(blocks))
    variables, notes = trip.made(blocks, stored)
    _report_small_groups(term, sum(notes["remarks"], Counter()))
    if len(trip.spans) == 2:
        return xr.Variable(DIMENSIONS, variables["values"])
    if trip.spans == {"unit"}:
        return xr.Variable("unit", np.concatenate(notes["values"]))
    return xr.Variable("time", notes["values"][0]) if trip.spans else xr.Variable((), notes["values"][0][0])


def group_quantiles(
    evaluator: Evaluator, blocks: Blocks, median: Term, levels: Sequence[float], stored: bool
) -> list[tuple[Groups, Values]]:
    """For each home, its groups and their quantiles by (level, group). The term says of what, and in which groups."""
    trip = _Trip(evaluator, median, len(blocks), levels)
    return trip.made(blocks, stored)[1]["remarks"]


def _report_small_groups(term: Term, found: Counter[str]) -> None:
    if not found["small"]:
        return
    lack = f"fewer than {term.value:g} values" + " that meet among=" * bool(term.option("among"))
    if found["small"] == found["groups"]:
        raise PanelError(f"{term} has no value, since every group has {lack}")
    warn(
        f"{term} is missing in {counted(found['rows'], 'row')}, since {found['small']:,} of its "
        f"{found['groups']:,} groups have {lack}"
    )
