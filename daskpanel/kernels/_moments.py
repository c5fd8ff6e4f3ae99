"""Centred moments of each unit in each window of a tile, and the removal of its factors.

Moments are a (column, column) array of lanes. `[0, 0]` counts the rows, `[0, j]` is the mean of column j,
and `[i, j]` with 1 <= i <= j is the centred cross-product of columns i and j.
"""

from daskpanel.kernels._arrays import new_empty, new_zeros
from daskpanel.kernels._jit import Floats1, InInts1, helper
from daskpanel.kernels._lanes import LANES, Lanes, as_lanes, where

# A column has no variation of its own if other columns leave less than this share of its centred
# sum of squares, or if what is left is rounding error in its level.
RANK_TOLERANCE = 1e-11
LEVEL_TOLERANCE = 1e-26

_LONGEST_RUN = 256


@helper
def lane_vector(size: int) -> Lanes:
    return as_lanes(new_zeros((size, LANES)))


@helper
def lane_matrix(rows: int, columns: int) -> Lanes:
    return as_lanes(new_zeros((rows, columns, LANES)))


@helper
def run_buffer(tile: Lanes, starts: InInts1, width: int) -> Lanes:
    """Room for the moments of one run of windows."""
    return as_lanes(new_empty((min(len(starts), width, _LONGEST_RUN), tile.shape[1], tile.shape[1], LANES)))


@helper
def run_moments(tile: Lanes, starts: InInts1, first: int, width: int, run: Lanes) -> int:
    """Fill `run` with the moments of the windows from `first` on that share a period; return how many.

    A window is the rows before the shared period, accumulated backwards, pooled with the rows from it
    on, accumulated forwards. That is two updates per window whatever its width, and nothing is ever
    subtracted, so a value leaves no trace once it has left the window.
    """
    count = 1
    while count < min(len(run), len(starts) - first) and starts[first + count] < starts[first] + width:
        count += 1
    shared = starts[first + count - 1]
    columns = tile.shape[1]
    gaps = lane_vector(columns)

    side = lane_matrix(columns, columns)
    t = shared
    for w in range(count - 1, -1, -1):
        while t > starts[first + w]:
            t -= 1
            _add_row(tile, t, side, gaps)
        for i in range(columns):
            for j in range(i, columns):
                run[w, i, j] = side[i, j]

    side = lane_matrix(columns, columns)
    t = shared
    for w in range(count):
        while t < starts[first + w] + width:
            _add_row(tile, t, side, gaps)
            t += 1
        _pool(run[w], side, gaps)
    return count


@helper
def _add_row(tile: Lanes, t: int, moments: Lanes, gaps: Lanes) -> None:
    """Welford's update."""
    before = moments[0, 0]
    moments[0, 0] = before + tile[t, 0]
    share = tile[t, 0] / (before + 1.0)
    for i in range(1, len(gaps)):
        gaps[i] = tile[t, i] - moments[0, i]
        moments[0, i] += gaps[i] * share
    for i in range(1, len(gaps)):
        weighted = gaps[i] * (before * share)
        for j in range(i, len(gaps)):
            moments[i, j] += weighted * gaps[j]


@helper
def _pool(moments: Lanes, other: Lanes, gaps: Lanes) -> None:
    """Add the rows behind `other` to `moments` (Chan, Golub and LeVeque's pairwise update)."""
    before = moments[0, 0]
    moments[0, 0] = before + other[0, 0]
    share = where(other[0, 0], other[0, 0] / moments[0, 0], 0.0)
    for i in range(1, len(gaps)):
        gaps[i] = other[0, i] - moments[0, i]
        moments[0, i] += gaps[i] * share
    for i in range(1, len(gaps)):
        weighted = gaps[i] * (before * share)
        for j in range(i, len(gaps)):
            moments[i, j] += other[i, j] + weighted * gaps[j]


@helper
def noise_floor(count: Lanes, mean: Lanes, squares: Lanes) -> Lanes:
    """The sum of squares below which what is left of a column counts as nothing."""
    return RANK_TOLERANCE * squares + LEVEL_TOLERANCE * count * mean * mean


@helper
def noise_floors(moments: Lanes, floors: Lanes) -> None:
    for j in range(1, len(moments)):
        floors[j] = noise_floor(moments[0, 0], moments[0, j], moments[j, j])


@helper
def remove_factors(moments: Lanes, factors: int, floors: Lanes) -> Lanes:
    """Turn the cross-products of later columns into those of their residuals on columns 1 to `factors`.

    A factor that adds nothing to the earlier ones is skipped, so the residuals are right at any rank.
    The multipliers stay below the diagonal, for `solve_loadings`. Returns rows - 1 - rank.
    """
    freedom = moments[0, 0] - 1.0
    for j in range(1, factors + 1):
        kept = (moments[j, j] > floors[j]) * (freedom > 0.0)
        inverse = where(kept, 1.0 / moments[j, j], 0.0)
        freedom -= kept
        for a in range(j + 1, len(moments)):
            multiplier = moments[j, a] * inverse
            moments[a, j] = multiplier
            for b in range(a, len(moments)):
                moments[a, b] -= multiplier * moments[j, b]
    return freedom


@helper
def solve_loadings(moments: Lanes, factors: int, slopes: Floats1, loadings: Lanes) -> None:
    """After `remove_factors`: the intercept (entry 0) and the loadings of y - x'slopes.

    The regressors follow the factors, and y follows the regressors.
    """
    x, y = factors + 1, factors + 1 + len(slopes)
    intercept = moments[0, y]
    for a in range(len(slopes)):
        intercept -= slopes[a] * moments[0, x + a]
    for j in range(factors, 0, -1):
        loading = moments[y, j]
        for a in range(len(slopes)):
            loading -= slopes[a] * moments[x + a, j]
        for a in range(j + 1, x):
            loading -= loadings[a] * moments[a, j]
        loadings[j] = loading
        intercept -= loading * moments[0, j]
    loadings[0] = intercept
