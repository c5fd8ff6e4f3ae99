import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskpanel as dp
from daskpanel import funds

NAN = np.nan


def panel_of(times, **variables):
    arrays = {
        name: (("unit", "time"), np.array(values, float, ndmin=2)) for name, values in variables.items()
    }
    return xr.Dataset(arrays, {"time": pd.to_datetime(times)})


def test_no_return_spans_a_gap_or_a_bad_price():
    months = pd.date_range("2020-01", periods=7, freq="MS")
    panel = panel_of(months, nav=[10, 11, NAN, 12, 0, 10, 9], paid=[NAN] * 6 + [1.5])
    returns = funds.returns_from_navs(panel, distribution="paid")["ret"]
    np.testing.assert_allclose(returns[0], [NAN, 10, NAN, NAN, NAN, NAN, 5])
    assert returns.attrs == {"not_positive": 1, "after_a_gap": 2, "units": "percent"}


def test_one_funds_weekend_is_no_gap_on_trading_days():
    days = ["2020-01-02", "2020-01-03", "2020-01-04", "2020-01-06"]
    panel = panel_of(days, nav=[[10, 10, NAN, 11], [10, 10, 10.5, 12]])
    with pytest.warns(dp.PanelWarning, match="give the trading days"):
        funds.returns_from_navs(panel)
    returns = funds.returns_from_navs(panel, dates=pd.bdate_range("2019-12", "2020-02"))["ret"]
    np.testing.assert_allclose(returns[:, 1:], [[0, 10], [0, 20]])


def test_dates_are_read_as_a_whole_column():
    days = pd.bdate_range("2020-01-02", "2020-03-31")
    panel = panel_of(days, nav=np.arange(100, 100 + len(days)))
    expected = funds.returns_from_navs(panel)
    for dates in (
        list(days.strftime("%d/%m/%Y")),
        days.date,
        days.tz_localize("UTC"),
        days.to_series(),
        xr.DataArray(days.values),
        panel["nav"],
    ):
        xr.testing.assert_equal(funds.returns_from_navs(panel, dates=dates), expected)
    with pytest.raises(dp.PanelError, match="'x'"):
        funds.returns_from_navs(panel, dates=["2020-01-02", "x"])


def test_wild_returns_warn_or_are_blanked():
    panel = panel_of(pd.bdate_range("2020-01-06", periods=4), nav=[10, 1000, 10, 10.1])
    with pytest.warns(dp.PanelWarning, match="2 returns below"):
        funds.returns_from_navs(panel)
    returns = funds.returns_from_navs(panel, limit=25)["ret"]
    assert (int(returns.count()), returns.attrs["beyond_limit"]) == (1, 2)


@pytest.mark.parametrize("lazy", [False, True])
def test_daily_returns_compound_to_month_end_ratios(lazy):
    days = pd.bdate_range("2020-01-15", "2020-06-12")
    nav = np.exp(np.random.default_rng(0).normal(0, 0.01, (3, len(days))).cumsum(axis=1))
    nav[1, 40] = NAN
    panel = panel_of(days, nav=nav).assign(style=("unit", ["a", "b", "c"]))
    daily = funds.returns_from_navs(panel.chunk(unit=2) if lazy else panel)
    with pytest.warns(dp.PanelWarning, match="1 of 12 periods inside funds' lives lack a day"):
        monthly = funds.compound(daily, last="nav")
    ends = pd.DataFrame(nav.T, days).resample("MS").last()
    expected = 100 * ends.pct_change().to_numpy().T
    expected[:, -1] = expected[1, 2] = NAN
    np.testing.assert_allclose(monthly["ret"], expected, rtol=1e-10)
    np.testing.assert_array_equal(monthly["nav"][:, :-1], ends.T.to_numpy()[:, :-1])
    assert monthly["nav"][:, -1].isnull().all()
    assert (monthly["time"].attrs["freq"], bool(monthly["ret"].chunks), "style" in monthly) == (
        "monthly",
        lazy,
        True,
    )
    assert funds.compound(daily, min_periods=5)["ret"].notnull().all()


def test_quarters_need_all_their_months_and_known_units():
    panel = panel_of(pd.date_range("2020-02", periods=6, freq="MS"), ret=[0.1] * 6)
    np.testing.assert_allclose(
        funds.compound(panel, freq="quarterly", percent=False)["ret"][0], [NAN, 0.331, NAN]
    )
    with pytest.raises(dp.PanelError, match="percent=True"):
        funds.compound(panel, freq="quarterly")
    with pytest.raises(dp.PanelError, match="do not add up"):
        funds.compound(panel, freq="weekly", percent=False)


def test_cash_on_a_dropped_date_counts_and_a_long_hole_is_a_gap():
    days = ["2020-01-02", "2020-01-03", "2020-01-06", "2020-01-17", "2020-03-20"]
    panel = panel_of(days, nav=[100, 95, 96, 96, 120], paid=[NAN, 5, NAN, NAN, NAN])
    with pytest.warns(dp.PanelWarning, match="spans the 63 days"):
        returns = funds.returns_from_navs(panel, dates=days[:1] + days[2:], distribution="paid")["ret"]
    np.testing.assert_allclose(returns[0], [NAN, 1, 0, NAN], atol=1e-12)


def test_a_month_that_the_calendar_mostly_lacks_is_incomplete():
    days = pd.bdate_range("2021-01-01", "2021-06-30")
    holidays, hole = (days[(days < "2021-02-04") | (days > end)] for end in ("2021-02-12", "2021-02-19"))
    assert funds.compound(panel_of(holidays, ret=np.ones(len(holidays))), percent=True)["ret"].notnull().all()
    panel = panel_of(hole, ret=np.ones(len(hole)))
    for freq, missing in (("monthly", [False, True] + [False] * 4), ("quarterly", [True, False])):
        with pytest.warns(dp.PanelWarning) as said:
            assert (
                np.isnan(funds.compound(panel, freq=freq, percent=True)["ret"][0]).values.tolist() == missing
            )
        assert "9 weekdays in 1 month (2021-02)" in str(said[0].message)
    assert funds.compound(panel, percent=True, min_periods=8)["ret"].notnull().all()
