"""Least-squares refits of each unit on resamples of its rows, with one replicate in each lane.

A resample only changes how often each row counts, so the rows' products are formed once, and a replicate's
normal equations are their sum under its counts.
"""

import numpy as np

from daskpanel.kernels._arrays import new_empty, new_ones, new_zeros
from daskpanel.kernels._jit import (
    Floats1,
    Floats3,
    InFloats2,
    InFloats3,
    InInts1,
    Ints1,
    Seed,
    helper,
    kernel,
    routine,
)
from daskpanel.kernels._lanes import LANES, Lanes, as_lanes, lane_bits, spread, where
from daskpanel.kernels._moments import RANK_TOLERANCE, lane_matrix, lane_vector
from daskpanel.kernels._random import pick_rows

ATTEMPTS = 20
_GROUP = 4  # products summed at once


@routine
def _products(columns: InFloats2, start: int, count: int, means: Floats1, products: Floats3) -> None:
    """Fill the upper triangle of (1, x, y) (1, x, y)', centred and less its last entry, for these rows."""
    size = len(columns) + 1
    centred = new_ones((size, count))
    for j in range(1, size):
        means[j] = columns[j - 1, start : start + count].sum() / count
        for i in range(count):
            centred[j, i] = columns[j - 1, np.uint64(start + i)] - means[j]
    entry = 0
    for a in range(size - 1):
        for b in range(a, size):
            target = products[entry // _GROUP, :, entry % _GROUP]
            for i in range(count):
                target[i] = centred[a, i] * centred[b, i]
            entry += 1


@helper
def _sum_products(counts: Lanes, products: Floats3, rows: int, sums: Lanes) -> None:
    for group in range(len(products)):
        s0, s1, s2, s3 = spread(0.0), spread(0.0), spread(0.0), spread(0.0)
        part = products[group]
        for i in range(rows):
            count = counts[i]
            s0 += count * part[i, 0]
            s1 += count * part[i, 1]
            s2 += count * part[i, 2]
            s3 += count * part[i, 3]
        at = group * _GROUP
        sums[at], sums[at + 1], sums[at + 2], sums[at + 3] = s0, s1, s2, s3


@helper
def _solve(sums: Lanes, system: Lanes, floors: Lanes, solution: Lanes) -> Lanes:
    """Gaussian elimination. Returns whether the rank is full."""
    size, entry = len(system), 0
    for a in range(size):
        floors[a] = RANK_TOLERANCE * sums[entry]
        for b in range(a, size + 1):
            system[a, b] = sums[entry]
            entry += 1
    regular = spread(1.0)
    for j in range(size):
        regular *= system[j, j] > floors[j]
        inverse = system[j, j] = where(regular, 1.0 / system[j, j], 0.0)
        for a in range(j + 1, size):
            multiplier = system[j, a] * inverse
            for b in range(a, size + 1):
                system[a, b] -= multiplier * system[j, b]
    for j in range(size - 1, -1, -1):
        value = system[j, size]
        for a in range(j + 1, size):
            value -= system[j, a] * solution[a]
        solution[j] = value * system[j, j]
    return regular


@kernel
def resampled_fits(
    columns: InFloats2,
    periods: InInts1,
    starts: InInts1,
    lengths: InInts1,
    keys: InInts1,
    seed: Seed,
    first: int,
    shared: InFloats3,
    out: Floats3,
    redrawn: Ints1,
) -> None:
    """`out[b, :, unit]` gets the unit's coefficients in replicate `first + b`.

    `columns` are x and y by row, and a unit has `lengths` of the rows from its `starts` on.
    Each unit draws its own rows, and draws a singular resample again, which `redrawn[b]` counts. If `shared`
    is not empty, its (replicates / LANES, period, lane) counts serve all units. What stays singular is NaN.
    """
    length, size, reps = lengths.max(), len(columns), len(out)
    groups = -(-(size * (size + 3) // 2) // _GROUP)
    products, means = new_zeros((groups, length, _GROUP)), new_empty(size + 1)
    tally, picks, found = (
        new_empty((length, LANES)),
        new_empty(length + 1, np.uint32),
        new_empty((size, LANES)),
    )
    counts, solution, given = as_lanes(tally), as_lanes(found), as_lanes(shared)
    sums, floors, system = lane_vector(groups * _GROUP), lane_vector(size), lane_matrix(size, size + 1)
    for unit in range(len(keys)):
        rows, own = lengths[unit], periods[starts[unit] :]
        _products(columns, starts[unit], rows, means, products)
        for start in range(0, reps, LANES):
            pending = (1 << min(LANES, reps - start)) - 1
            for attempt in range(1 if len(shared) else ATTEMPTS):
                for i in range(rows):
                    counts[i] = given[start // LANES, own[i]] if len(shared) else spread(0.0)
                for lane in range(0 if len(shared) else LANES):
                    if pending >> lane & 1:
                        pick_rows(seed, keys[unit], first + start + lane, attempt, rows, picks)
                        redrawn[start + lane] += attempt == 1
                        for i in range(rows):
                            tally[picks[i], np.uint64(lane)] += 1.0
                _sum_products(counts, products, rows, sums)
                regular = _solve(sums, system, floors, solution)
                if rows < 4 * size or len(shared):  # rounding can hide that too few rows were drawn
                    distinct = spread(0.0)
                    for i in range(rows):
                        distinct += counts[i] > 0.0
                    regular *= distinct >= size
                solution[0] += means[size]
                for j in range(1, size):
                    solution[0] -= solution[j] * means[j]
                solved = lane_bits(regular)
                for lane in range(LANES):
                    if pending >> lane & 1:
                        for j in range(size):
                            out[start + lane, j, unit] = found[j, lane] if solved >> lane & 1 else np.nan
                pending &= ~solved
                if not pending:
                    break
