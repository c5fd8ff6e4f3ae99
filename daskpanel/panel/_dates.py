"""The distinct values of a time column, as dates or integers. A spelling is decided on all of them."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskpanel._errors import PanelError, listing, warn
from daskpanel.panel._calendar import Calendar, frequency, period_labels, period_numbers
from daskpanel.panel._clock import clock_times, warn_if_shifted
from daskpanel.panel._spellings import (
    FIRST_YEAR,
    LAST_YEAR,
    ORDERS,
    in_their_centuries,
    parse_spelt,
    readings,
    refuse_unread,
)

_SERIAL_ORIGINS = {"excel": "1899-12-30", "stata": "1960-01-01", "sas": "1960-01-01"}
_STATA_PERIODS = {"stata-month": ("monthly", 1), "stata-quarter": ("quarterly", 3)}
_INTEGER = re.compile(r"[+-]?\d{1,18}(?:\.0*)?")


@dataclass(frozen=True)
class Stamps:
    """`values` are datetime64[D] or int64. `freq` is None where only the dates' spacing can tell."""

    values: NDArray[Any]
    freq: str | None


def parse_times(
    labels: pd.Index,
    column: str,
    freq: str | None = None,
    date_format: str | None = None,
    distinct: bool = False,
) -> Stamps:
    """Read time labels of any type. `freq` and `date_format` are the user's options.

    `distinct` says that a unit has no two rows in one period.
    """
    freq = None if freq is None else frequency(freq)
    if labels.dtype == object:
        labels = labels.infer_objects()
    if (
        freq == "integer" and date_format is None and labels.dtype == np.int64
    ):  # as in every use of such a panel
        return Stamps(labels.to_numpy(), freq)
    if isinstance(labels, pd.PeriodIndex):
        # A fiscal year or a week may start anywhere. Its last day is the one that dates carry.
        stamps = Stamps(_days(labels.end_time, column), _period_frequency(labels))
    elif isinstance(labels, pd.DatetimeIndex):
        stamps = Stamps(_days(labels, column), None)
    else:
        stamps = _parse_texts([str(label).strip() for label in labels], column, freq, date_format, distinct)
    if stamps.freq is None:
        warn_if_shifted(labels, stamps.values, column)
    if freq == "integer" and stamps.freq != "integer":
        raise PanelError(f"column {column!r} holds dates, so freq cannot be 'integer'")
    return Stamps(stamps.values, freq or stamps.freq)


def spells_a_period(text: str) -> bool:
    return bool(_INTEGER.fullmatch(text) or readings(text, None))


def find_period(wanted: object, times: NDArray[Any], freq: str, option: str) -> int:
    """The position among `times` of the period that a user's date or label names; -1 if it is not there."""
    try:
        stamp = parse_times(pd.Index([wanted]), option, freq).values
    except PanelError:
        example = period_labels(times[-1:], freq)[0]
        raise PanelError(f"{option} must name a {freq} period, such as {example!r}, not {wanted!r}") from None
    return int(Calendar(freq, period_numbers(times, freq)).positions(stamp)[0])


def chronology(labels: pd.Index, stamps: Stamps) -> NDArray[np.int64]:
    """Each label's rank in time, with any time of day."""
    tied = len(np.unique(stamps.values)) < len(labels)
    clock = clock_times(labels) if tied else np.zeros(len(labels), np.int64)
    moments = np.column_stack([stamps.values.astype(np.int64), clock])
    return np.unique(moments, axis=0, return_inverse=True)[1].ravel()


def _period_frequency(labels: pd.PeriodIndex) -> str | None:
    code = labels.freqstr.split("-")[0]
    return frequency(code) if code in ("Y", "A", "Q", "M", "W", "D", "B") else None


def _days(dates: pd.DatetimeIndex, column: str) -> NDArray[np.datetime64]:
    outside = (dates.year < FIRST_YEAR) | (dates.year > LAST_YEAR)
    if outside.any():
        raise PanelError(
            f"column {column!r} has dates outside the years {FIRST_YEAR} to {LAST_YEAR}: "
            f"{listing(dates[outside])}"
        )
    return dates.tz_localize(None).to_numpy().astype("datetime64[D]")


def _parse_texts(
    texts: list[str], column: str, freq: str | None, date_format: str | None, distinct: bool
) -> Stamps:
    if date_format in _SERIAL_ORIGINS:
        days = pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(dtype=float)
        refuse_unread(texts, ~(np.abs(days) < 1e6), column, f"are not {date_format} day numbers")
        dates = np.datetime64(_SERIAL_ORIGINS[date_format]) + np.floor(days).astype("timedelta64[D]")
        return Stamps(_days(pd.DatetimeIndex(dates), column), None)
    if date_format in _STATA_PERIODS:
        counts, (spacing, months) = (
            pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(dtype=float),
            _STATA_PERIODS[date_format],
        )
        refuse_unread(
            texts,
            ~(np.abs(counts * months) < 3000) | (counts != counts.round()),
            column,
            f"are not {date_format} numbers",
        )
        return Stamps(_month_starts(np.array(1960), months * counts.astype(np.int64) + 1), spacing)
    if date_format is not None and date_format not in ORDERS:
        if "%" not in date_format:
            choices = ", ".join([*ORDERS, *_SERIAL_ORIGINS, *_STATA_PERIODS])
            raise PanelError(
                f"date_format must be one of {choices}, or a pattern like %d/%m/%Y, not {date_format!r}"
            )
        return Stamps(_by_pattern(texts, column, date_format), None)
    if all(_INTEGER.fullmatch(text) for text in texts):
        return _parse_integers(np.array([int(text.partition(".")[0]) for text in texts]), column, freq)

    numbered = [re.fullmatch(r"(\d{4})[-/:.]([1-4])", text) for text in texts]
    if all(numbered) and (freq == "quarterly" or len({text[:4] for text in texts}) > 1):
        return _parse_integers(np.array([int(f"{text[:4]}0{text[-1]}") for text in texts]), column, freq)
    dates, quarters = parse_spelt(texts, column, date_format, freq if distinct else None)
    return Stamps(dates, "quarterly" if quarters else None)


def _by_pattern(texts: list[str], column: str, pattern: str) -> NDArray[np.datetime64]:
    try:
        parsed = pd.to_datetime(texts, format=pattern, errors="coerce")
    except (ValueError, re.error) as error:
        raise PanelError(f"date_format {pattern!r} cannot read column {column!r}: {error}") from None
    refuse_unread(texts, parsed.isna(), column, f"do not match date_format {pattern!r}")
    days = _days(parsed, column)
    return in_their_centuries(days, column) if "%y" in pattern else days


def _parse_integers(numbers: NDArray[np.int64], column: str, freq: str | None) -> Stamps:
    """Integers are periods, unless they all spell dates: 199012 is followed by 199101, not by 199013."""
    if freq == "integer":
        return Stamps(numbers, "integer")
    low, high = numbers.min(), numbers.max()
    if low >= 1800_01_01 and high <= 2200_12_31:
        texts = [str(number) for number in numbers]
        dates = pd.to_datetime(texts, format="%Y%m%d", errors="coerce")
        refuse_unread(
            texts, dates.isna(), column, "are not YYYYMMDD dates; give freq='integer' if they count periods"
        )
        return Stamps(_days(dates, column), None)
    if low >= 1800_00 and high <= 2200_99:
        months = numbers % 100
        problem = "are not YYYYMM months; give freq='integer' if they count periods"
        refuse_unread([str(number) for number in numbers], (months < 1) | (months > 12), column, problem)
        if (
            months.max() <= 4
            and len(np.unique(numbers // 100)) > 1
            and freq != "monthly"
            and months.min() < months.max()
        ):
            if freq != "quarterly":
                raise PanelError(
                    f"column {column!r} ends only in 01 to 04, which may be months or quarters; "
                    "give freq='monthly' or freq='quarterly'"
                )
            months = 3 * months - 2
        return Stamps(_month_starts(numbers // 100, months), None)
    ends_in_quarter = np.isin(numbers % 10, (1, 2, 3, 4)).all()
    if low >= 1800_1 and high <= 2200_4 and ends_in_quarter and (freq == "quarterly" or high - low > 4):
        return Stamps(_month_starts(numbers // 10, 3 * (numbers % 10) - 2), "quarterly")
    if freq == "yearly" and low >= FIRST_YEAR and high <= LAST_YEAR:
        return Stamps(_month_starts(numbers, np.ones_like(numbers)), "yearly")
    distinct = np.unique(numbers)
    gaps = np.diff(distinct)
    day_numbers = low >= 7_000 and high <= 60_000 and len(distinct) > 2 and (gaps > 1).any()
    if freq is not None or day_numbers or (len(distinct) > 5 and gaps.min() >= 28):
        raise PanelError(
            f"column {column!r} holds integers ({listing(distinct)}) that are not calendar dates; give "
            "date_format='excel' or 'stata' if they count days, 'stata-month' or 'stata-quarter' "
            "for those periods, or freq='integer' if they count periods"
        )
    if low >= 7_000 and high <= 60_000 and (gaps >= 7).any():
        warn(
            f"the two values of {column!r}, {low} and {high}, were taken as integer periods; if they count days, "
            "give date_format='excel', 'sas' or 'stata'"
        )
    return Stamps(numbers, "integer")


def _month_starts(years: NDArray[np.int64], months: NDArray[np.int64]) -> NDArray[np.datetime64]:
    return ((years - 1970) * 12 + months - 1).astype("datetime64[M]").astype("datetime64[D]")
