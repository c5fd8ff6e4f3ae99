"""A least-squares fit of each unit in each window. A tile's columns are: usable, the k regressors, y."""

import numpy as np

from daskpanel.kernels._jit import Floats3, Floats4, InInts1, helper, kernel, routine
from daskpanel.kernels._lanes import Lanes, as_lanes, root, spread, total, where
from daskpanel.kernels._moments import lane_matrix, lane_vector, noise_floors, run_buffer, run_moments

# A fit's status. From EXACT on it has estimates, but no errors.
OK, NO_ROWS, SHORT, COLLINEAR, EXACT, LEVERAGE = range(6)
# How residuals enter the covariance. SCALED is HC1, and with lags Newey and West's.
CLASSICAL, PLAIN, SCALED, HC2, HC3 = range(5)

# Below this share of y's variation, the residual sum of squares has lost digits and is taken from the rows.
_CANCELLATION = 1e-5
_EXACT_FIT = 1e-24


@helper
def _sweep(moments: Lanes, floors: Lanes, column: Lanes) -> Lanes:
    """Turn the regressors' block into minus its inverse, their products with y into slopes, and y's own into
    the residual sum of squares. Returns whether the rank is full."""
    y = len(moments) - 1
    regular = spread(1.0)
    for j in range(1, y):
        regular *= moments[j, j] > floors[j]
        inverse = where(regular, 1.0 / moments[j, j], 0.0)
        for a in range(1, y + 1):
            column[a] = moments[min(a, j), max(a, j)]
        for a in range(1, y + 1):
            multiplier = column[a] * inverse
            for b in range(a, y + 1):
                moments[a, b] -= multiplier * column[b]
        for a in range(1, y + 1):
            moments[min(a, j), max(a, j)] = column[a] * inverse
        moments[j, j] = 0.0 - inverse
    for a in range(1, y):
        for b in range(a + 1, y):
            moments[b, a] = moments[a, b]
    return regular


@routine
def _sandwich(rows: Lanes, swept: Lanes, kind: int, work: Lanes, variances: Lanes) -> tuple[Lanes, Lanes]:
    """Sum each coefficient's squared influence. Returns the squared residuals' sum and the least 1 - leverage.

    Bartlett's weights over L lags equal the mean square of sums over L + 1 periods. `work` has two rows and
    then the L + 1 latest influences.
    """
    y, span = len(swept) - 1, len(work) - 2
    gaps, moving = work[0], work[1]
    for j in range(y):
        variances[j] = 0.0
        for i in range(len(work)):
            work[i, j] = 0.0
    squares, least, share = spread(0.0), spread(1.0), 1.0 / swept[0, 0]
    for t in range(len(rows)):
        residual = rows[t, y] - swept[0, y]
        for j in range(1, y):
            gaps[j] = (rows[t, j] - swept[0, j]) * rows[t, 0]
            residual -= swept[j, y] * gaps[j]
        residual *= rows[t, 0]
        squares += residual * residual
        if kind == CLASSICAL:
            continue
        latest = work[2 + t % span]
        for j in range(y):
            moving[j] = moving[j] - latest[j] if span > 1 else spread(0.0)
        latest[0], free = share, 1.0 - share
        for j in range(1, y):
            weight = spread(0.0)
            for a in range(1, y):
                weight -= swept[j, a] * gaps[a]
            latest[j] = weight
            latest[0] -= weight * swept[0, j]
            free -= weight * gaps[j]
        least = where(least > free, free, least)
        if kind >= HC2:
            residual /= free if kind == HC3 else root(free)
        for j in range(y):
            latest[j] *= residual
            moving[j] += latest[j]
            variances[j] += moving[j] * moving[j]
    for t in range(len(rows), len(rows) + span - 1):
        for j in range(y):
            moving[j] -= work[2 + t % span, j]
            variances[j] += moving[j] * moving[j]
    return squares, least


@kernel
def unit_fits(
    values: Floats3,
    number: int,
    starts: InInts1,
    width: int,
    min_periods: int,
    kind: int,
    lags: int,
    results: Floats4,
) -> None:
    """`results[window]` gets k + 1 each of estimates, errors and inflation factors, the intercept's first, and
    then R-squared, the number of rows and the status."""
    tile, out = as_lanes(values), as_lanes(results)
    y = tile.shape[1] - 1
    run = run_buffer(tile, starts, width)
    floors, column, spreads, variances = (
        lane_vector(y + 1),
        lane_vector(y + 1),
        lane_vector(y + 1),
        lane_vector(y),
    )
    work = lane_matrix(lags + 3, y)
    first = 0
    while first < len(starts):
        count = run_moments(tile, starts, first, width, run)
        for w in range(first, first + count):
            moments = run[w - first]
            rows = moments[0, 0]
            noise_floors(moments, floors)
            for j in range(1, y + 1):
                spreads[j] = moments[j, j]
            regular = _sweep(moments, floors, column)
            fitted = regular * (rows >= min_periods)
            squares, least = moments[y, y], spread(1.0)
            if total(fitted * (spread(int(kind != CLASSICAL)) + (_CANCELLATION * spreads[y] > squares))) > 0:
                summed, least = _sandwich(tile[starts[w] : starts[w] + width], moments, kind, work, variances)
                squares = where(_CANCELLATION * spreads[y] > squares, summed, squares)

            intercept, reach = moments[0, y], 1.0 / rows
            for j in range(1, y):
                intercept -= moments[j, y] * moments[0, j]
                for a in range(1, y):
                    reach -= moments[0, j] * moments[j, a] * moments[0, a]
            noise = _EXACT_FIT * (spreads[y] + rows * moments[0, y] * moments[0, y])
            status = where(spread(int(kind >= HC2)) * (spread(1e-9) > least), LEVERAGE, OK)
            status = where((squares > noise) * (rows > y), status, EXACT)
            status = where(
                rows >= min_periods, where(regular, status, COLLINEAR), where(rows, SHORT, NO_ROWS)
            )
            for j in range(y):
                if kind == CLASSICAL:
                    variance = squares / (rows - y) * (0.0 - moments[j, j] if j else reach)
                elif kind == SCALED:
                    variance = variances[j] * rows / ((rows - y) * (lags + 1))
                else:
                    variance = variances[j]
                out[w, j, number] = where(fitted, moments[j, y] if j else intercept, np.nan)
                out[w, y + j, number] = where(status, np.nan, root(variance))
                out[w, 2 * y + j, number] = where(fitted * j, 0.0 - moments[j, j] * spreads[j], np.nan)
            out[w, 3 * y, number] = where(fitted * (spreads[y] > noise), 1.0 - squares / spreads[y], np.nan)
            out[w, 3 * y + 1, number] = rows
            out[w, 3 * y + 2, number] = status
        first += count
