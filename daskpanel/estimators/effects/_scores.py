"""Sums of scores over rows, clusters and periods, and their outer products."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskpanel.engine._pieces import Piece
from daskpanel.engine._run import merge
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.effects._layout import split_by
from daskpanel.estimators.effects._levels import Factor, Keys, combinations, crossed, numbered
from daskpanel.estimators.effects._within import Within, add_products
from daskpanel.kernels._codes import add_columns_by, tally

# Rows are grouped by each combination of these factors' levels. With no factor, each row is a group.
Grouping = tuple[Factor, ...]

_MOST_DENSE_SUMS, _ROWS_AT_ONCE = 1 << 21, 32_768


@dataclass(frozen=True)
class Equation:
    """Estimates whose error is the sum over rows of (`influence` @ columns) times (`residual` @ columns)."""

    influence: Floats
    residual: Floats


class Scores:
    """Those of all the equations, stacked. They are made a few rows at a time, and never kept."""

    def __init__(self, within: Within, equations: Sequence[Equation]) -> None:
        self._layout, self._pieces, self._equations = within.layout, within.pieces, list(equations)
        self._count = sum(len(each.influence) for each in equations)

    def products(self, groupings: Sequence[Grouping]) -> list[tuple[Floats, int]]:
        """For each grouping, the products of the sums over each of its cells, and the number of cells with rows."""
        dense = [
            each for each in groupings if len(each) < 2 or self._cells(each) * self._count <= _MOST_DENSE_SUMS
        ]
        leading = self._layout.leading
        totals, found = self._totals(dense, leading and (leading.factor,)) if dense else {}, []
        for factors in groupings:
            if factors not in totals:
                own = self._whole(factors, partial(_cell_products, factors, self._sizes(factors)))
            elif "sums" in totals[factors]:
                sums, counts = totals[factors]["sums"], totals[factors]["counts"]
                own = {
                    "products": sums @ sums.T,
                    "count": np.count_nonzero(counts) if len(factors) > 1 else sums.shape[1],
                }
            else:
                own = totals[factors]
            found.append((own["products"], int(own["count"])))
        return found

    def sums(self, factors: Grouping) -> Floats:
        """By (score, cell), for the whole grid of the factors' levels."""
        return self._totals([factors], None)[factors]["sums"]

    def within_units(self, unit: Factor, time: Factor, periods: Keys, lags: int) -> Floats:
        """The products of each unit's scores up to `lags` periods apart, under Bartlett's weights."""
        return self._whole((unit,), partial(_lagged_products, unit, time, periods, lags))

    def _sizes(self, factors: Grouping) -> list[int]:
        return [self._layout.sizes[factor] for factor in factors]

    def _cells(self, factors: Grouping) -> int:
        return math.prod(self._sizes(factors))

    def _totals(self, groupings: Sequence[Grouping], whole: Any) -> dict[Grouping, dict[str, Any]]:
        """Rows, and the groups that are `whole` in a piece, give their products at once. Other groups give sums."""
        sizes = {factors: [] if factors == whole else self._sizes(factors) for factors in groupings}
        start, step = partial(_no_totals, self._count, sizes), partial(_add_totals, self._equations, sizes)
        return self._pieces.fold("cluster-sums", start, step, batched=True)

    def _whole(self, factors: Grouping, step: Callable[[Piece], Any]) -> Any:
        """Merge `step` over pieces in which each combination of levels is whole."""
        leading, pieces = self._layout.leading, self._pieces
        if len(pieces) == 1 or (
            leading and set(leading.factor) <= {term for each in factors for term in each}
        ):
            return merge(*pieces.each("meat", partial(_scored, self._equations, step)))
        by = max(factors, key=self._layout.sizes.__getitem__)
        edges = np.unique(np.linspace(0, self._layout.sizes[by], len(pieces) + 1).astype(np.int64))
        split = partial(_scored, self._equations, partial(split_by, ("level", by), edges))
        sources = [range(len(pieces))] * (len(edges) - 1)
        return merge(*pieces.regroup("meat", split, sources, partial(_on_all, step))[1])


def _scores(equations: list[Equation], columns: Floats) -> Floats:
    scores, first = np.concatenate([each.influence for each in equations]) @ columns, 0
    for each, residuals in zip(
        equations, np.array([each.residual for each in equations]) @ columns, strict=True
    ):
        scores[first : (first := first + len(each.influence))] *= residuals
    return scores


def _scored(equations: list[Equation], step: Callable[[Piece], Any], piece: Piece) -> Any:
    levels = {key: codes for key, codes in piece.items() if isinstance(key, tuple)}
    return step(levels | {"scores": _scores(equations, piece["columns"])})


def _no_totals(count: int, sizes: dict[Grouping, list[int]]) -> dict[Grouping, dict[str, Any]]:
    """Every level of a single factor has rows, so only combinations are counted."""
    return {
        factors: {
            "sums": np.zeros((count, math.prod(own))),
            "counts": np.zeros(math.prod(own) if len(own) > 1 else 0, np.int32),
        }
        if own
        else {"products": np.zeros((count, count)), "count": 0}
        for factors, own in sizes.items()
    }


def _add_totals(
    equations: list[Equation], sizes: dict[Grouping, list[int]], piece: Piece, found: dict[Grouping, Any]
) -> None:
    within = {
        factors: np.zeros((len(own["products"]), len(piece["bounds"]) - 1))
        for factors, own in found.items()
        if factors and not sizes[factors]
    }
    for start in range(0, piece["columns"].shape[1], _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        scores = _scores(equations, piece["columns"][:, rows])
        for factors, own in found.items():
            if not factors:
                _add_squares(scores, own)
            elif factors in within:
                codes = piece["level", factors[0]]
                _add_sums(codes[rows] - codes[0], scores, within[factors])
            else:
                codes = crossed([piece["level", factor][rows] for factor in factors], sizes[factors])
                _add_sums(codes, scores, own["sums"])
                if len(factors) > 1:
                    tally(codes, own["counts"])
    for factors, sums in within.items():
        _add_squares(sums, found[factors])


def _add_squares(sums: Floats, total: dict[str, Any]) -> None:
    add_products(sums, total["products"])
    total["count"] += sums.shape[1]


def _add_sums(codes: Any, scores: Floats, sums: Floats) -> Floats:
    add_columns_by(codes, np.ascontiguousarray(scores), sums)
    return sums


def _on_all(step: Callable[[Piece], Any], *parts: Piece) -> tuple[Piece, Any]:
    return {}, step({key: np.concatenate([part[key] for part in parts], axis=-1) for key in parts[0]})


def _cell_products(factors: Sequence[Factor], sizes: list[int], piece: Piece) -> dict[str, Any]:
    levels, sums = [piece["level", factor] for factor in factors], piece["scores"]
    # Sorting is the quickest way to see that each row is a cell of its own, as is usual.
    keys = np.sort(crossed(levels[:2], sizes[:2]))
    if (keys[1:] == keys[:-1]).any():
        codes, count = combinations(levels, sizes)
        sums = _add_sums(codes, sums, np.zeros((len(sums), count)))
    return {"products": add_products(sums, np.zeros((len(sums), len(sums)))), "count": sums.shape[1]}


def _lagged_products(unit: Factor, time: Factor, periods: Keys, lags: int, piece: Piece) -> Floats:
    stride = int(periods.max()) + lags + 1
    codes, keys = numbered(piece["level", unit].astype(np.int64) * stride + periods[piece["level", time]])
    sums = _add_sums(codes, piece["scores"], np.zeros((len(piece["scores"]), len(keys))))
    products = sums @ sums.T
    for ahead in range(1, min(lags, len(keys) - 1) + 1):
        weights = np.maximum(1 - (keys[ahead:] - keys[:-ahead]) / (lags + 1), 0)
        lagged = (sums[:, ahead:] * weights) @ sums[:, :-ahead].T
        products += lagged + lagged.T
    return products
