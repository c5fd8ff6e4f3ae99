"""Calendars: which period a date falls in, and which periods a panel has."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskpanel._errors import PanelError, warn
from daskpanel._public._limits import MOST_PERIODS

_MONTHS = {"yearly": 12, "quarterly": 3, "monthly": 1}
_SPELLINGS = {
    "yearly": ("year", "annual", "y", "a", "ys", "ye"),
    "quarterly": ("quarter", "q", "qs", "qe"),
    "monthly": ("month", "m", "ms", "me"),
    "weekly": ("week", "w"),
    "daily": ("day", "d", "b"),
    "integer": ("int",),
}
FREQUENCIES = tuple(_SPELLINGS)
_DAYS_FROM_MONDAY_TO_EPOCH = 3
# Exchanges open on over 90% of weekdays, and seldom close for more than two weeks.
_FEWEST_WEEKDAYS, _LEAST_OPEN_SHARE, _LONGEST_CLOSURE = 15, 0.7, 21

Days = NDArray[np.datetime64]


def frequency(name: object) -> str:
    """The standard name of a frequency, which may be spelt as in pandas."""
    for standard, others in _SPELLINGS.items():
        if str(name).lower() in (standard, *others):
            return standard
    raise PanelError(f"freq must be one of {', '.join(FREQUENCIES)}, not {name!r}")


def period_numbers(stamps: NDArray[Any], freq: str) -> NDArray[np.int64]:
    """Number the periods that dates or integers fall in, so that neighbours differ by one."""
    if freq == "integer":
        return stamps.astype(np.int64)
    if freq in _MONTHS:
        return stamps.astype("datetime64[M]").astype(np.int64) // _MONTHS[freq]
    days = stamps.astype("datetime64[D]").astype(np.int64)
    return (days + _DAYS_FROM_MONDAY_TO_EPOCH) // 7 if freq == "weekly" else days


def period_starts(numbers: NDArray[np.int64], freq: str) -> NDArray[Any]:
    if freq == "integer":
        return numbers
    if freq in _MONTHS:
        return (numbers * _MONTHS[freq]).astype("datetime64[M]").astype("datetime64[ns]")
    days = numbers * 7 - _DAYS_FROM_MONDAY_TO_EPOCH if freq == "weekly" else numbers
    return days.astype("datetime64[D]").astype("datetime64[ns]")


def period_labels(times: NDArray[Any], freq: str) -> list[str]:
    """Periods as people write them: 2019, 2019Q4, 2019-12, 2019-12-30."""
    if freq == "integer":
        return [str(time) for time in times]
    if freq == "quarterly":
        return [f"{time.year}Q{time.quarter}" for time in pd.DatetimeIndex(times)]
    pattern = {"yearly": "%Y", "monthly": "%Y-%m"}.get(freq, "%Y-%m-%d")
    return list(pd.DatetimeIndex(times).strftime(pattern))


def infer_frequency(dates: Days, unit_gaps: Callable[[], NDArray[np.int64]] | None = None) -> str:
    """The frequency of a set of dates.

    Dates that bunch within each month, or each week, belong to it wherever they fall. Scattered dates
    are daily, unless `unit_gaps()`, the days between a unit's successive rows, shows that each unit
    keeps to a longer period.
    """
    days = np.unique(dates.astype("datetime64[D]"))
    if len(days) == 1 or _bunched(days, "monthly", widest=10, apart=14):
        step = np.gcd.reduce(np.diff(np.unique(period_numbers(days, "monthly"))))
        return next(freq for freq, months in _MONTHS.items() if max(step, 1) % months == 0)
    between = np.diff(days).astype(np.int64)
    if _bunched(days, "weekly", widest=2, apart=4) and np.quantile(between, 0.25) < 24:
        return "weekly"
    gaps = unit_gaps() if unit_gaps else between
    if len(gaps) > 0:
        short = np.quantile(gaps, 0.1)
        for freq, least in (("yearly", 330), ("quarterly", 80), ("monthly", 24), ("weekly", 6)):
            if short >= least:
                return freq
    return "daily"


def _bunched(days: Days, freq: str, widest: int, apart: int) -> bool:
    _, firsts = np.unique(period_numbers(days, freq), return_index=True)
    numbers = days.astype(np.int64)
    starts, ends = numbers[firsts], numbers[np.append(firsts[1:], len(days)) - 1]
    return len(firsts) > 1 and (ends - starts).max() <= widest and (starts[1:] - ends[:-1]).min() >= apart


@dataclass(frozen=True)
class Calendar:
    """A panel's periods: all from the first to the last, or the dates observed if it is daily."""

    freq: str
    numbers: NDArray[np.int64]

    @classmethod
    def spanning(cls, stamps: NDArray[Any], freq: str, column: str) -> "Calendar":
        numbers = np.unique(period_numbers(stamps, freq))
        if freq == "daily":
            return cls(freq, numbers)
        first, last = int(numbers[0]), int(numbers[-1])
        if last - first >= MOST_PERIODS:
            raise PanelError(
                f"column {column!r} runs from {first} to {last}, more than {MOST_PERIODS:,} periods; "
                "check that it is the time column"
            )
        return cls(freq, np.arange(first, last + 1))

    def warn_if_sparse(self, stamps: NDArray[Any], column: str) -> bool:
        """One stray date, or dates taken for counts, leaves an inferred calendar mostly empty."""
        observed = np.unique(period_numbers(stamps, self.freq))
        if sparse := bool(2 * len(observed) < len(self) and (np.diff(observed) > 1).sum() > 2):
            warn(
                f"{column!r} was taken as {self.freq}, "
                f"but only {len(observed):,} of its {len(self):,} periods have "
                "rows, and lags and windows count the empty ones too; look for stray dates, or give freq="
            )
        return sparse

    @property
    def holes(self) -> str | None:
        """What a lag jumps, if the days of a daily calendar are not those of an exchange."""
        if self.freq != "daily" or len(self) < 2:
            return None
        days, gaps = self.numbers.astype("datetime64[D]"), np.diff(self.numbers)
        weekdays = np.busday_count(days[0], days[-1] + 1)
        if gaps.max() > _LONGEST_CLOSURE:
            return f"one lag spans the {gaps.max():,} days from {days[gaps.argmax()]}"
        if weekdays >= _FEWEST_WEEKDAYS and len(days) < _LEAST_OPEN_SHARE * weekdays:
            return f"they are only {len(days):,} in {weekdays:,} weekdays, so one lag spans up to {gaps.max()} days"
        return None

    def warn_of_holes(self, column: str, remedy: str) -> None:
        if holes := self.holes:
            warn(f"the dates of {column!r} are the daily calendar, and {holes}; {remedy}")

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def times(self) -> NDArray[Any]:
        return period_starts(self.numbers, self.freq)

    @property
    def coordinate(self) -> tuple[str, NDArray[Any], dict[str, str]]:
        attributes = {"freq": self.freq}
        if self.freq == "daily" and (self.holes or infer_frequency(self.times) != "daily"):
            attributes["spacing"] = "irregular"  # daily by the user's choice, so not to be inferred again
        return "time", self.times, attributes

    def positions(self, stamps: NDArray[Any]) -> NDArray[np.int64]:
        """Where each date or integer falls; -1 outside the calendar."""
        return pd.Index(self.numbers).get_indexer(period_numbers(stamps, self.freq))
