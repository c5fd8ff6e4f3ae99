"""Refits of linear models from weighted cross-products alone.

A row's features are 1, x and the sample's error u, at each lag. The weighted sum of squared residuals is a
quadratic form in their cross-products, so a replicate needs only those. Products of series that all units
share are summed once for each stretch of periods.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from daskpanel.engine._cells import running
from daskpanel.estimators._linear import Flags, Floats, solve_replicates
from daskpanel.estimators.overlap._regression import (
    CONVERGED,
    ITERATIONS,
    Ints,
    Regression,
    lagged_rows,
    present,
)
from daskpanel.kernels._period_sums import STRETCH, own_sums, table_sums
from daskpanel.kernels._tiles import aligned_lanes

Labels = NDArray[np.int32]


def features(fit: Regression) -> Floats:
    """By (column, present period)."""
    return np.vstack([fit.curve.gradient(fit.x, fit.parameters[None])[0], fit.errors(fit.parameters[None])])


def _products(columns: Floats, lagged: Ints, pairs: Ints) -> Floats:
    rows = columns if len(lagged) == 1 else columns[:, lagged].swapaxes(0, 1).reshape(-1, lagged.shape[1])
    return rows[pairs[:, 0]] * rows[pairs[:, 1]]


def _pairs(shared: Flags, order: int) -> tuple[Ints, Ints, Ints]:
    """The pairs of features that are shared, the others, and where each (lag, column, lag, column) is found."""
    width = len(shared)
    feature = np.arange((order + 1) * width)
    feature[::width] = 0  # the constant is the same at every lag
    keys = np.minimum.outer(feature, feature) * len(feature) + np.maximum.outer(feature, feature)
    keys[width - 1, width - 1] = 0  # the squared error is never needed
    distinct, index = np.unique(keys, return_inverse=True)
    pairs = np.column_stack(np.divmod(distinct, len(feature)))
    own = ~shared[pairs % width].all(axis=1)
    places = np.argsort(np.argsort(own, kind="stable"))
    return pairs[~own], pairs[own], places[index].reshape(order + 1, width, order + 1, width)


@dataclass(frozen=True)
class CrossProducts:
    """Sums the cross-products over each of several sets of rows."""

    index: Ints
    shared: tuple[NDArray[np.int64], Labels, Labels, Floats]
    own: tuple[NDArray[np.int64], Labels, Floats] | None

    @classmethod
    def of(
        cls, series: Floats, shared: Flags, order: int, sets: Sequence[Ints], fits: Sequence[Regression] = ()
    ) -> "CrossProducts":
        """`series` has the `shared` columns by period, `sets` each set's periods, and `fits` the other columns."""
        common, other, index = _pairs(shared, order)
        known = present(series[shared])[0]
        periods, lagged = lagged_rows(known, order)
        table = np.ascontiguousarray(_products(series[:, known], lagged, common))

        places = np.empty(series.shape[1], np.int32)
        places[periods] = np.arange(len(periods))
        rows = places[np.concatenate(sets)]
        owners = np.arange(len(sets)).repeat([len(each) for each in sets])
        ahead = np.minimum(np.arange(len(rows)) + STRETCH - 1, len(rows) - 1)
        begins = np.flatnonzero(
            (rows % STRETCH == 0) & (rows[ahead] == rows + STRETCH - 1) & (owners[ahead] == owners)
        )
        begins = begins[begins + STRETCH <= len(rows)]
        loose = np.ones(len(rows), bool)
        loose[begins[:, None] + np.arange(STRETCH)] = False
        runs = np.concatenate([2 * owners[begins], 2 * owners[loose] + 1])
        entries = np.concatenate([rows[begins] // STRETCH, rows[loose]])[np.argsort(runs, kind="stable")]
        bounds = running(np.bincount(runs, minlength=2 * len(sets)))
        own = None
        if fits:
            own = (
                np.cumsum([0, *(len(fit.periods) for fit in fits)]),
                np.concatenate([fit.periods for fit in fits], dtype=np.int32),
                np.ascontiguousarray(
                    np.concatenate([_products(features(fit), fit.lagged, other) for fit in fits], axis=1)
                ),
            )
        return cls(index, (bounds, entries, periods.astype(np.int32), table), own)

    def room(self, tiles: int) -> Floats:
        """By (product, set, tile, lane)."""
        return aligned_lanes(self.index.max() + 1, len(self.shared[0]) // 2, tiles)

    def add(self, weights: Floats, number: int, out: Floats) -> None:
        """Fill tile `number` under (period, lane) weights."""
        count = len(self.shared[3])
        table_sums(weights, *self.shared, number, out[:count])
        if self.own is not None:
            own_sums(weights, *self.own, number, out[count:])


def _regress(products: Floats, outcome: int) -> Floats:
    """From (column, column, ...) cross-products, the coefficients of one column on the others."""
    others = np.delete(np.arange(len(products)), outcome)
    first, second = (others[part] for part in np.triu_indices(len(others)))
    packed = products[np.append(first, others), np.append(second, [outcome] * len(others))]
    solution = solve_replicates(packed.reshape(1, len(packed), -1), np.ones((1, len(others)), bool))
    return solution.reshape(len(others), *products.shape[2:])


def _filter(products: Floats, phi: Floats) -> Floats:
    """The cross-products of the columns after each has phi times its lags taken off."""
    half = (
        products[0] - sum(weight * part for weight, part in zip(phi, products[1:], strict=True))
        if len(phi)
        else products[0]
    )
    return half[:, 0] - np.einsum("j...,ajb...->ab...", phi, half[:, 1:]) if len(phi) else half[:, 0]


def refit(products: Floats, phi: Floats) -> tuple[Floats, Floats]:
    """The changes in the curve's parameters, and the new phi, from (lag, column, lag, column, ...) products.

    Each is solved given the other in turn. They are nearly orthogonal, so a few rounds are enough.
    """
    last = products.shape[1] - 1
    change = _regress(_filter(products, phi), last)
    if len(phi) == 0:
        return change, phi
    for _ in range(ITERATIONS):
        weights = np.concatenate([-change, np.ones_like(change[:1])])
        errors = np.einsum(
            "b...,ijb...->ij...", weights, np.einsum("a...,iajb...->ijb...", weights, products)
        )
        before, phi = phi, _regress(errors, 0)
        change = _regress(_filter(products, phi), last)
        moving = ((phi - before) ** 2).sum(axis=0) > CONVERGED
        if not moving.any():
            break
    return np.where(moving, np.nan, change), phi


def mean_scores(products: Floats, change: Floats, phi: Floats) -> Floats:
    """The weighted mean of the curve's scores at these parameters; zero over no rows."""
    filtered, count = _filter(products, phi)[:-1], products[0, 0, 0, 0]
    sums = filtered[:, -1] - np.einsum("ab...,b...->a...", filtered[:, :-1], change)
    return sums / np.where(count > 0, count, np.inf)
