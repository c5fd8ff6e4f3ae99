"""Trailing abnormal returns as they could be known in each period."""

from daskpanel.kernels._arrays import new_empty, new_zeros
from daskpanel.kernels._jit import Floats2, InFloats1, InFloats2, InInts1, kernel


@kernel
def trailing_abnormal(
    returns: InFloats1,
    factors: InFloats2,
    bounds: InInts1,
    spans: InInts1,
    prior: InFloats2,
    out: Floats2,
) -> None:
    """`out[span, row]` becomes the sum of returns - loadings'factors over the unit's last `spans[span]` rows.

    The loadings are those of a ridge regression on its rows so far, without an intercept. `prior` is the inverse
    of the penalty. `factors` is by (factor, row), and a unit's rows run from one of the `bounds` to the next.
    """
    count = len(factors)
    inverse, loadings, gain = new_empty((count, count)), new_empty(count), new_empty(count)
    longest = 0
    for unit in range(len(bounds) - 1):
        longest = max(longest, bounds[unit + 1] - bounds[unit])
    running = new_zeros((longest + 1, count + 1))
    for unit in range(len(bounds) - 1):
        for a in range(count):  # copying a whole array would compile numba's errors of shape, for seconds
            loadings[a] = 0.0
            for b in range(count):
                inverse[a, b] = prior[a, b]
        for age in range(bounds[unit + 1] - bounds[unit]):
            row = bounds[unit] + age
            error, spread = returns[row], 1.0
            running[age + 1, count] = running[age, count] + error
            for a in range(count):
                value = 0.0
                for b in range(count):
                    value += inverse[a, b] * factors[b, row]
                gain[a] = value
                spread += value * factors[a, row]
                error -= loadings[a] * factors[a, row]
                running[age + 1, a] = running[age, a] + factors[a, row]
            share = 1.0 / spread
            for a in range(count):
                loadings[a] += gain[a] * error * share
                for b in range(count):
                    inverse[a, b] -= gain[a] * gain[b] * share
            for span in range(len(spans)):
                before = max(age + 1 - spans[span], 0)
                value = running[age + 1, count] - running[before, count]
                for a in range(count):
                    value -= loadings[a] * (running[age + 1, a] - running[before, a])
                out[span, row] = value
