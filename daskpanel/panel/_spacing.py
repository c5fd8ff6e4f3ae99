"""What the spacing of rows within units says about the calendar, and about the meaning of a lag."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskpanel._errors import listing, warn
from daskpanel.panel._calendar import Calendar, Days, infer_frequency, period_labels, period_numbers

UNITS_SAMPLED = 400
_COARSER = {"monthly": (("yearly", 12), ("quarterly", 3)), "quarterly": (("yearly", 4),)}
_FEWEST_GAPS = 4
_REGULAR_SHARE = 0.9  # the rest may be changes of fiscal year
_SLOW_UNITS = 0.1
_LOST_LAGS = 0.02


@dataclass(frozen=True)
class Histories:
    """The distinct dates of some units, by unit and then by date."""

    unit: NDArray[np.int64]
    dates: Days

    def steps(self, numbers: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """For each row that follows another of its unit: its position, and how far `numbers` moved."""
        later = np.flatnonzero(self.unit[1:] == self.unit[:-1]) + 1
        return later, numbers[later] - numbers[later - 1]

    def gaps(self, freq: str) -> NDArray[np.int64]:
        return self.steps(period_numbers(self.dates, freq))[1]


@dataclass(frozen=True)
class Spacing:
    """`sample` gives the histories of evenly spread units, and `whole` those of all, in parts."""

    sample: Callable[[], Histories]
    whole: Callable[[], Iterable[Histories]]
    column: str

    @cached_property
    def _sampled(self) -> Histories:
        return self.sample()

    def frequency(self, dates: Days) -> str:
        """Firms whose fiscal quarters end in different months are quarterly, although every month occurs."""
        freq = infer_frequency(dates, lambda: self._sampled.gaps("daily"))
        for coarser, step in _COARSER.get(freq, ()):
            gaps = self._sampled.gaps(freq)
            gaps = gaps[gaps > 0]
            if len(gaps) < _FEWEST_GAPS or (gaps % step == 0).mean() < _REGULAR_SHARE:
                continue
            if not any(((part.gaps(coarser) == 0) & (part.gaps(freq) > 0)).any() for part in self.whole()):
                return coarser
        return freq

    def warn_of_slow_units(self, freq: str, remedy: str) -> None:
        """A unit that reports every third month has no monthly lag at all."""
        if freq not in (*_COARSER, "weekly"):
            return
        histories = self._sampled
        later, gaps = histories.steps(period_numbers(histories.dates, freq))
        by_unit = (
            pd.Series(gaps[gaps > 0]).groupby(histories.unit[later][gaps > 0]).agg(["min", "max", "size"])
        )
        judged = by_unit[by_unit["size"] >= _FEWEST_GAPS]
        slow = judged[(judged["min"] > 1) & (judged["max"] % judged["min"] == 0)]
        if len(slow) > _SLOW_UNITS * len(judged):
            warn(
                f"{self.column!r} was taken as {freq}, but {len(slow) / len(judged):.0%} of the units have a "
                f"row only every {slow['min'].mode()[0]} periods, so their lags are missing and their "
                f"windows hold fewer rows; {remedy}"
            )

    def warn_of_thin_days(self, calendar: Calendar, remedy: str) -> None:
        """A day on which only some units trade is a gap for all the others."""
        if calendar.freq != "daily":
            return
        histories = self._sampled
        places = calendar.positions(histories.dates)
        later, gaps = histories.steps(places)
        if not (gaps > 1).any():
            return
        size = len(calendar) + 1
        skipping = np.bincount(places[later - 1] + 1, minlength=size) - np.bincount(
            places[later], minlength=size
        )
        reporting = np.bincount(places, minlength=size)
        share = (reporting / np.maximum(reporting + skipping.cumsum(), 1))[:-1]
        usual = np.median(share[places])
        thin = share < 0.75 * usual
        before = np.append(0, thin.cumsum())
        lost = ((gaps > 1) & (before[places[later]] - before[places[later - 1] + 1] == gaps - 1)).mean()
        if usual >= 0.9 and lost > _LOST_LAGS and len(gaps) >= 10 * _FEWEST_GAPS:
            days = calendar.times[thin]
            weekday = pd.DatetimeIndex(days).day_name().value_counts().index[0]
            warn(
                f"only some units have rows on {len(days):,} of the {len(calendar):,} days of {self.column!r} "
                f"({listing(period_labels(days[:4], 'daily'), 3)}; most often a {weekday}). The others have a "
                f"gap there, which costs {lost:.0%} of all lags; {remedy}"
            )
