import dask
import numpy as np
import pandas as pd
import pytest

import daskpanel as dp
from tests.samples import as_panel, fund_frame

PANEL = as_panel(fund_frame().assign(**{"Mkt-RF": 2.0, "return": 3.0}))
Y, SIZE = PANEL["y"].to_pandas().T, PANEL["size"].to_pandas().T


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("y - size * 2 / 4 + 1e-1", Y - SIZE / 2 + 0.1),
        ("-y ** 2 - -size", -(Y**2) + SIZE),
        ("2 ** 3 ** 2 * y - size - 1", 512 * Y - SIZE - 1),
        ("y * 2 ** -1", Y / 2),
        ("sqrt(abs(y)) + log1p(exp(size))", np.sqrt(Y.abs()) + np.log1p(np.exp(SIZE))),
        ("lag(log(abs(size)))", np.log(SIZE.abs()).shift()),
        ("lag(y, 3) - lag(y, k=2) + lag(y, 0)", Y.shift(3) - Y.shift(2) + Y),
        ("diff(y) + diff(size, 2)", Y.diff() + SIZE.diff(2)),
        ("rolling_mean(y, 4)", Y.rolling(4).mean()),
        ("rolling_mean(y, 1) + rolling_mean(size, 7)", Y + SIZE.rolling(7).mean()),
        ("winsorize(y, 0.05)", Y.clip(*np.nanquantile(Y, [0.05, 0.95]))),
        ("winsorize(lag(winsorize(y, 0)), p=.1)", Y.shift().clip(*np.nanquantile(Y.shift(), [0.1, 0.9]))),
        ("`Mkt-RF` * return + Y", Y + 6),
        ("Mkt-RF", Y * 0 + 2),
        ("y ** 0", Y * 0 + 1),
    ],
)
@pytest.mark.parametrize("block_size", ["2kB", "1MB"])
def test_terms_equal_pandas(term, expected, block_size):
    with dask.config.set({"daskpanel.block-size": block_size}):
        np.testing.assert_allclose(dp.evaluate(PANEL, term), expected.T, rtol=1e-12, atol=1e-13)


def one_fund(times, values):
    return dp.from_frame(pd.DataFrame({"id": 1, "t": times, "v": values}), unit="id", time="t")


def test_a_lag_never_jumps_a_gap():
    lagged = dp.evaluate(one_fund(["2020-01-31", "2020-02-29", "2020-04-30"], [1, 2, 4]), "lag(v)")
    np.testing.assert_array_equal(lagged[0, [0, 1, 3]], [np.nan, 1, np.nan])


def test_a_rolling_mean_forgets_a_huge_value():
    means = dp.evaluate(one_fund(range(7), [1e20, 1, 2, 3, 4, 5, 6]), "rolling_mean(v, 3)")
    assert means.values[0, 3:].tolist() == [2, 3, 4, 5]


@pytest.mark.parametrize(
    "term", ["exp(log(v))", "1 / (1 / v)", "winsorize(log(v), 0.1)", "1 / rolling_mean(log(v), 1)"]
)
def test_what_is_not_finite_does_not_turn_back_into_a_number(term):
    assert np.isnan(dp.evaluate(one_fund(range(3), [0, 2, 3]), term).values[0]).tolist() == [
        True,
        False,
        False,
    ]


def test_variables_over_one_dimension():
    panel = PANEL.assign(rate=("time", np.arange(30.0)), fee=("unit", np.arange(45.0)))
    with dask.config.set({"daskpanel.block-size": "200B"}):
        found = dp.evaluate(panel, "winsorize(lag(rate), 0.1) + lag(fee)")
    np.testing.assert_allclose(found, np.arange(45)[:, None] + np.r_[np.nan, np.arange(29).clip(2.8, 25.2)])


def test_terms_are_lazy_and_read_only_what_they_name():
    def refuse(*_, **__):
        raise AssertionError("computed")

    panel = PANEL.chunk(unit=9)
    panel["flow"] = panel["flow"].copy(data=panel["flow"].data.map_blocks(refuse, meta=np.empty((0, 0))))
    with dask.config.set(scheduler=refuse):
        values = dp.evaluate(panel, "lag(y)")
    np.testing.assert_array_equal(values, Y.shift().T)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("__import__('os').getcwd()", "no function '__import__'"),
        ("y.real", "'.' stands where an operator"),
        ("y ^ 2", r"\*\*"),
        ("log(y", r"ends where '\)'"),
        ("", "term must not be empty"),
        (" ", "ends where"),
        ("log(y, 2)", "too many arguments"),
        ("lag(y, -1)", "whole number"),
        ("lag(y, 1.5)", "whole number"),
        ("rolling_mean(y)", "whole number"),
        ("winsorize(y, 5)", "below 0.5"),
        ("(" * 100 + "y" + ")" * 100, "nests"),
        ("y" + "+y" * 5000, "more than"),
        ("tna", "no variable named 'tna'"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_terms(term, message):
    with pytest.raises(dp.PanelError, match=message):
        dp.evaluate(PANEL, term)


@pytest.mark.filterwarnings("ignore:Units share shocks")
def test_a_sum_of_regressors_warns_unless_it_is_in_parentheses():
    panel = as_panel(fund_frame(missing=0))
    for call in (dp.ols, dp.unit_ols, dp.one_step):
        with pytest.warns(dp.PanelWarning, match="one regressor, a sum"):
            call(panel, "y", "log(abs(size)) + flow")
    with pytest.warns(dp.PanelWarning, match="in factors"):
        dp.one_step(panel, "y", "size", factors="f1+`f2`")
    for term in ("(size + flow)", "1e+3 + size * 2e+1", "abs(size + flow) + 1"):
        assert len(dp.ols(panel, "y + f1", term).tidy()) == 2
    with pytest.raises(dp.PanelError, match="as a list"):
        dp.ols(panel, "y", "size,flow")


def test_selecting_every_january_warns_that_lags_become_years():
    panel = dp.simulate.fund_panel(funds=3, months=60)
    january = panel.sel(time=panel["time"].dt.month == 1)
    with pytest.warns(dp.PanelWarning, match="was monthly, but its dates are now yearly"):
        dp.evaluate(january, "lag(ret)")
    january["time"].attrs["freq"] = "yearly"
    np.testing.assert_array_equal(dp.evaluate(january, "lag(ret)")[:, 1:], january["ret"][:, :-1])
