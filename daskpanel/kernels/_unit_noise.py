"""The variance of each unit's coefficients, and draws of their errors that keep the units' correlation.

`basis` comes from `unit_bases`, and `inverses` are the inverses of its triangles. A coefficient is then a
weighted sum of y, and its row of the inverse times the basis gives the weights.
"""

import numpy as np

from daskpanel.kernels._arrays import new_empty, new_zeros
from daskpanel.kernels._bases import GROUP, fill_products, sum_products
from daskpanel.kernels._jit import Floats2, Floats3, InFloats2, InFloats3, InInts1, kernel
from daskpanel.kernels._lanes import LANES, as_lanes, root, spread, where
from daskpanel.kernels._moments import lane_matrix, lane_vector

_ROUNDING = 1e-9


@kernel
def unit_noise(
    basis: InFloats2,
    inverses: InFloats3,
    periods: InInts1,
    starts: InInts1,
    lengths: InInts1,
    reach: int,
    out: Floats3,
    by_period: Floats2,
) -> None:
    """`out[:, coefficient, unit]` gets the variance, the sum of squared weights, and the degrees of freedom.

    The variance is HC2's, with Bartlett weights over rows that are less than `reach` periods apart. What a row
    adds to a coefficient's error, in standard errors, is added to `by_period[coefficient, period]`.
    """
    size = len(basis) - 1
    scaled, terms = new_empty(len(periods)), new_empty(len(periods))
    for unit in range(len(starts)):
        start, rows = starts[unit], lengths[unit]
        for i in range(rows):
            left = 1.0
            for j in range(size):
                left -= basis[j, start + i] * basis[j, start + i]
            scaled[i] = basis[size, start + i] / np.sqrt(left) if left > _ROUNDING else 0.0
        for j in range(size):
            variance, second, fourth = 0.0, 0.0, 0.0
            for i in range(rows):
                weight = 0.0
                for a in range(j, size):
                    weight += inverses[unit, j, a] * basis[a, start + i]
                terms[i] = term = weight * scaled[i]
                square = weight * weight
                variance, second, fourth = variance + term * term, second + square, fourth + square * square
            for lag in range(1, min(reach, rows)):
                for i in range(lag, rows):
                    near = max(1.0 - (periods[start + i] - periods[start + i - lag]) / reach, 0.0)
                    variance += 2.0 * near * terms[i] * terms[i - lag]
            # Residuals add up to zero, which takes about reach / rows from a Bartlett sum. HC2 restores 1 / rows.
            out[0, j, unit] = max(variance, 0.0) * (rows - 1) / max(rows - reach, (rows - 1) / 3, 1.0)
            for i in range(rows if variance > 0.0 else 0):
                by_period[j, periods[start + i]] += terms[i] / np.sqrt(variance)
            out[1, j, unit] = second
            out[2, j, unit] = (
                second * second / fourth * (rows - size) / rows * 3 * reach / (2 * reach * reach + 1)
            )


@kernel
def signed_errors(
    basis: InFloats2,
    inverses: InFloats3,
    periods: InInts1,
    starts: InInts1,
    lengths: InInts1,
    signs: InFloats3,
    out: Floats3,
) -> None:
    """`out[b, coefficient, unit]` gets the change in the coefficient when residuals take replicate b's signs.

    `signs` are by (replicates / LANES, period, lane). Residuals are blind to the part of the signed weights that
    the regressors explain, so a change is scaled up for that part. Otherwise all units' changes would be large
    and small together, as if they shared a shock.
    """
    size, reps = len(basis) - 1, len(out)
    groups = (size + 1) * (size + 2) // 2 // GROUP + 1
    products, found = new_zeros((groups, lengths.max(), GROUP)), new_empty((1, LANES))
    given, change = as_lanes(signs), as_lanes(found)
    sums, system = lane_vector(groups * GROUP), lane_matrix(size + 1, size + 1)
    for unit in range(len(starts)):
        fill_products(basis, starts[unit], lengths[unit], products)
        for start in range(0, reps, LANES):
            sum_products(given[start // LANES], periods[starts[unit] :], products, lengths[unit], sums)
            entry = 0
            for a in range(size + 1):
                for b in range(a, size + 1):
                    system[a, b] = system[b, a] = sums[entry]
                    entry += 1
            for j in range(size):
                whole, explained, along = 0.0, spread(0.0), spread(0.0)
                for a in range(j, size):
                    whole += inverses[unit, j, a] * inverses[unit, j, a]
                for b in range(size + 1):  # the last is along the residuals
                    explained += along * along
                    along = spread(0.0)
                    for a in range(j, size):
                        along += inverses[unit, j, a] * system[a, b]
                left = 1.0 - explained * (1.0 / whole)
                change[0] = where(left > _ROUNDING, along / root(left), 0.0)
                for lane in range(min(LANES, reps - start)):
                    out[start + lane, j, unit] = found[0, lane]
