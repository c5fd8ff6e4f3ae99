"""The two passes of a sort: each period's breakpoints, and then the returns of the funds between them."""

import operator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from daskpanel._errors import PanelError
from daskpanel.engine._blocks import Block
from daskpanel.engine._cells import Cells
from daskpanel.engine._packed import Packed
from daskpanel.estimators._linear import Floats
from daskpanel.kernels._portfolios import sort_and_hold
from daskpanel.terms._evaluator import Evaluator
from daskpanel.terms._language import Condition, Term


@dataclass(frozen=True)
class Sort:
    """`by` has one or two terms, by their text. `same_period` says that one of them reads the period being held."""

    evaluator: Evaluator
    returns: Term
    by: dict[str, Term]
    weights: Term | None
    breakpoints: Term | None
    where: Condition | None
    groups: tuple[int, ...]
    conditional: bool
    rebalance: int
    hold: int
    same_period: bool

    def _candidates(self, block: Block) -> tuple[Cells, list[Floats], dict[str, Cells]]:
        """The cells that could be sorted, their values, and the other cells of living funds, by reason.

        A fund lives if it had a row in the period before. Whether it will have a return plays no part.
        """
        rows = reduce(operator.or_, (each.cells.where(each.known) for each in self.evaluator.rows(block)))
        cells, lost = rows | rows.moved(1) if self.same_period else rows.moved(1), {}
        values = [self.evaluator.at(term, block, cells) for term in self.by.values()]
        failures = self.where.failures(self.evaluator.at(self.where.term, block, cells)) if self.where else []
        failures += [
            (f"{text} is missing", ~np.isfinite(each)) for text, each in zip(self.by, values, strict=True)
        ]
        usable = np.ones(len(cells), bool)
        for reason, flags in failures:
            lost[reason] = cells.where(usable & flags)
            usable &= ~flags
        return cells.where(usable), values if usable.all() else [each[usable] for each in values], lost

    def reference_values(self, block: Block) -> Packed:
        """Those from which the breakpoints are taken."""
        cells, values, _ = self._candidates(block)
        stacked = values[0] if len(values) == 1 else np.column_stack(values)
        if self.breakpoints is None:
            return Packed(cells, stacked)
        condition = self.evaluator.at(self.breakpoints, block, cells)
        chosen = np.isfinite(condition) & (condition != 0)
        return Packed(cells.where(chosen), stacked[chosen])

    def cuts(self, values: Floats) -> tuple[Floats, Floats]:
        """One period's breakpoints: of the first sort, and of the second within each group of the first."""
        if len(self.groups) == 1:
            return _quantiles(values, self.groups[0]), np.empty((self.groups[0], 0))
        outer, inner = self.groups
        first = _quantiles(values[:, 0], outer)
        if not self.conditional:
            second = _quantiles(values[:, 1], inner)
            return first + 0 * second[0], np.tile(second, (outer, 1))
        groups = np.searchsorted(first, values[:, 0])
        return first, np.array([_quantiles(values[groups == group, 1], inner) for group in range(outer)])

    def sums(self, first_cuts: Floats, second_cuts: Floats, block: Block) -> dict[str, Any]:
        """What `sort_and_hold` adds up, and by reason the funds in each period that were not sorted."""
        cells, values, lost = self._candidates(block)
        frame = self.evaluator.frame(block, [self.returns])
        returns, weights = self.evaluator.at(self.returns, block, frame), np.empty(0)
        usable = np.isfinite(returns)
        if self.weights is not None:
            weights = self.evaluator.at(self.weights, block, frame)
            if (usable & (weights < 0)).any():
                raise PanelError(
                    "the weights are negative in some rows; are missing codes such as -99 among them?"
                )
            usable &= np.isfinite(weights) & (weights > 0)
            weights = weights[usable]
        paid, count = frame.where(usable), int(np.prod(self.groups))
        formed = np.zeros((self.evaluator.periods, count, 4))
        held = np.zeros((self.evaluator.periods, self.hold // self.rebalance, count, 3))
        sort_and_hold(
            *(cells.starts, cells.offsets, values[0], values[-1], first_cuts, second_cuts),
            *(paid.starts, paid.offsets, returns if paid is frame else returns[usable], weights),
            *(self.hold, self.rebalance, formed, held),
        )
        by_period = {reason: each.by_period for reason, each in lost.items()}
        return {"formed": formed, "held": held, "lost": by_period, "candidates": cells.by_period}


def _quantiles(values: Floats, groups: int) -> Floats:
    """By NumPy's default rule, but with exact positions, so that rounding moves no fund across a cut."""
    if len(values) < groups:
        return np.full(groups - 1, np.nan)
    ordered = np.sort(values)
    below, share = np.divmod(np.arange(1, groups) * (len(values) - 1), groups)
    low, high = ordered[below], ordered[below + 1]
    return np.minimum(low + (high - low) * (share / groups), np.maximum(np.nextafter(high, -np.inf), low))
