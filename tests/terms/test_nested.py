"""Terms nested at random, each built beside its value in plain pandas."""

import dask
import numpy as np
import pandas as pd
import pytest

import daskpanel as dp
from tests.terms import test_against_pandas as plain
from tests.terms.test_against_pandas import ALIVE, FAMILY, PANEL, STYLE, TIME, UNIT, D, flag, shift, within

GROUPS = {
    "time": [TIME],
    "unit": [UNIT],
    "style^time": [STYLE, TIME],
    "lag(family)": [shift(FAMILY)],
    "house^year(time)": [D["house"], TIME.dt.year],
}


def whole(random, depth):
    """A term of whole numbers, whose ties no rounding can break, and its values."""
    if not depth:
        leaves = {"w": D["w"], "family": FAMILY, "(style == 'value')": flag(STYLE == "value", STYLE)}
        return list(leaves.items())[random.integers(len(leaves))]
    (a, x), (b, y) = whole(random, depth - 1), whole(random, random.integers(depth))
    k, (by, keys) = int(random.integers(1, 4)), list(GROUPS.items())[random.integers(len(GROUPS))]
    forms = {
        f"lag({a}, {k})": lambda: shift(x, k),
        f"lead({a}, {k})": lambda: shift(x, -k),
        f"diff({a}, {k})": lambda: x - shift(x, k),
        f"carry({a}, {k})": lambda: x.groupby(UNIT).ffill(limit=k),
        f"rolling_sum({a}, {k})": lambda: plain.rolling(x, k, "sum"),
        f"({a} + {b})": lambda: x + y,
        f"max({a}, {b})": lambda: np.maximum(x, y),
        f"({a} < {b})": lambda: flag(x < y, x, y),
        f"({a} or not {b})": lambda: flag((x != 0) | (y == 0), x, y),
        f"isna({a})": lambda: x.isna().astype(float).where(ALIVE),
        f"if_else({a} > 1, {b}, 2)": lambda: y.where(x > 1, 2).where(x.notna()),
        f"ntile({a}, {k + 1}, by={by})": lambda: plain.ntile(x, k + 1, keys),
        f"(rank({a}, by={by}) > 0.5)": lambda: flag(x.groupby(keys).rank(pct=True) > 0.5, x, *keys),
        f"({a} - 2 * median({b}, by={by}))": lambda: x - 2 * summary(y, by, "median"),
        f"({a} - sum({b}, by={by}))": lambda: x - summary(y, by, "sum", min_count=1),
        f"({a} + count({b}, by={by}))": lambda: x + summary(y, by, "count"),
    }
    term, values = list(forms.items())[random.integers(len(forms))]
    return term, values()


def summary(values, by, how, **options):
    """Groups of units and periods alone would otherwise reach beyond the rows."""
    found = within(values, GROUPS[by], how, **options)
    return found.where(ALIVE) if by == "house^year(time)" else found


@pytest.mark.filterwarnings("ignore:.* is missing in .* groups have fewer than")
@pytest.mark.parametrize("seed", range(30))
def test_a_random_term_equals_pandas(seed):
    random = np.random.default_rng(seed)
    term, expected = whole(random, 3)
    with dask.config.set({"daskpanel.block-size": random.choice(["10MB", "12kB"]).item()}):
        found = pd.Series(dp.evaluate(PANEL, term).to_numpy().ravel())
    np.testing.assert_array_equal(found, expected, err_msg=term)
