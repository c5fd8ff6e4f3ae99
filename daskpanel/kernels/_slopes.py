"""Least-squares statistics for slopes that are common to units with their own factor loadings.

A tile's columns are: usable, the factors, the k regressors, y, and optionally more. Results by unit go to
`[..., number, lane]`, where `number` is the tile's.
"""

from daskpanel.kernels._arrays import new_zeros
from daskpanel.kernels._jit import Floats2, Floats3, Floats4, InFloats2, InInts1, helper, kernel
from daskpanel.kernels._lanes import Lanes, as_lanes, spread, total, where
from daskpanel.kernels._moments import (
    lane_matrix,
    lane_vector,
    noise_floors,
    remove_factors,
    run_buffer,
    run_moments,
    solve_loadings,
)
from daskpanel.kernels._period_scores import Sink, collect_scores, row_statistics, score_room

# Columns of `counts`. The last is followed by one more for each further regressor.
UNITS, ROWS, FREEDOM, SHORT_UNITS, INFORMATIVE = range(5)


@helper
def admit_units(periods: Lanes, min_periods: int, counts: Floats2, w: int) -> Lanes:
    """Which units have enough rows to enter window w. Adds them, and those that fall short, to `counts`."""
    enough = periods >= min_periods
    counts[w, UNITS] += total(enough)
    counts[w, ROWS] += total(enough * periods)
    counts[w, SHORT_UNITS] += total((periods > 0.0) - enough)
    return enough


@kernel
def slope_statistics(
    values: Floats3,
    number: int,
    starts: InInts1,
    width: int,
    factors: int,
    min_periods: int,
    statistics: Floats4,
    within: Floats3,
    residual: Floats3,
    counts: Floats2,
    sink: Sink,
) -> None:
    """Each unit's Q = X'MX and S = X'My in each window, with M removing its intercept and factors.

    `statistics[window]` gets the upper triangle of Q, by rows, and then S. The rest are sums over units,
    added to: `within`, the centred cross-products of the regressors; `residual`, the cross-products under
    M of all columns after the factors (both as upper triangles); and `counts`. The `sink` gets each row's share
    of `statistics`.
    """
    tile, out = as_lanes(values), as_lanes(statistics)
    columns, k, x = tile.shape[1], within.shape[1], factors + 1
    run = run_buffer(tile, starts, width)
    floors, varies, room = lane_vector(columns), lane_vector(columns), score_room(sink, width)
    first = 0
    while first < len(starts):
        count = run_moments(tile, starts, first, width, run)
        for w in range(first, first + count):
            moments = run[w - first]
            noise_floors(moments, floors)
            enough = admit_units(moments[0, 0], min_periods, counts, w)
            for a in range(x, x + k):
                varies[a] = enough * (moments[a, a] > floors[a])
                for b in range(x, a + 1):
                    within[w, b - x, a - x] += total(moments[b, a] * varies[a] * varies[b])

            freedom = remove_factors(moments, factors, floors)
            enough *= freedom > 0.0
            counts[w, FREEDOM] += total(enough * freedom)
            for a in range(x, columns):
                varies[a] = enough
                # Only a regressor's noise is zeroed. A y that the factors all but explain is still data.
                if a < x + k:
                    varies[a] *= moments[a, a] > floors[a]
                    counts[w, INFORMATIVE + a - x] += total(varies[a])
                for b in range(x, a + 1):
                    moments[b, a] *= varies[a] * varies[b]
                    residual[w, b - x, a - x] += total(moments[b, a])
            entry = 0
            for a in range(x, x + k):
                out[w, out.shape[1] - k + a - x, number] = moments[a, x + k]
                for b in range(a, x + k):
                    out[w, entry, number] = moments[a, b]
                    entry += 1
            if sink[0][w] >= 0:
                row_statistics(tile, starts[w], width, factors, moments, varies, room)
                collect_scores(room, w, sink)
        first += count


@kernel
def unit_loadings(
    values: Floats3,
    number: int,
    starts: InInts1,
    width: int,
    factors: int,
    slopes: InFloats2,
    results: Floats4,
) -> None:
    """`results[window]` gets each unit's intercept and loadings given the window's slopes, then its number
    of rows, then the rank of its centred factors."""
    tile, out = as_lanes(values), as_lanes(results)
    run = run_buffer(tile, starts, width)
    floors, loadings = lane_vector(tile.shape[1]), lane_vector(factors + 1)
    first = 0
    while first < len(starts):
        count = run_moments(tile, starts, first, width, run)
        for w in range(first, first + count):
            moments = run[w - first]
            noise_floors(moments, floors)
            freedom = remove_factors(moments, factors, floors)
            solve_loadings(moments, factors, slopes[w], loadings)
            for j in range(factors + 1):
                out[w, j, number] = loadings[j]
            out[w, factors + 1, number] = moments[0, 0]
            out[w, factors + 2, number] = moments[0, 0] - 1.0 - freedom
        first += count


@kernel
def two_step_residuals(
    values: Floats3,
    number: int,
    starts: InInts1,
    width: int,
    factors: int,
    min_periods: int,
    slopes: InFloats2,
    scores: Floats4,
    middle: Floats4,
) -> None:
    """The pieces of Stock and Watson's covariance, from u = My - (x - mean)'slopes.

    With x centred and T a unit's number of rows, `middle[window, 0]` gains (T-1)/(T-2) sum x x' u^2 and
    `middle[window, 1]` gains (sum x x')(sum u^2) / ((T-1)(T-2)), as upper triangles. That needs T >= 3;
    a unit with two rows adds its squared score, which is unbiased there, to `middle[window, 2]`.
    `scores[window]` gets each unit's sum x u.
    """
    tile, out = as_lanes(values), as_lanes(scores)
    k = slopes.shape[1]
    x, y = factors + 1, factors + 1 + k
    run = run_buffer(tile, starts, width)
    floors, loadings, score, terms = lane_vector(y + 1), lane_vector(x), lane_vector(k), lane_vector(k)
    second, fourth = lane_matrix(k, k), lane_matrix(k, k)
    no_slopes = new_zeros(k)
    first = 0
    while first < len(starts):
        count = run_moments(tile, starts, first, width, run)
        for w in range(first, first + count):
            moments = run[w - first]
            for a in range(k):
                score[a] = 0.0
                for b in range(a + 1):
                    second[b, a], fourth[b, a] = moments[x + b, x + a], 0.0
            noise_floors(moments, floors)
            remove_factors(moments, factors, floors)
            solve_loadings(moments, factors, no_slopes, loadings)
            rows = moments[0, 0]
            enough = rows >= min_periods
            squares = spread(0.0)
            for t in range(starts[w], starts[w] + width):
                u = tile[t, y] - moments[0, y]
                for j in range(1, x):
                    u -= loadings[j] * (tile[t, j] - moments[0, j])
                for a in range(k):
                    terms[a] = tile[t, x + a] - moments[0, x + a]
                    u -= slopes[w, a] * terms[a]
                u *= tile[t, 0] * enough
                squares += u * u
                for a in range(k):
                    terms[a] *= u
                    score[a] += terms[a]
                    for b in range(a + 1):
                        fourth[b, a] += terms[b] * terms[a]
            scale = where(rows > 2.0, 1.0 / ((rows - 1.0) * (rows - 2.0)), 0.0)
            for a in range(k):
                out[w, a, number] = score[a]
                for b in range(a + 1):
                    middle[w, 0, b, a] += total(fourth[b, a] * scale * (rows - 1.0) * (rows - 1.0))
                    middle[w, 1, b, a] += total(second[b, a] * scale * squares)
                    middle[w, 2, b, a] += total(score[b] * score[a] * (rows == 2.0))
        first += count
