import datetime

import dask
import dask.dataframe
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskpanel as dp
from tests.samples import as_panel, fund_frame


def series(times, **options):
    return dp.from_frame(
        pd.DataFrame({"id": "a", "t": times, "v": range(len(times))}), unit="id", time="t", **options
    )


def test_values_land_on_their_unit_and_period():
    frame = fund_frame()
    found = as_panel(frame.sample(frac=1, random_state=0)).to_dataframe().dropna(how="all")
    pd.testing.assert_frame_equal(found, frame.set_index(["fund", "t"]).rename_axis(["unit", "time"]))


@pytest.mark.parametrize(
    ("times", "freq", "first", "count"),
    [
        (["2020-01-31", "2020-02-28", "2020-04-30"], "monthly", "2020-01-01", 4),
        (["2020-03-31", "2020-06-30", "2020-12-31"], "quarterly", "2020-01-01", 4),
        (["2018-12-31", "2019-12-31", "2021-12-31"], "yearly", "2018-01-01", 4),
        (["2020-01-03", "2020-01-09", "2020-01-24"], "weekly", "2019-12-30", 4),
        (["2020-01-30", "2020-01-31", "2020-02-03", "2020-02-04"], "daily", "2020-01-30", 4),
        ([199011, 199012, 199102], "monthly", "1990-11-01", 4),
        ([19901130.0, 19901231.0, 19910228.0], "monthly", "1990-11-01", 4),
        ([19903, 19904, 19912], "quarterly", "1990-07-01", 4),
        (["1990Q4", "1991q1", "1991-Q3"], "quarterly", "1990-10-01", 4),
        (["1990m11", "1990M12", "1991m2"], "monthly", "1990-11-01", 4),
        (["30-Nov-1990", "31DEC1990", "February 28, 1991"], "monthly", "1990-11-01", 4),
        (["Nov-63", "Dec-63", "Feb-64"], "monthly", "1963-11-01", 4),
        (["30/11/1990", "31/12/1990", "01/02/1991"], "monthly", "1990-11-01", 4),
        (["11/30/1990 00:00", "12/31/1990 4:00 PM", "2/1/1991"], "monthly", "1990-11-01", 4),
        (pd.PeriodIndex(["2020-03", "2020-06"], freq="M"), "monthly", "2020-03-01", 4),
        (pd.to_datetime(["2020-01-01", "2020-02-01"]).tz_localize("Asia/Tokyo"), "monthly", "2020-01-01", 2),
        ([datetime.date(2020, 1, 31), datetime.date(2020, 2, 29)], "monthly", "2020-01-01", 2),
        (
            pd.Categorical(["2020-01", "2020-02"], categories=["2020-02", "2020-01", "junk"]),
            "monthly",
            "2020-01-01",
            2,
        ),
        ([3, 4, 7], "integer", 3, 5),
        ([1990, 1991, 1993], "integer", 1990, 4),
    ],
)
def test_calendars(times, freq, first, count):
    time = series(times)["time"]
    assert (time.attrs["freq"], len(time)) == (freq, count)
    assert time.values[0] == (first if freq == "integer" else np.datetime64(first))


def test_funds_that_report_on_different_days_are_monthly():
    times = [f"2020-{month:02}-{day}" for day in ("01", "15", "28") for month in range(1, 7)]
    panel = dp.from_frame(
        pd.DataFrame({"id": np.repeat([1, 2, 3], 6), "t": times, "v": 1}), unit="id", time="t"
    )
    assert panel["v"].shape == (3, 6)


@pytest.mark.parametrize(
    ("times", "message", "option", "first"),
    [
        (["01/02/2020", "01/03/2020"], "ambiguous", {"date_format": "dmy"}, "2020-02-01"),
        (["01/02/2020", "01/03/2020"], "ambiguous", {"date_format": "%m/%d/%Y"}, "2020-01-02"),
        ([43861, 43890, 43921], "excel", {"date_format": "excel"}, "2020-01-01"),
        ([21945, 21974, 22005], "stata", {"date_format": "stata"}, "2020-01-01"),
        ([202003, 202004, 202101], "months or quarters", {"freq": "quarterly"}, "2020-07-01"),
    ],
)
def test_ambiguous_times_are_refused_until_an_option_settles_them(times, message, option, first):
    with pytest.raises(dp.PanelError, match=message):
        series(times)
    assert series(times, **option)["time"].values[0] == np.datetime64(first)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["2020-01-31", "2020-02-30"], "'2020-02-30'.*not dates"),
        (["31/01/2020", "02/28/2020"], "one order"),
        ([1990.0, 1990.25], "not dates"),
        ([199012, 199013], "199013"),
        (["2020-01-31", None], "missing in 1 row"),
        ([1, 2, 10**12], "more than 1,000,000 periods"),
        ([], "no rows"),
    ],
)
def test_bad_times(times, message):
    with pytest.raises(dp.PanelError, match=message):
        series(times)


def test_a_mistaken_time_column_draws_a_warning_and_takes_no_memory():
    frame = pd.DataFrame({"id": np.arange(50_000), "t": np.arange(50_000), "v": 1.0})
    with pytest.warns(dp.PanelWarning, match="50,000 units x 50,000"):
        assert dp.from_frame(frame, unit="id", time="t")["v"].chunks


REPEATED = pd.DataFrame(
    {
        "id": list("aaaab"),
        "t": ["2020-01-31", "2020-01-02", "2020-01-31", "2020-02-28", "2020-01-31"],
        "v": [1, 2, 6, 4, 5],
    }
)


def test_repeated_rows_are_shown():
    with pytest.raises(dp.PanelError, match=r"'a' in 2020-01 \(3 rows\).*duplicates="):
        dp.from_frame(REPEATED, unit="id", time="t", freq="monthly")


@pytest.mark.parametrize(
    ("rule", "value"), [("first", 2), ("last", 6), ("mean", 3), ("sum", 9), ("drop", np.nan)]
)
def test_repeated_rows_combine_by_the_rule(rule, value):
    panel = dp.from_frame(REPEATED, unit="id", time="t", freq="M", duplicates=rule)
    np.testing.assert_array_equal(panel["v"], [[value, 4], [5, np.nan]])
    assert panel.attrs["repeated_cells"] == 1


@pytest.mark.parametrize(
    "ids",
    [["007", "07", "7"], [-5, 0, 2**63 - 1], [1, 2**63, 2**64 - 1], [1, 10**30, 10**30 + 1], [1.5, 2.0, 3.0]],
)
def test_ids_come_back_unchanged_also_from_a_store(ids, tmp_path):
    panel = dp.from_frame(pd.DataFrame({"id": ids[::-1], "t": 1, "v": [3, 2, 1]}), unit="id", time="t")
    dp.save(panel, tmp_path / "p.zarr")
    for each in (panel, dp.load(tmp_path / "p.zarr")):
        assert each["unit"].values.tolist() == ids
        assert each["v"].values[:, 0].tolist() == [1, 2, 3]


def test_column_types():
    frame = pd.DataFrame(
        {
            "id": [1, 1],
            "t": [1, 2],
            "count": pd.array([4, None], "Int64"),
            "flag": [True, False],
            "style": pd.Categorical(["value", None]),
            "lei": [2**60, 2**60 + 1],
            "born": pd.to_datetime(["1999-05-04", None]),
            "empty": None,
        }
    )
    row = dp.from_frame(frame.set_index(["id", "t"]), unit="id", time="t").isel(unit=0)
    np.testing.assert_array_equal(
        [row["count"], row["flag"], row["empty"]], [[4, np.nan], [1, 0], [np.nan] * 2]
    )
    assert row["lei"].values.tolist() == [str(2**60), str(2**60 + 1)]
    assert (row["style"].values[0], row["born"].values[0]) == ("value", np.datetime64("1999-05-04"))
    assert row[["style", "born"]].isel(time=1).isnull().to_array().all()


def test_mixed_ids_and_clashing_names():
    with pytest.raises(dp.PanelError, match="all text or all numbers"):
        dp.from_frame(pd.DataFrame({"id": [1, "a"], "t": 1}), unit="id", time="t")
    with pytest.warns(dp.PanelWarning, match="kept as 'unit_'"):
        assert "unit_" in dp.from_frame(pd.DataFrame({"id": [1], "t": 1, "unit": "EUR"}), unit="id", time="t")


@pytest.mark.parametrize("memory", ["3kB", "1GB"])
@pytest.mark.parametrize("duplicates", ["first", "last", "mean"])
def test_a_dask_frame_gives_the_same_panel_in_or_out_of_core(memory, duplicates):
    frame = (
        pd.concat([fund_frame(), fund_frame(seed=1)[:200]])
        .sample(frac=1, random_state=0)
        .reset_index(drop=True)
    )
    frame["style"] = np.where(frame.index < 500, None, "s" + (frame["t"] % 3).astype(str))
    with dask.config.set({"daskpanel.read-memory": memory, "daskpanel.chunk-size": "1kB"}):
        found = dp.from_frame(
            dask.dataframe.from_pandas(frame, 5), unit="fund", time="t", duplicates=duplicates
        )
    assert bool(found.chunks) == (memory == "3kB")
    xr.testing.assert_identical(found, dp.from_frame(frame, unit="fund", time="t", duplicates=duplicates))


def test_a_users_dataset_gets_a_whole_calendar_and_is_checked():
    times = pd.to_datetime(["2020-04-30", "2020-01-31", "2020-02-29"])
    own = xr.Dataset({"v": (("time", "unit"), [[4.0], [1], [2]])}, {"time": times, "unit": ["a"]})
    np.testing.assert_array_equal(dp.evaluate(own, "lag(v)"), [[np.nan, 1, 2, np.nan]])
    with pytest.raises(dp.PanelError, match="repeats periods: 2020-04"):
        dp.evaluate(own.isel(time=[0, 0, 1, 2]), "v")
    with pytest.raises(dp.PanelError, match="repeats units"):
        dp.evaluate(own.isel(unit=[0, 0]), "v")
    with pytest.raises(dp.PanelError, match="no 'unit' dimension"):
        dp.evaluate(own.rename(unit="fund"), "v")


def test_a_resampled_panel_takes_its_new_frequency():
    quarterly = series(pd.date_range("2020-01-01", periods=9, freq="MS")).resample(time="QS").sum()
    with pytest.warns(dp.PanelWarning, match="now quarterly"):
        np.testing.assert_array_equal(dp.evaluate(quarterly, "lag(v)"), [[np.nan, 3, 12]])


@pytest.mark.parametrize(("rule", "freq"), [("BME", "monthly"), ("W-FRI", "weekly")])
def test_a_resampled_daily_panel_is_no_longer_daily(rule, freq):
    resampled = series(pd.bdate_range("2020-01-01", "2020-06-30")).resample(time=rule).sum()
    with pytest.warns(dp.PanelWarning, match=f"was daily, but its dates are now {freq}"):
        assert dp.evaluate(resampled, "v")["time"].attrs["freq"] == freq


def test_a_daily_calendar_that_was_asked_for_is_kept():
    panel = series(["2020-01-31", "2020-02-28", "2020-04-30"], freq="daily")
    np.testing.assert_array_equal(dp.evaluate(panel, "lag(v)"), [[np.nan, 0, 1]])


def test_fiscal_periods_belong_where_they_end():
    assert series(pd.period_range("2015", periods=3, freq="Y-JUN"))["time"].dt.year.values.tolist() == [
        2015,
        2016,
        2017,
    ]


def test_one_stray_date_does_not_change_the_calendar_unnoticed():
    months = pd.date_range("2000-01-31", periods=48, freq="ME").to_list()
    months[5] = pd.Timestamp("2000-06-10")
    assert series(months).sizes["time"] == 48
    for times in (
        [*pd.date_range("2000-03-31", periods=20, freq="QE"), pd.Timestamp("2002-11-30")],
        [1011, 1012, 1101, 1201, 1301],
    ):
        with pytest.warns(dp.PanelWarning, match="periods have rows"):
            series(times)


def test_year_first_spellings():
    assert series(["15-Jan-31", "15-Feb-28"], date_format="ymd")["time"].values[0] == np.datetime64(
        "2015-01-01"
    )
    with pytest.raises(dp.PanelError, match="months or quarters"):
        series(["2000-3", "2000-4", "2001-1"])
    assert series(["2000-3", "2000-4", "2001-1"], freq="quarterly").sizes["time"] == 3


@pytest.mark.parametrize("convert", [list, pd.to_datetime])
def test_last_means_last_in_the_day(convert):
    times = convert(["2000-01-03 16:00", "2000-01-03 09:00"])
    assert series(times, freq="daily", duplicates="last")["v"].item() == 0
