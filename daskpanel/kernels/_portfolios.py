"""Sorting funds at given breakpoints, and summing their returns while they are held."""

import numpy as np

from daskpanel.kernels._jit import Floats3, Floats4, InFloats1, InFloats2, InFloats3, InInts1, kernel


@kernel
def sort_and_hold(
    starts: InInts1,
    offsets: InInts1,
    first: InFloats1,
    second: InFloats1,
    first_cuts: InFloats2,
    second_cuts: InFloats3,
    held_starts: InInts1,
    held_offsets: InInts1,
    returns: InFloats1,
    weights: InFloats1,
    hold: int,
    rebalance: int,
    formed: Floats3,
    held: Floats4,
) -> None:
    """Each row of the stretches at `starts` joins a portfolio, for `hold` periods from its own on.

    A value equal to a cut goes below it. `second_cuts` are by (period, first group), and where a first cut is NaN
    nothing is formed. `returns`, and any `weights`, are by row of the stretches at `held_starts`.

    `formed[period, portfolio]` gains the funds, the sums of both values, and the funds without a return at the end.
    `held[period, cohort, portfolio]` gains the funds, their weights, and their weighted returns.
    """
    periods, inner, stretch = len(first_cuts), second_cuts.shape[2], 0
    for i in range(len(starts)):
        origin = starts[i] % periods
        for ahead in range(offsets[i + 1] - offsets[i]):
            row, cell, t = offsets[i] + ahead, starts[i] + ahead, origin + ahead
            group = 0
            for j in range(first_cuts.shape[1]):
                group += first[row] > first_cuts[t, j]
            if np.isnan(first_cuts[t, 0]) or (inner > 0 and np.isnan(second_cuts[t, group, 0])):
                continue
            portfolio = group * (inner + 1)
            for j in range(inner):
                portfolio += second[row] > second_cuts[t, group, j]
            formed[t, portfolio, 0] += 1.0
            formed[t, portfolio, 1] += first[row]
            formed[t, portfolio, 2] += second[row]
            while stretch + 1 < len(held_starts) and held_starts[stretch + 1] <= cell:
                stretch += 1
            cohort = (t // rebalance) % held.shape[1] if hold > rebalance else 0
            end, reached, s = cell + min(hold, periods - t), cell, stretch
            while s < len(held_starts) and held_starts[s] < end:
                shift = held_offsets[s] - held_starts[s]
                for at in range(max(cell, held_starts[s]), min(end, held_offsets[s + 1] - shift)):
                    weight, period = weights[at + shift] if len(weights) else 1.0, t + at - cell
                    held[period, cohort, portfolio, 0] += 1.0
                    held[period, cohort, portfolio, 1] += weight
                    held[period, cohort, portfolio, 2] += weight * returns[at + shift]
                    reached = at + 1
                s += 1
            formed[t, portfolio, 3] += reached < end
