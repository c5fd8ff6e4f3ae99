"""Forward-demeaned rows and backward-looking instruments, for the recursive IV estimator.

A tile's columns are: usable, the factors, the k regressors, y, and for survival weights two more: one over
the chance of outliving the row, and the chance by the regressors alone. A window is transformed into `rows`,
whose columns are: used, the 2k instruments, the k transformed regressors, the transformed y.
"""

from daskpanel.kernels._arrays import new_empty, new_ones, new_zeros
from daskpanel.kernels._jit import Floats2, Floats3, InFloats3, InInts1, helper, kernel, routine
from daskpanel.kernels._lanes import LANES, Lanes, as_lanes, root, spread, total, where
from daskpanel.kernels._moments import LEVEL_TOLERANCE, lane_matrix, lane_vector, noise_floor
from daskpanel.kernels._period_scores import Sink, collect_scores, score_room
from daskpanel.kernels._slopes import INFORMATIVE, admit_units

# Rotations do not square the condition number, so rank can be judged more finely than from moments.
_ROTATION_TOLERANCE = 1e-20


@helper
def _prediction_errors(
    tile: Lanes, start: int, last: int, factors: int, shares: Lanes, rows: Lanes, floors: Lanes, tape: Lanes
) -> Lanes:
    """Predict x and y from the unit's later rows up to `last`; add `shares` of the errors over sqrt(1 + leverage).

    Going back in time, each row is rotated into the triangular factor of the later ones (Gentleman's
    Givens rotations without square roots). What is left of it is that scaled error. A row that raises
    the rank cannot be predicted: its weight falls to zero, and it is not used. Returns the usable rows.
    Unless it is empty, `tape[t]` gets what `_transposed` needs.
    """
    columns, x = factors + len(floors) + 2, factors + 1
    target = rows.shape[1] - columns
    mean, squares, row = lane_vector(columns), lane_vector(columns), lane_vector(columns)
    upper = lane_matrix(x, columns)
    count = spread(0.0)
    for t in range(last, -1, -1):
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
            if len(tape):
                tape[t, 3 * j - 1], tape[t, 3 * j], tape[t, 3 * j + 1] = lead, cosine, sine
            for a in range(j + 1, columns):
                value = row[a]
                row[a] = value - lead * upper[j, a]
                upper[j, a] = cosine * upper[j, a] + sine * value
        rows[t, 0] = weight > 0.0
        scale = root(weight)
        if len(tape):
            tape[t, 0], tape[t, 1] = share, scale
        scale *= shares[t]
        for j in range(x, columns):
            rows[t, target + j] += row[j] * scale
    for a in range(len(floors)):
        floors[a] = noise_floor(count, mean[x + a], squares[x + a])
    return count


@helper
def _survival_errors(
    tile: Lanes,
    start: int,
    factors: int,
    min_periods: int,
    rows: Lanes,
    floors: Lanes,
    largest: Lanes,
    tape: Lanes,
) -> Lanes:
    """`_prediction_errors` as it would be if closures had depended on no shock from t on.

    Row t's error from the rows up to s changes as s advances. Each change is weighted by the chance of reaching
    s by the regressors at t, over the chance by all that happened. Summed by parts, that gives the error up to s
    the share weight(s) - weight(s + 1). An error counts only once the unit has `min_periods` rows, so that this
    rule selects nothing either. `largest[0]` becomes the largest weight.
    """
    width, columns = len(rows), tile.shape[1]
    weights, shares = lane_vector(width), lane_vector(width)
    count, seen, most = spread(0.0), spread(0.0), spread(0.0)
    for s in range(width):
        count += tile[start + s, 0]
    for s in range(width):
        present = tile[start + s, 0]
        if total(present) == 0:
            continue
        seen += present
        weights[s] = present
        step, enough = tile[start + s, columns - 2] * (count > seen), seen >= min_periods
        for t in range(s + 1):
            weight = weights[t]
            most = where(enough * (weight > most), weight, most)
            weights[t] = where(present, weight * step * tile[start + t, columns - 1], weight)
            shares[t] = (weight - weights[t]) * enough
        _prediction_errors(tile, start, s, factors, shares, rows, floors, tape)
    largest[0] = most
    return count


@routine
def _transform(
    tile: Lanes,
    start: int,
    factors: int,
    min_periods: int,
    rows: Lanes,
    counts: Floats2,
    w: int,
    scratch: Lanes,
    tape: Lanes,
) -> None:
    """Fill `rows` for the window that begins at `start`, and add to `counts[w]`.

    `scratch` holds ones, one for each row, unless there are survival weights; it then gets the largest first.

    Its usual columns are followed by the sums over units of each regressor's x'x, and of the squares of
    those.
    """
    k, x = rows.shape[1] // 3, factors + 1
    floors, mean, varies = lane_vector(k), lane_vector(k), lane_vector(k)
    for t in range(len(rows)):
        rows[t, 0] = 0.0
        for a in range(1 + 2 * k, rows.shape[1]):
            rows[t, a] = 0.0
    if tile.shape[1] > x + k + 1:
        periods = _survival_errors(tile, start, factors, min_periods, rows, floors, scratch, tape)
    else:
        periods = _prediction_errors(tile, start, len(rows) - 1, factors, scratch, rows, floors, tape)
    enough = admit_units(periods, min_periods, counts, w)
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
    largest: Floats2,
) -> None:
    """Add the tile's transformed rows to each window's moments.

    `means[window, period]` holds the number of rows, then the column means. `products[window]` is the
    upper triangle of the columns' cross-products around those means (its row and column 0 stay empty).
    `largest[window, lane]` becomes the largest survival weight.
    """
    tile, columns = as_lanes(values), means.shape[2]
    rows, scratch = lane_matrix(width, columns), as_lanes(new_ones((width, LANES)))
    shift, tape = new_empty(columns), lane_matrix(0, 1)
    for w in range(len(starts)):
        _transform(tile, starts[w], factors, min_periods, rows, counts, w, scratch, tape)
        as_lanes(largest)[w] = scratch[0]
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


@helper
def _transposed(tape: Lanes, rows: Lanes, count: int) -> None:
    """The errors are C y for a matrix C with orthonormal rows. Turn each of the first columns v into C'v."""
    factors = tape.shape[1] // 3
    state = lane_matrix(count, factors + 1)
    for t in range(len(rows)):
        for a in range(count):
            value = rows[t, a] * tape[t, 1]
            for j in range(factors, 0, -1):
                held = state[a, j]
                state[a, j] = tape[t, 3 * j] * held - tape[t, 3 * j - 1] * value
                value += tape[t, 3 * j + 1] * held
            value += state[a, 0] * tape[t, 0]
            state[a, 0] -= value
            rows[t, a] = value


@helper
def _add_timing(tile: Lanes, start: int, x: int, residuals: Lanes, rows: Lanes, sums: Floats2) -> None:
    for a in range(len(sums)):
        squares, into, changes = spread(0.0), spread(0.0), spread(0.0)
        for t in range(1, len(residuals)):
            both = tile[start + t, 0] * tile[start + t - 1, 0]
            change = (tile[start + t, x + a] - tile[start + t - 1, x + a]) * both
            squares += residuals[t] * residuals[t] * both
            into += residuals[t] * change
            changes += change * change * rows[t, 0]
        sums[a, 0] += total(squares)
        sums[a, 1] += total(into)
        sums[a, 2] += total(changes)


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
    timing: Floats3,
    by_shock: Floats3,
    sink: Sink,
) -> None:
    """Each unit's sum of instruments times residuals, all centred by period.

    Residual r is the columns of `rows` after the first, weighted by `combinations[window, r]`.
    `scores[window, 2k r + instrument, lane]` becomes the sum. The `sink` gets each row's share of those for
    residual 0. In its windows `timing[window, regressor]` gains the sums of that residual's square, of its
    product with the regressor's change into the row, and of that change's square.

    A row's error holds later periods' shocks too. Unless it is empty, `by_shock[window, period]` gains the same
    scores, divided by the period of the shock and not of the row.
    """
    tile, out, columns = as_lanes(values), as_lanes(scores), means.shape[2]
    k, room = columns // 3, score_room(sink, width)
    rows, scratch = lane_matrix(width, columns), as_lanes(new_ones((width, LANES)))
    residuals, by_row = lane_vector(width), as_lanes(room)
    counts = new_zeros((1, INFORMATIVE + 3 * k))
    for w in range(len(starts)):
        tape = lane_matrix(width if len(by_shock) else 0, 3 * factors + 2)
        _transform(tile, starts[w], factors, min_periods, rows, counts, 0, scratch, tape)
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
                if r == 0:
                    residuals[t] = residual
        if sink[0][w] >= 0:
            for t in range(width):
                for j in range(2 * k):
                    by_row[t, j] = rows[t, 1 + j] * residuals[t]
            collect_scores(room, w, sink)
            _add_timing(tile, starts[w], factors + 1, residuals, rows, timing[w])
        if len(by_shock):
            for t in range(width):
                rows[t, 0] = residuals[t]
            _transposed(tape, rows, 1 + 2 * k)
            for t in range(width):
                for j in range(2 * k):
                    by_shock[w, sink[6] + t, j] += total(rows[t, 0] * rows[t, 1 + j])
