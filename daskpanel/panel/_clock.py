"""Times of day, which a panel drops after a look at them."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskpanel._errors import warn
from daskpanel.panel._calendar import Days

TIME_OF_DAY = re.compile(
    r"(?:t|,?\s+|:)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?\s*(z|utc|[+-][\d:]{2,5})?$"
)
_HOUR = 3600 * 10**9
_FURTHEST_EAST = 14  # hours ahead of UTC


def clock_times(labels: pd.Index) -> NDArray[np.int64]:
    """Nanoseconds since midnight, on the label's own clock."""
    if isinstance(labels, pd.DatetimeIndex):
        local = labels.tz_localize(None)
        return (local - local.normalize()).to_numpy().astype("timedelta64[ns]").astype(np.int64)
    clock = np.zeros(len(labels), np.int64)
    for i, text in enumerate(map(str, labels)):
        if ":" in text and (found := TIME_OF_DAY.search(text.strip().lower())):
            hour = int(found[1]) % 12 + 12 * (found[4] == "pm") if found[4] else int(found[1])
            seconds = 60 * int(found[2]) + float((found[3] or "0").replace(",", "."))
            clock[i] = hour * _HOUR + round(seconds * 10**9)
    return clock


def warn_if_shifted(labels: pd.Index, days: Days, column: str) -> None:
    """Midnight east of Greenwich is the evening before in UTC: the 1st of a month becomes the last day of the
    one before, and Monday becomes Sunday."""
    clock = clock_times(labels)
    late = clock > 0
    distinct = np.unique(clock[late])
    if not 0 < len(distinct) <= 3 or len(days) < 2 or (distinct % (_HOUR // 4)).any():
        return
    hours = np.where(late, clock, 24 * _HOUR) / _HOUR
    if hours.min() < 24 - _FURTHEST_EAST or np.ptp(hours) > 2 or _has_local_offset(labels[late][0]):
        return
    meant = days + late.astype(np.int64)
    firsts = (meant == meant.astype("datetime64[M]")).all()
    sundays = np.is_busday(days, "Sun").any() and np.is_busday(meant).all()
    if firsts or sundays:
        warn(
            f"the times in column {column!r}, such as {labels[late][0]}, look like midnights in a time zone east "
            f"of UTC that were stored as UTC. Each row is then dated a day early, and so "
            f"{'in the month before its own' if firsts else 'Mondays are Sundays'}. If so, convert them first, as "
            "with pandas' to_datetime(times, utc=True).dt.tz_convert('Europe/Berlin'); if not, drop the time of day"
        )


def _has_local_offset(label: object) -> bool:
    found = TIME_OF_DAY.search(str(label).strip().lower())
    return bool(found and re.search("[1-9]", found[5] or ""))
