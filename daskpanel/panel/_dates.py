"""The distinct values of a time column, as dates or integers. A spelling is decided on all of them."""

import datetime
import re
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskpanel._errors import PanelError, listing
from daskpanel.panel._calendar import Calendar, frequency, period_labels, period_numbers

_FIRST_YEAR, _LAST_YEAR = 1678, 2261  # what datetime64[ns] holds
_SERIAL_ORIGINS = {"excel": "1899-12-30", "stata": "1960-01-01", "sas": "1960-01-01"}
_STATA_PERIODS = {"stata-month": ("monthly", 1), "stata-quarter": ("quarterly", 3)}
_ORDERS = {"dmy": "day-first", "mdy": "month-first", "ymd": "year-first"}
_MONTH_NAMES = (
    "january february march april may june july august september october november december".split()  # noqa: SIM905
)
_TIME_OF_DAY = re.compile(
    r"(?:t|,?\s+|:)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[ap]m)?\s*(?:z|utc|[+-][\d:]{2,5})?$"
)
_QUARTER = re.compile(r"(?P<year>\d{4})[-/: ]?q(?P<q>[1-4])|q(?P<q2>[1-4])[-/ ]?(?P<year2>\d{4})")
_MONTH = re.compile(r"(\d{4})m(\d{1,2})")
_INTEGER = re.compile(r"[+-]?\d{1,18}(?:\.0*)?")


@dataclass(frozen=True)
class Stamps:
    """`values` are datetime64[D] or int64. `freq` is None where only the dates' spacing can tell."""

    values: NDArray[Any]
    freq: str | None


def parse_times(
    labels: pd.Index, column: str, freq: str | None = None, date_format: str | None = None
) -> Stamps:
    """Read time labels of any type. `freq` and `date_format` are the user's options."""
    freq = None if freq is None else frequency(freq)
    if labels.dtype == object:
        labels = labels.infer_objects()
    if isinstance(labels, pd.PeriodIndex):
        # A fiscal year or a week may start anywhere. Its last day is the one that dates carry.
        stamps = Stamps(_days(labels.end_time, column), _period_frequency(labels))
    elif isinstance(labels, pd.DatetimeIndex):
        stamps = Stamps(_days(labels, column), None)
    else:
        stamps = _parse_texts([str(label).strip() for label in labels], column, freq, date_format)
    if freq == "integer" and stamps.freq != "integer":
        raise PanelError(f"column {column!r} holds dates, so freq cannot be 'integer'")
    return Stamps(stamps.values, freq or stamps.freq)


def spells_a_period(text: str) -> bool:
    return bool(_INTEGER.fullmatch(text) or _readings(text, None))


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
    clock = np.zeros(len(labels), np.int64)
    if len(np.unique(stamps.values)) < len(labels):
        for i, label in enumerate(labels):
            if found := _TIME_OF_DAY.search(str(label).lower()):
                moment = pd.to_datetime(found[0].lstrip("t,: "), errors="coerce")
                clock[i] = 0 if pd.isna(moment) else (moment - moment.normalize()).value
    return np.unique(np.column_stack([stamps.values.astype(np.int64), clock]), axis=0, return_inverse=True)[
        1
    ].ravel()


def _period_frequency(labels: pd.PeriodIndex) -> str | None:
    code = labels.freqstr.split("-")[0]
    return frequency(code) if code in ("Y", "A", "Q", "M", "W", "D", "B") else None


def _days(dates: pd.DatetimeIndex, column: str) -> NDArray[np.datetime64]:
    outside = (dates.year < _FIRST_YEAR) | (dates.year > _LAST_YEAR)
    if outside.any():
        raise PanelError(
            f"column {column!r} has dates outside the years {_FIRST_YEAR} to {_LAST_YEAR}: "
            f"{listing(dates[outside])}"
        )
    return dates.tz_localize(None).to_numpy().astype("datetime64[D]")


def _parse_texts(texts: list[str], column: str, freq: str | None, date_format: str | None) -> Stamps:
    if date_format in _SERIAL_ORIGINS:
        days = pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(dtype=float)
        _refuse_unread(texts, ~(np.abs(days) < 1e6), column, f"are not {date_format} day numbers")
        dates = np.datetime64(_SERIAL_ORIGINS[date_format]) + np.floor(days).astype("timedelta64[D]")
        return Stamps(_days(pd.DatetimeIndex(dates), column), None)
    if date_format in _STATA_PERIODS:
        counts, (spacing, months) = (
            pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(dtype=float),
            _STATA_PERIODS[date_format],
        )
        _refuse_unread(
            texts,
            ~(np.abs(counts * months) < 3000) | (counts != counts.round()),
            column,
            f"are not {date_format} numbers",
        )
        return Stamps(_month_starts(np.array(1960), months * counts.astype(np.int64) + 1), spacing)
    if date_format is not None and date_format not in _ORDERS:
        if "%" not in date_format:
            choices = ", ".join([*_ORDERS, *_SERIAL_ORIGINS, *_STATA_PERIODS])
            raise PanelError(
                f"date_format must be one of {choices}, or a pattern like %d/%m/%Y, not {date_format!r}"
            )
        parsed = pd.to_datetime(texts, format=date_format, errors="coerce")
        _refuse_unread(texts, parsed.isna(), column, f"do not match date_format {date_format!r}")
        return Stamps(_days(parsed, column), None)
    if all(_INTEGER.fullmatch(text) for text in texts):
        return _parse_integers(np.array([int(text.partition(".")[0]) for text in texts]), column, freq)

    numbered = [re.fullmatch(r"(\d{4})[-/:.]([1-4])", text) for text in texts]
    if all(numbered) and (freq == "quarterly" or len({text[:4] for text in texts}) > 1):
        return _parse_integers(np.array([int(f"{text[:4]}0{text[-1]}") for text in texts]), column, freq)
    readings = [_readings(text, date_format) for text in texts]
    _refuse_unread(
        texts,
        np.array([not found for found in readings]),
        column,
        "are not dates; fix them, or give date_format",
    )
    orders = [
        order
        for order in _ORDERS
        if date_format in (None, order) and all(order in found for found in readings)
    ]
    if not orders:
        _refuse_mixed(texts, readings, column, date_format)
    for text, found in zip(texts, readings, strict=True):
        if len({found[order] for order in orders}) > 1:
            options = " or ".join(f"date_format={order!r} for {found[order]}" for order in orders)
            raise PanelError(f"the dates in column {column!r} are ambiguous: read {text!r} with {options}")
    dates = np.array([found[orders[0]] for found in readings], dtype="datetime64[D]")
    quarters = all(_QUARTER.fullmatch(text.lower()) for text in texts)
    return Stamps(dates, "quarterly" if quarters else None)


def _refuse_unread(texts: list[str], unread: NDArray[np.bool_], column: str, problem: str) -> None:
    if unread.any():
        examples = listing(repr(texts[i]) for i in np.flatnonzero(unread))
        raise PanelError(f"some values in time column {column!r} ({examples}) {problem}")


def _refuse_mixed(
    texts: list[str], readings: list[dict[str, datetime.date]], column: str, date_format: str | None
) -> NoReturn:
    orders = [date_format] if date_format else ["dmy", "mdy"]
    misfits = [
        f"{next(text for text, found in zip(texts, readings, strict=True) if order not in found)!r} is not "
        f"{_ORDERS[order]}"
        for order in orders
    ]
    raise PanelError(f"the dates in column {column!r} do not keep to one order: {', and '.join(misfits)}")


def _readings(text: str, order: str | None) -> dict[str, datetime.date]:
    """The date that `text` means under each order of day, month and year that makes it a date."""
    text = _TIME_OF_DAY.sub("", text.lower())
    if quarter := _QUARTER.fullmatch(text):
        year, number = quarter["year"] or quarter["year2"], quarter["q"] or quarter["q2"]
        return _valid(dict.fromkeys(_ORDERS, (year, str(3 * int(number) - 2), "1")))
    if month := _MONTH.fullmatch(text):
        return _valid(dict.fromkeys(_ORDERS, (month[1], month[2], "1")))
    if not re.fullmatch(r"[a-z0-9][-a-z0-9/., ]*", text):
        return {}
    parts = re.findall(r"[a-z]+|[0-9]+", text)
    names = [part for part in parts if part.isalpha()]
    numbers = [part for part in parts if part.isdigit()]
    if names:
        months = [
            str(i)
            for i, name in enumerate(_MONTH_NAMES, 1)
            if len(names[0]) >= 3 and name.startswith(names[0])
        ]
        if len(names) > 1 or not months or len(numbers) not in (1, 2):
            return {}
        day, year = (
            ("1", numbers[0]) if len(numbers) == 1 else sorted(numbers, key=lambda part: len(part) == 4)
        )
        if order == "ymd" and len(numbers) == 2 and len(year) == 2:
            day, year = year, day
        return _valid(dict.fromkeys(_ORDERS, (year, months[0], day)))
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [text[:4], text[4:6], text[6:8]]
    if len(numbers) == 2 and len(numbers[0]) == 4 and not re.search("[.,]", text):  # 1990.1 may be October
        return _valid(dict.fromkeys(_ORDERS, (numbers[0], numbers[1], "1")))
    if len(numbers) == 2 and len(numbers[1]) == 4:
        return _valid(dict.fromkeys(_ORDERS, (numbers[1], numbers[0], "1")))
    if len(numbers) != 3:
        return {}
    a, b, c = numbers
    if len(a) == 4:
        return _valid(dict.fromkeys(_ORDERS, (a, b, c)))
    return _valid({"dmy": (c, b, a), "mdy": (c, a, b)} | ({"ymd": (a, b, c)} if "-" in text else {}))


def _valid(candidates: dict[str, tuple[str, str, str]]) -> dict[str, datetime.date]:
    dates = {}
    for order, (year, month, day) in candidates.items():
        if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
            continue
        number = int(year)
        if len(year) == 2:  # observed data do not lie in the future
            number += 2000 if 2000 + number <= datetime.date.today().year + 1 else 1900
        try:
            if _FIRST_YEAR <= number <= _LAST_YEAR:
                dates[order] = datetime.date(number, int(month), int(day))
        except ValueError:
            continue
    return dates


def _parse_integers(numbers: NDArray[np.int64], column: str, freq: str | None) -> Stamps:
    """Integers are periods, unless they all spell dates: 199012 is followed by 199101, not by 199013."""
    if freq == "integer":
        return Stamps(numbers, "integer")
    low, high = numbers.min(), numbers.max()
    if low >= 1800_01_01 and high <= 2200_12_31:
        texts = [str(number) for number in numbers]
        dates = pd.to_datetime(texts, format="%Y%m%d", errors="coerce")
        _refuse_unread(
            texts, dates.isna(), column, "are not YYYYMMDD dates; give freq='integer' if they count periods"
        )
        return Stamps(_days(dates, column), None)
    if low >= 1800_00 and high <= 2200_99:
        months = numbers % 100
        problem = "are not YYYYMM months; give freq='integer' if they count periods"
        _refuse_unread([str(number) for number in numbers], (months < 1) | (months > 12), column, problem)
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
    if freq == "yearly" and low >= _FIRST_YEAR and high <= _LAST_YEAR:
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
    return Stamps(numbers, "integer")


def _month_starts(years: NDArray[np.int64], months: NDArray[np.int64]) -> NDArray[np.datetime64]:
    return ((years - 1970) * 12 + months - 1).astype("datetime64[M]").astype("datetime64[D]")
