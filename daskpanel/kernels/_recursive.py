"""Forward-demeaned rows and backward-looking instruments, for the recursive IV estimator.

A tile's columns are: usable, the factors, the k regressors, y. A window is transformed into `rows`,
whose columns are: used, the 2k instruments, the k transformed regressors, the transformed y.
"""

import numpy as np

from daskpanel.kernels._jit import Floats2, Floats3, InFloats3, InInts1, helper, kernel
from daskpanel.kernels._lanes import Lanes, as_lanes, root, spread, total, where
from daskpanel.kernels._moments import LEVEL_TOLERANCE, lane_matrix, lane_vector, noise_floor
from daskpanel.kernels._slopes import INFORMATIVE, admit_units

# Rotations do not square the condition number, so rank can be judged more finely than from moments.
_ROTATION_TOLERANCE = 1e-20


@helper
def _prediction_errors(tile: Lanes, start: int, factors: int, rows: Lanes, floors: Lanes) -> Lanes:
    """Predict x and y from the unit's later rows; keep the errors over sqrt(1 + leverage).

    Going back in time, each row is rotated into the triangular factor of the later ones (Gentleman's
    Givens rotations without square roots). What is left of it is that scaled error. A row that raises
    the rank cannot be predicted: its weight falls to zero, and it is not used. Returns the usable rows.
    """
    columns, x = tile.shape[1], factors + 1
    target = rows.shape[1] - columns
    mean, squares, row = lane_vector(columns), lane_vector(columns), lane_vector(columns)
    upper = lane_matrix(x, columns)
    count = spread(0.0)
    for t in range(len(rows) - 1, -1, -1):
        share = tile[start + t, 0] / (count + 1.0)
        weight = count * share
        count += tile[start + t, 0]
        for j in range(1, columns):
            row[j] = tile[start + t, j] - mean[j]
            mean[j] += row[j] * share
            squares[j] += weight * row[j] * row[j]
        for j in range(1, x):
            lead, before = row[j], upper[j, j]
            pivot = before + weight * lead * lead
            floor = _ROTATION_TOLERANCE * squares[j] + LEVEL_TOLERANCE * mean[j] * mean[j]
            turns = pivot > where(before, 0.0, floor)
            inverse = where(turns, 1.0 / pivot, 0.0)
            cosine, sine = where(turns, before * inverse, 1.0), weight * lead * inverse
            upper[j, j] = pivot * turns
            weight *= cosine
            for a in range(j + 1, columns):
                value = row[a]
                row[a] = value - lead * upper[j, a]
                upper[j, a] = cosine * upper[j, a] + sine * value
        rows[t, 0] = weight > 0.0
        scale = root(weight)
        for j in range(x, columns):
            rows[t, target + j] = row[j] * scale
    for a in range(len(floors)):
        floors[a] = noise_floor(count, mean[x + a], squares[x + a])
    return count


@helper
def _transform(
    tile: Lanes, start: int, factors: int, min_periods: int, rows: Lanes, counts: Floats2, w: int
) -> None:
    """Fill `rows` for the window that begins at `start`, and add to `counts[w]`.

    Its usual columns are followed by the sums over units of each regressor's x'x, and of the squares of
    those.
    """
    k, x = tile.shape[1] - factors - 2, factors + 1
    floors, mean, varies = lane_vector(k), lane_vector(k), lane_vector(k)
    enough = admit_units(_prediction_errors(tile, start, factors, rows, floors), min_periods, counts, w)
    for a in range(k):
        squares = spread(0.0)
        for t in range(len(rows)):
            squares += rows[t, 1 + 2 * k + a] * rows[t, 1 + 2 * k + a]
        varies[a] = enough * (squares > floors[a])
        counts[w, INFORMATIVE + a] += total(varies[a])
        counts[w, INFORMATIVE + k + a] += total(varies[a] * squares)
        counts[w, INFORMATIVE + 2 * k + a] += total(varies[a] * squares * squares)

    count = spread(0.0)
    for t in range(len(rows)):
        share = tile[start + t, 0] / (count + 1.0)
        count += tile[start + t, 0]
        used = rows[t, 0] * enough
        rows[t, 0] = used
        for a in range(k):
            value = tile[start + t, x + a]
            mean[a] += (value - mean[a]) * share
            rows[t, 1 + a] = value * used
            rows[t, 1 + k + a] = (value - mean[a]) * used
            rows[t, 1 + 2 * k + a] *= varies[a]
        rows[t, 1 + 3 * k] *= enough


@kernel
def period_moments(
    values: Floats3,
    starts: InInts1,
    width: int,
    factors: int,
    min_periods: int,
    means: Floats3,
    products: Floats3,
    counts: Floats2,
) -> None:
    """Add the tile's transformed rows to each window's moments.

    `means[window, period]` holds the number of rows, then the column means. `products[window]` is the
    upper triangle of the columns' cross-products around those means (its row and column 0 stay empty).
    """
    tile, columns = as_lanes(values), means.shape[2]
    rows = lane_matrix(width, columns)
    shift = np.empty(columns)
    for w in range(len(starts)):
        _transform(tile, starts[w], factors, min_periods, rows, counts, w)
        inside = lane_matrix(columns, columns)
        for t in range(width):
            before, added = means[w, t, 0], total(rows[t, 0])
            if added == 0:
                continue
            means[w, t, 0] = before + added
            share = added / (before + added)
            for a in range(1, columns):
                mean = total(rows[t, a]) / added
                rows[t, a] -= mean * rows[t, 0]
                shift[a] = mean - means[w, t, a]
                means[w, t, a] += shift[a] * share
                for b in range(1, a + 1):
                    products[w, b, a] += shift[a] * shift[b] * before * share
                    inside[b, a] += rows[t, b] * rows[t, a]
        for a in range(1, columns):
            for b in range(1, a + 1):
                products[w, b, a] += total(inside[b, a])


@kernel
def instrument_scores(
    values: Floats3,
    starts: InInts1,
    width: int,
    factors: int,
    min_periods: int,
    means: InFloats3,
    combinations: InFloats3,
    scores: Floats3,
) -> None:
    """Each unit's sum of instruments times residuals, all centred by period.

    Residual r is the columns of `rows` after the first, weighted by `combinations[window, r]`.
    `scores[window, 2k r + instrument, lane]` becomes the sum.
    """
    tile, out, columns = as_lanes(values), as_lanes(scores), means.shape[2]
    k = tile.shape[1] - factors - 2
    rows = lane_matrix(width, columns)
    counts = np.zeros((1, INFORMATIVE + 3 * k))
    for w in range(len(starts)):
        _transform(tile, starts[w], factors, min_periods, rows, counts, 0)
        for j in range(out.shape[1]):
            out[w, j] = 0.0
        for t in range(width):
            for a in range(1, columns):
                rows[t, a] -= means[w, t, a] * rows[t, 0]
            for r in range(combinations.shape[1]):
                residual = spread(0.0)
                for a in range(1, columns):
                    residual += combinations[w, r, a - 1] * rows[t, a]
                for j in range(2 * k):
                    out[w, 2 * k * r + j] += rows[t, 1 + j] * residual
