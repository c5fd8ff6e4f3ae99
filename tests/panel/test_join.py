import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskpanel as dp


def funds(ret=1.0):
    frame = pd.DataFrame(
        {"id": list("aaabbb"), "t": ["2021-01-29", "2021-02-26", "2021-03-31"] * 2, "ret": ret}
    )
    return dp.from_frame(frame, unit="id", time="t")


def factors(dates):
    return pd.DataFrame({"mktrf": np.arange(1.0, 1 + len(dates))}, index=dates)


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("2020-12-01", periods=5, freq="MS"),
        pd.date_range("2020-12-31", periods=5, freq="ME"),
        pd.period_range("2020-12", periods=5, freq="M"),
        [202012, 202101, 202102, 202103, 202104],
    ],
)
def test_series_join_on_the_month(dates):
    table = factors(dates)
    for other in (
        table,
        table["mktrf"],
        xr.DataArray(table["mktrf"].to_numpy(), {"time": dates}, name="mktrf"),
    ):
        joined = dp.join(funds(), other)
        assert (joined["mktrf"].dims, joined["mktrf"].values.tolist()) == (("time",), [2, 3, 4])
        assert joined.attrs["join"] == {"periods_without_match": 0, "other_periods_unused": 2}
        assert joined["time"].attrs["freq"] == "monthly"


def test_what_did_not_match_is_reported():
    with pytest.warns(dp.PanelWarning, match=r"1 period of the panel \(2021-02\)"):
        joined = dp.join(funds(), factors(pd.to_datetime(["2020-12-31", "2021-01-31", "2021-03-31"])))
    np.testing.assert_array_equal(joined["mktrf"], [2, np.nan, 3])

    other = funds(ret=range(6)).rename(ret="fee").assign_coords(unit=["b", "c"]).chunk()
    with pytest.warns(dp.PanelWarning, match=r"1 unit of the panel \(a\).*1 unit of the other side \(c\)"):
        joined = dp.join(funds(), other)
    assert joined["fee"].chunks
    np.testing.assert_array_equal(joined["fee"], [[np.nan] * 3, [0, 1, 2]])


def test_decimal_returns_beside_percent_factors_warn():
    with pytest.warns(dp.PanelWarning, match="percent"):
        joined = dp.join(funds(ret=0.01), factors(pd.period_range("2021-01", periods=3, freq="M")))
    assert (joined["ret"] == 0.01).all()
    assert joined["mktrf"].values.tolist() == [1, 2, 3]


@pytest.mark.parametrize(("name", "factor"), [("exret", "mktrf"), ("RETX", "liq_traded")])
def test_other_names_and_either_order_warn_of_percent(name, factor):
    returns = funds(ret=0.01).rename(ret=name)
    series = xr.Dataset({factor: ("time", [1.0, 2, 3])}, {"time": returns["time"]})
    with pytest.warns(dp.PanelWarning, match="percent"):
        dp.join(returns, series)
    with pytest.warns(dp.PanelWarning, match="percent"):
        dp.join(series.assign_coords(unit=returns["unit"]), returns)


def test_years_match_yearly_dates():
    panel = dp.from_frame(pd.DataFrame({"id": 1, "t": [2019, 2020], "v": 1}), unit="id", time="t")
    assert dp.join(panel, factors(pd.date_range("2018", periods=3, freq="YE")))["mktrf"].values.tolist() == [
        2,
        3,
    ]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (factors(pd.bdate_range("2021-01-01", "2021-03-31")), "monthly but the other side is daily"),
        (factors(pd.period_range("2020Q1", periods=6, freq="Q")), "other side is quarterly"),
        (factors(pd.period_range("1990-01", periods=6, freq="M")), "no period matches"),
        (factors(range(3)), "dates as its index"),
        (funds(), "both sides have 'ret'"),
        (xr.Dataset({"fee": ("unit", [1, 2])}, {"unit": [1, 2]}), "no unit matches"),
    ],
)
def test_refusals(other, message):
    with pytest.raises(dp.PanelError, match=message):
        dp.join(funds(), other)


def test_a_series_by_unit_joins_by_unit_or_is_refused_if_it_could_be_periods():
    assert dp.join(funds(), pd.Series({"b": 2.0, "a": 1.0}, name="fee"))["fee"].values.tolist() == [1, 2]
    panel = dp.from_frame(pd.DataFrame({"id": [1, 2], "t": [1, 2], "v": 1}), unit="id", time="t")
    fees = pd.Series({1: 0.5, 2: 0.7}, name="fee").rename_axis("id")
    with pytest.raises(dp.PanelError, match="units or periods"):
        dp.join(panel, fees)
    assert dp.join(panel, fees.rename_axis("unit"))["fee"].dims == ("unit",)
