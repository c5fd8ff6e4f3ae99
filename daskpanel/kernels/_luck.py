"""The t ratio of each fund's alpha when its periods or its residuals are redrawn, with one replicate in each lane.

A fund's factors and then its constant are made orthonormal. The last basis vector is then the only one that
holds the constant, so its coefficient has alpha's t ratio, and a refit needs only sums of the rows' products
under the replicate's weights.
"""

import numpy as np

from daskpanel.kernels._arrays import new_empty, new_zeros
from daskpanel.kernels._bases import GROUP, fill_products, sum_products
from daskpanel.kernels._jit import (
    Floats2,
    InFloats2,
    InFloats3,
    InInts1,
    Seed,
    helper,
    kernel,
)
from daskpanel.kernels._lanes import LANES, Lanes, as_lanes, root, spread, where
from daskpanel.kernels._moments import RANK_TOLERANCE, lane_matrix, lane_vector
from daskpanel.kernels._random import pick_rows


@helper
def _projected(sums: Lanes, size: int, squares: Lanes, rows: int) -> Lanes:
    """The t ratio, from a new y's products with the basis and its sum of squares."""
    left = squares
    for j in range(size):
        left -= sums[j] * sums[j]
    return where(left > RANK_TOLERANCE * squares, sums[size - 1] * root((rows - size) / left), np.nan)


@helper
def _eliminated(sums: Lanes, system: Lanes, floors: Lanes, least: int) -> Lanes:
    """The t ratio, from the upper triangle of the drawn rows' products, and then their number."""
    size, entry = len(system) - 1, 0
    for a in range(size + 1):
        floors[a] = RANK_TOLERANCE * sums[entry]
        for b in range(a, size + 1):
            system[a, b] = sums[entry]
            entry += 1
    regular = sums[entry] >= least
    for j in range(size):
        regular *= system[j, j] > floors[j]
        inverse = where(regular, 1.0 / system[j, j], 0.0)
        for a in range(j + 1, size + 1):
            multiplier = system[j, a] * inverse
            for b in range(a, size + 1):
                system[a, b] -= multiplier * system[j, b]
    last, left = size - 1, system[size, size]
    ratio = system[last, size] * root((sums[entry] - size) / (system[last, last] * left))
    return where(regular * (left > floors[size]), ratio, np.nan)


@helper
def _write(found: Floats2, start: int, fund: int, out: Floats2) -> None:
    for lane in range(min(LANES, len(out) - start)):
        out[start + lane, fund] = found[0, lane]


@kernel
def period_ratios(
    basis: InFloats2,
    periods: InInts1,
    starts: InInts1,
    lengths: InInts1,
    shared: InFloats3,
    least: int,
    out: Floats2,
) -> None:
    """`out[b, fund]` gets the t ratio in replicate b, or NaN if it has none or under `least` rows.

    `shared` says how often each period is drawn, by (replicates / LANES, period, lane).
    """
    size, found = len(basis) - 1, new_empty((1, LANES))
    groups = (size + 1) * (size + 2) // 2 // GROUP + 1
    products, given, ratio = new_zeros((groups, lengths.max(), GROUP)), as_lanes(shared), as_lanes(found)
    sums, floors, system = lane_vector(groups * GROUP), lane_vector(size + 1), lane_matrix(size + 1, size + 1)
    for fund in range(len(starts)):
        rows, own = lengths[fund], periods[starts[fund] :]
        fill_products(basis, starts[fund], rows, products)
        for start in range(0, len(out), LANES):
            counts = given[start // LANES]
            sum_products(counts, own, products, rows, sums)
            ratio[0] = _eliminated(sums, system, floors, least)
            if rows < 16 * size:  # rounding can hide that too few rows were drawn
                distinct = spread(0.0)
                for i in range(rows):
                    distinct += counts[own[i]] > 0.0
                ratio[0] = where(distinct > size, ratio[0], np.nan)
            _write(found, start, fund, out)


@kernel
def residual_ratios(
    basis: InFloats2, starts: InInts1, lengths: InInts1, keys: InInts1, seed: Seed, first: int, out: Floats2
) -> None:
    """`out[b, fund]` gets the t ratio in replicate `first + b`, in which the fund redraws its own residuals."""
    length, size, found = lengths.max(), len(basis) - 1, new_empty((1, LANES))
    products, in_order = new_zeros((-(-size // GROUP), length, GROUP)), np.arange(length)
    redrawn, picks = new_empty((length, LANES)), new_empty(length + 1, np.uint32)
    drawn, ratio, sums = as_lanes(redrawn), as_lanes(found), lane_vector(len(products) * GROUP)
    for fund in range(len(starts)):
        rows, residuals = lengths[fund], basis[size, starts[fund] :]
        for j in range(size):
            for i in range(rows):
                products[j // GROUP, i, j % GROUP] = basis[j, starts[fund] + i]
        for start in range(0, len(out), LANES):
            for lane in range(LANES):
                pick_rows(seed, keys[fund], first + start + lane, 0, rows, picks)
                for i in range(rows):
                    redrawn[i, lane] = residuals[picks[i]]
            squares = spread(0.0)
            for i in range(rows):
                squares += drawn[i] * drawn[i]
            sum_products(drawn, in_order, products, rows, sums)
            ratio[0] = _projected(sums, size, squares, rows)
            _write(found, start, fund, out)
