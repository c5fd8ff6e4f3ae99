"""Columns of dates, against the dates that they were written from."""

import datetime
import re

import numpy as np
import pandas as pd
from hypothesis import example, given
from hypothesis import strategies as st

from daskpanel.panel._dates import chronology, parse_times
from tests.fuzz.budget import examples, outcome, refused

PATTERNS = {
    "ymd": ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y.%m.%d", "%y-%m-%d", "%Y-%m-%dT09:30:00+01:00", "%Y %b %d"],
    "dmy": [
        "%d/%m/%Y",
        "%d.%m.%Y",
        "%d/%m/%y",
        "%d-%b-%Y",
        "%d%b%Y",
        "%d-%b-%y",
        "%d %B %Y",
        "%d%b%Y:00:00:00",
    ],
    "mdy": ["%m/%d/%Y", "%m-%d-%Y", "%m/%d/%y", "%b %d, %Y", "%B %d %Y", "%m/%d/%Y 4:00 PM"],
}
SPELLINGS = [(order, pattern) for order, patterns in PATTERNS.items() for pattern in patterns]
DAYS = st.dates(datetime.date(1935, 1, 1), datetime.date(2015, 12, 31))
RUNS = st.builds(
    lambda first, count, rule: list(pd.date_range(first, periods=count, freq=rule).date),
    DAYS,
    st.integers(1, 10),
    st.sampled_from(["D", "B", "W", "MS", "ME", "QS", "QE", "YS", "YE"]),
)


@examples(150)
@given(
    RUNS | st.lists(DAYS, min_size=1, max_size=6, unique=True), st.sampled_from(SPELLINGS), st.integers(0, 2)
)
@example([datetime.date(year, 1, 1) for year in (2000, 2007, 1940)], ("ymd", "%y-%m-%d"), 0)
@example([datetime.date(year, 1, 1) for year in (2000, 1950)], ("ymd", "%y-%m-%d"), 1)
def test_written_dates_come_back_or_are_refused(dates, spelling, help_given):
    order, pattern = spelling
    labels = pd.Index([date.strftime(pattern) for date in dates])
    found, _ = outcome(parse_times, labels, "t", None, (None, order, pattern)[help_given])
    assert not (help_given and refused(found))
    assert refused(found) or found.values.tolist() == dates


@examples(100)
@given(
    DAYS,
    st.integers(1, 30),
    st.sampled_from(["%Y-%m", "%Y%m", "%Ym%m", "%b %Y", "%b-%y", "%m/%Y", "%YQ%q", "Q%q %Y", "%Y%q"]),
)
def test_written_periods_come_back_or_are_refused(first, count, pattern):
    quarters = "%q" in pattern
    periods = pd.period_range(first, periods=count, freq="Q" if quarters else "M")
    found, _ = outcome(parse_times, periods.strftime(pattern), "t", "quarterly" if quarters else "monthly")
    assert found.values.tolist() == list(periods.start_time.date)


PARTS = st.sampled_from(
    re.split("[|]", "-|/|.|:|,| |T|Z|q|m|jan|sept|+|%d|%m|%y|%Y|%z|%|0|1|12|13|31|99|2020|9999|²|٣|e|pm")
)
TEXTS = st.lists(PARTS, max_size=7).map("".join) | st.integers().map(str) | st.floats().map(repr)
FORMATS = (
    st.sampled_from([None, None, None, "dmy", "ymd", "excel", "sas", "stata-month", "stata-quarter"]) | TEXTS
)


@examples(150)
@given(
    st.lists(TEXTS, min_size=1, max_size=3),
    st.sampled_from([None, "yearly", "quarterly", "daily", "integer"]),
    FORMATS,
)
def test_any_text_gives_periods_or_a_refusal(texts, freq, date_format):
    found, _ = outcome(parse_times, pd.Index(texts), "t", freq, date_format)
    if not refused(found):
        assert len(chronology(pd.Index(texts), found)) == len(texts)
        if found.freq == "integer":
            assert found.values.tolist() == [int(text.partition(".")[0]) for text in texts]
        else:
            assert (found.values.astype("datetime64[ns]").astype("datetime64[D]") == found.values).all()
            assert not np.isnat(found.values).any()
