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

_MOST_DENSE_SUMS = 1 << 21


@dataclass(frozen=True)
class Equation:
    """Estimates whose error is the sum over rows of (`influence` @ columns) times (`residual` @ columns)."""

    influence: Floats
    residual: Floats


class Scores:
    """Those of all the equations, stacked."""

    def __init__(self, within: Within, equations: Sequence[Equation]) -> None:
        self._layout, self._count = within.layout, sum(len(each.influence) for each in equations)
        self._pieces = within.pieces.advance("scores", partial(_scores, list(equations)))[0]

    def by_row(self) -> Floats:
        return self._pieces.fold("meat", partial(np.zeros, (self._count, self._count)), _add_row_products)

    def totals(self, factors: Sequence[Factor]) -> dict[str, Any]:
        """The (score, cell) `sums` and the `counts` of rows, for the whole grid of the factors' levels."""
        sizes = [self._layout.sizes[factor] for factor in factors]
        start = partial(_no_totals, self._count, math.prod(sizes))
        return self._pieces.fold("cluster-sums", start, partial(_add_totals, factors, sizes))

    def by_cluster(self, factors: Sequence[Factor]) -> tuple[Floats, int]:
        """The products of the sums over each combination of levels, and the number of combinations."""
        sizes = [self._layout.sizes[factor] for factor in factors]
        if len(factors) == 1 or math.prod(sizes) * self._count <= _MOST_DENSE_SUMS:
            found = self.totals(factors)
            return found["sums"] @ found["sums"].T, int(np.count_nonzero(found["counts"]))
        found = self._whole(factors, partial(_cell_products, factors, sizes))
        return found["products"], found["count"]

    def within_units(self, unit: Factor, time: Factor, periods: Keys, lags: int) -> Floats:
        """The products of each unit's scores up to `lags` periods apart, under Bartlett's weights."""
        return self._whole([unit], partial(_lagged_products, unit, time, periods, lags))

    def _whole(self, factors: Sequence[Factor], step: Callable[[Piece], Any]) -> Any:
        """Merge `step` over pieces in which each combination of levels is whole."""
        leading, pieces = self._layout.leading, self._pieces
        if len(pieces) == 1 or (
            leading and set(leading.factor) <= {term for each in factors for term in each}
        ):
            return merge(*pieces.each("meat", step))
        by = max(factors, key=self._layout.sizes.__getitem__)
        edges = np.unique(np.linspace(0, self._layout.sizes[by], len(pieces) + 1).astype(np.int64))
        sources = [range(len(pieces))] * (len(edges) - 1)
        return merge(
            *pieces.regroup("meat", partial(split_by, ("level", by), edges), sources, partial(_on_all, step))[
                1
            ]
        )


def _scores(equations: list[Equation], piece: Piece) -> tuple[Piece, None]:
    columns = piece["columns"]
    scores = np.concatenate([each.influence for each in equations]) @ columns
    first = 0
    for each in equations:
        scores[first : (first := first + len(each.influence))] *= each.residual @ columns
    levels = {key: codes for key, codes in piece.items() if isinstance(key, tuple)}
    return levels | {"scores": scores}, None


def _add_row_products(piece: Piece, products: Floats) -> None:
    add_products(piece["scores"], products)


def _no_totals(count: int, cells: int) -> dict[str, Any]:
    return {"sums": np.zeros((count, cells)), "counts": np.zeros(cells, np.int32)}


def _add_totals(factors: Sequence[Factor], sizes: list[int], piece: Piece, found: dict[str, Any]) -> None:
    codes = crossed([piece["level", factor] for factor in factors], sizes)
    _add_sums(codes, piece["scores"], found["sums"])
    if len(factors) > 1:
        tally(codes, found["counts"])
    else:
        found["counts"][:] = 1  # every level has rows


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
