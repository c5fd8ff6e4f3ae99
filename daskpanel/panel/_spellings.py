"""Dates as people spell them. The order of day, month and year, and the century, are decided on all of them."""

import datetime
import re
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from daskpanel._errors import PanelError, listing, warn
from daskpanel.panel._calendar import Calendar, Days, infer_frequency, period_numbers
from daskpanel.panel._clock import TIME_OF_DAY

FIRST_YEAR, LAST_YEAR = 1678, 2261  # what datetime64[ns] holds
ORDERS = {"dmy": "day-first", "mdy": "month-first", "ymd": "year-first"}
_MONTH_NAMES = (
    "january february march april may june july august september october november december".split()  # noqa: SIM905
)
_QUARTER = re.compile(r"(?P<year>\d{4})[-/: ]?q(?P<q>[1-4])|q(?P<q2>[1-4])[-/ ]?(?P<year2>\d{4})")
_MONTH = re.compile(r"(\d{4})m(\d{1,2})")
_CENTURY = 1200  # months
_FIRST_YEAR_WRITTEN_FIRST = 1970


class Reading(NamedTuple):
    """`short` says that the year had two digits."""

    date: datetime.date
    short: bool


def parse_spelt(texts: list[str], column: str, order: str | None, freq: str | None) -> tuple[Days, bool]:
    """The dates, and whether all were written as quarters. With `freq`, a unit has one date in a period."""
    found = [readings(text, order) for text in texts]
    unread = np.array([not each for each in found])
    refuse_unread(texts, unread, column, "are not dates; fix them, or give date_format")
    orders = [name for name in ORDERS if order in (None, name) and all(name in each for each in found)]
    if not orders:
        _refuse_mixed(texts, found, column, order)
    dates = {name: np.array([each[name].date for each in found], "datetime64[D]") for name in orders}
    orders = _plausible(dates, texts, freq)
    for text, each in zip(texts, found, strict=True):
        if len({each[name] for name in orders}) > 1:
            options = " or ".join(f"date_format={name!r} for {each[name].date}" for name in orders)
            raise PanelError(f"the dates in column {column!r} are ambiguous: read {text!r} with {options}")
    days, short = dates[orders[0]], np.array([each[orders[0]].short for each in found])
    if short.any():
        days[short] = in_their_centuries(days[short], column)
    return days, all(_QUARTER.fullmatch(text.lower()) for text in texts)


def _plausible(dates: dict[str, Days], texts: list[str], freq: str | None) -> list[str]:
    """The orders that remain when those that make no sense of the whole column are set aside."""
    others = [days for name, days in dates.items() if name != "ymd"]
    if others and "ymd" in dates and not any("-" in text for text in texts):
        # 31/01/20 has its year last, unless the dates are recent and as regular when it comes first.
        days = np.unique(dates["ymd"])
        recent = days[0] >= np.datetime64(str(_FIRST_YEAR_WRITTEN_FIRST))
        if len(days) < 2 or not recent or _coverage(days) < 0.9 * max(map(_coverage, others)):
            dates = {name: days for name, days in dates.items() if name != "ymd"}
    if freq in ("monthly", "quarterly"):  # 1/1, 2/1, 3/1 are not three days of January
        dates = {name: days for name, days in dates.items() if not _in_january(days)} or dates
    return list(dates)


def _in_january(days: Days) -> bool:
    """Whether all dates are in January, and some year has three or more."""
    months = period_numbers(np.unique(days), "monthly")
    return bool((months % 12 == 0).all() and np.unique(months, return_counts=True)[1].max() > 2)


def _coverage(days: Days) -> float:
    """The share of its periods that a set of dates fills."""
    days = np.unique(days)
    freq = infer_frequency(days)
    if freq == "daily":
        return min(1.0, len(days) / max(1, int(np.busday_count(days[0], days[-1] + 1))))
    return len(np.unique(period_numbers(days, freq))) / len(Calendar.spanning(days, freq, "time"))


def _latest_year() -> int:
    """Observed data do not lie in the future."""
    return datetime.date.today().year + 1


def in_their_centuries(days: Days, column: str) -> Days:
    """Dates whose years had two digits. Each is the latest that is at most a year ahead, unless that would
    break a run of periods in two: then the run stays whole, and its end is the latest such date."""
    months = days.astype("datetime64[M]")
    end = np.datetime64(f"{_latest_year()}-12")
    back = (end - months).astype(np.int64) % _CENTURY
    distinct = np.unique(back)
    gaps, seam = np.diff(distinct), distinct[0] + _CENTURY - distinct[-1]
    if len(gaps) and seam <= 12:
        if gaps.max() <= max(seam, np.median(gaps)):
            raise PanelError(
                f"column {column!r} has two-digit years that fill a whole century, so nothing shows where it "
                "starts; write the years in full"
            )
        cut = distinct[gaps.argmax()]
        back = np.where(back <= cut, back + _CENTURY, back)
        if _CENTURY - back.min() <= 120:
            warn(
                f"the two-digit years in column {column!r} were read as ending in {end - back.min()}, since "
                "a century later would be in the future; if that is meant, write the years in full"
            )
    moved = (end - back).astype("datetime64[D]") + (days - months.astype("datetime64[D]"))
    if (moved.astype("datetime64[M]") != end - back).any():
        raise PanelError(f"column {column!r} has 29 February in a year without one; write the years in full")
    return moved


def refuse_unread(texts: list[str], unread: NDArray[np.bool_], column: str, problem: str) -> None:
    if unread.any():
        examples = listing(repr(texts[i]) for i in np.flatnonzero(unread))
        raise PanelError(f"some values in time column {column!r} ({examples}) {problem}")


def _refuse_mixed(
    texts: list[str], readings: list[dict[str, Reading]], column: str, date_format: str | None
) -> NoReturn:
    orders = [date_format] if date_format else ["dmy", "mdy"]
    misfits = [
        f"{next(text for text, found in zip(texts, readings, strict=True) if order not in found)!r} is not "
        f"{ORDERS[order]}"
        for order in orders
    ]
    raise PanelError(f"the dates in column {column!r} do not keep to one order: {', and '.join(misfits)}")


def readings(text: str, order: str | None) -> dict[str, Reading]:
    """The date that `text` means under each order of day, month and year that makes it a date."""
    text = TIME_OF_DAY.sub("", text.lower())
    if quarter := _QUARTER.fullmatch(text):
        year, number = quarter["year"] or quarter["year2"], quarter["q"] or quarter["q2"]
        return _valid(dict.fromkeys(ORDERS, (year, str(3 * int(number) - 2), "1")))
    if month := _MONTH.fullmatch(text):
        return _valid(dict.fromkeys(ORDERS, (month[1], month[2], "1")))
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
        return _valid(dict.fromkeys(ORDERS, (year, months[0], day)))
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [text[:4], text[4:6], text[6:8]]
    if len(numbers) == 2 and len(numbers[0]) == 4 and not re.search("[.,]", text):  # 1990.1 may be October
        return _valid(dict.fromkeys(ORDERS, (numbers[0], numbers[1], "1")))
    if len(numbers) == 2 and len(numbers[1]) == 4:
        return _valid(dict.fromkeys(ORDERS, (numbers[1], numbers[0], "1")))
    if len(numbers) != 3:
        return {}
    a, b, c = numbers
    if len(a) == 4:
        return _valid(dict.fromkeys(ORDERS, (a, b, c)))
    return _valid({"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)})


def _valid(candidates: dict[str, tuple[str, str, str]]) -> dict[str, Reading]:
    dates = {}
    for order, (year, month, day) in candidates.items():
        if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
            continue
        number = int(year)
        if len(year) == 2:
            number += 2000 if 2000 + number <= _latest_year() else 1900
        try:
            if FIRST_YEAR <= number <= LAST_YEAR:
                dates[order] = Reading(datetime.date(number, int(month), int(day)), len(year) == 2)
        except ValueError:
            continue
    return dates
