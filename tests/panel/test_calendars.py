"""Frequencies, trading days and spellings: whatever decides what a lag means."""

import numpy as np
import pandas as pd
import pytest

import daskpanel as dp
from daskpanel.panel import _spellings

WEEKDAYS = pd.bdate_range("2021-01-04", periods=60)


def rows(*histories):
    parts = (
        pd.DataFrame({"id": i, "t": times, "v": np.arange(len(times))}) for i, times in enumerate(histories)
    )
    return pd.concat(parts, ignore_index=True)


def panel(*histories, **options):
    return dp.from_frame(rows(*histories), unit="id", time="t", **options)


def every(months, first, count=8):
    return pd.date_range(first, periods=count, freq=f"{months}ME")


def span(found):
    return [str(time)[:10] for time in found["time"].values[[0, -1]]]


@pytest.mark.parametrize(("months", "freq"), [(3, "quarterly"), (12, "yearly")])
def test_fiscal_periods_that_end_in_other_months(months, freq):
    found = panel(*[every(months, "2010-03")] * 9, every(months, "2010-01"), every(months, "2010-02"))
    assert (found["time"].attrs["freq"], found["v"].shape) == (freq, (11, 8))
    assert dp.evaluate(found, "lag(v)").count() == 11 * 7


def test_units_that_report_less_often_than_the_calendar_draw_a_warning():
    histories = [*[every(3, "2010-03", 20)] * 30, every(1, "2010-01", 60)]
    with pytest.warns(dp.PanelWarning, match="97% of the units have a row only every 3 periods"):
        assert (
            panel(*histories, every(3, "2010-01", 4), every(3, "2010-02", 4))["time"].attrs["freq"]
            == "monthly"
        )
    assert panel(*histories, freq="quarterly", duplicates="last")["v"].shape == (31, 20)
    own = rows(every(3, "2010-01"), every(3, "2010-02")).set_axis(["unit", "time", "v"], axis=1)
    with pytest.warns(dp.PanelWarning, match="only every 3 periods"):
        dp.evaluate(own.set_index(["unit", "time"]).to_xarray(), "lag(v)")


@pytest.mark.parametrize("spell", [lambda times: times, lambda times: times.strftime("%Y-%m-%dT%H:%M:%SZ")])
@pytest.mark.parametrize(("rule", "effect"), [("MS", "month before"), ("B", "Mondays are Sundays")])
def test_midnights_stored_as_utc(spell, rule, effect):
    local = pd.date_range("2020-01-01", periods=24, freq=rule, tz="Europe/Berlin")
    with pytest.warns(dp.PanelWarning, match=f"stored as UTC.*{effect}"):
        panel(spell(local.tz_convert("UTC")))
    assert span(panel(local))[0] == "2020-01-01"
    assert panel(WEEKDAYS + pd.Timedelta(hours=21)).sizes["time"] == 60


@pytest.mark.parametrize(
    ("chosen", "message"),
    [
        (WEEKDAYS.day_of_week == 0, "was daily, but its dates are now weekly"),
        (WEEKDAYS.day_of_week % 2 == 0, "only 36 in 60 weekdays"),
        (WEEKDAYS.month != 2, "one lag spans the 31 days from 2021-01-29"),
    ],
)
def test_selecting_days_changes_what_a_lag_spans(chosen, message):
    selected = panel(WEEKDAYS).isel(time=chosen)
    with pytest.warns(dp.PanelWarning, match=message):
        dp.evaluate(selected, "lag(v)")
    assert dp.evaluate(dp.set_calendar(selected, WEEKDAYS), "diff(v)").fillna(1).max() == 1


def test_a_fund_with_other_trading_days():
    histories = [
        *[WEEKDAYS] * 5,
        pd.bdate_range("2021-01-03", periods=60, freq="C", weekmask="Sun Mon Tue Wed Thu"),
    ]
    with pytest.warns(dp.PanelWarning, match="most often a Sunday.*calendar="):
        union = panel(*histories)
    for calendar in ("weekdays", "Mon Tue Wed Thu Fri", WEEKDAYS, panel(WEEKDAYS)):
        for found in (panel(*histories, calendar=calendar), dp.set_calendar(union, calendar)):
            assert dp.evaluate(found, "lag(v)").count("time").values.tolist()[:5] == [59] * 5
    assert panel(*histories, calendar="weekdays").attrs == {"rows_off_calendar": 12}
    for calendar, message in (("often", "list of days"), (["1990-01-02"], "none of the dates")):
        with pytest.raises(dp.PanelError, match=message):
            panel(WEEKDAYS, calendar=calendar)


def test_a_year_may_come_first():
    days = [f"15/01/0{day}" for day in range(1, 6)]
    with pytest.raises(dp.PanelError, match="ambiguous.*date_format='ymd' for 2015-01-01"):
        panel(days)
    assert span(panel(days, date_format="ymd")) == ["2015-01-01", "2015-01-05"]
    assert span(panel(days, date_format="dmy")) == ["2001-01-01", "2005-01-01"]
    for dates in (every(1, "2011-01", 30), every(12, "2011-12"), WEEKDAYS):
        assert panel(dates.strftime("%d/%m/%y")).equals(panel(dates))


@pytest.mark.parametrize("latest", [2021, 2027, 2060])
@pytest.mark.parametrize("date_format", [None, "%m/%d/%y"])
@pytest.mark.parametrize(("first", "last"), [("1926-07", "2020-12"), ("1968-11", "1969-02")])
def test_two_digit_years_stay_in_one_run(monkeypatch, latest, date_format, first, last):
    monkeypatch.setattr(_spellings, "_latest_year", lambda: latest)
    months = pd.period_range(first, last, freq="M").end_time
    found = panel(months.strftime("%m/%d/%y"), date_format=date_format)
    assert (span(found), found["v"].values[0].tolist()) == (
        [f"{first}-01", f"{last}-01"],
        list(range(len(months))),
    )


def test_two_digit_years_that_cannot_be_placed(monkeypatch):
    monkeypatch.setattr(_spellings, "_latest_year", lambda: 2027)
    with pytest.raises(dp.PanelError, match="fill a whole century"):
        panel(every(1, "1926-01", 1200).strftime("%m/%d/%y"))
    with pytest.warns(dp.PanelWarning, match="read as ending in 1930-12"):
        panel(every(1, "2026-01", 60).strftime("%m/%d/%y"))


@pytest.mark.parametrize("pattern", ["%m/%d/%Y", "%d/%m/%Y"])
@pytest.mark.parametrize(("rule", "freq"), [("MS", "monthly"), ("QS", "quarterly")])
def test_the_frequency_settles_first_days(pattern, rule, freq):
    dates = pd.date_range("2001-01", periods=24, freq=rule)
    assert panel(dates.strftime(pattern), freq=freq).equals(panel(dates))
    with pytest.raises(dp.PanelError, match="ambiguous"):
        panel(dates.strftime(pattern), freq=freq, duplicates="mean")
