"""Which columns of a table are likely to be its unit and its time. It is only ever a suggestion."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from typing import Any

from daskpanel.panel._dates import spells_a_period
from daskpanel.readers._cells import is_number
from daskpanel.readers._header import filled_names
from daskpanel.readers._time_parts import part_named

_TIME = re.compile(r"(?i)date|time|period|month|quarter|year|day|dte?$|^(?:t|ym|yq|yr|rssd9999)$")
_UNIT = re.compile(
    r"(?i)(?:^|[^a-z])id|id$|fund|bank|firm|code|ticker|name|permno|gvkey|isin|cusip|cert|rssd9001|unit"
)

Rows = Sequence[Sequence[str]]


def usual_width(rows: Rows) -> tuple[int, int]:
    """Of the rows that hold a number or a date: how many have the commonest width, and that width."""
    widths = Counter(len(row) for row in rows if _holds_data(row))
    return max(((count, width) for width, count in widths.items()), default=(0, 0))


def _holds_data(row: Sequence[str]) -> bool:
    return sum(map(bool, row)) > 1 and any(is_number(cell) or _is_date(cell) for cell in row[:50])


def _is_date(cell: str) -> bool:
    """A period, and no mere count."""
    return spells_a_period(cell) and (not is_number(cell) or bool(re.fullmatch("(?:19|20)[0-9]{2,6}", cell)))


def likely_keys(rows: Rows) -> dict[str, Any]:
    """Options for `read`."""
    width = usual_width(rows)[1]
    rows = [row for row in rows if len(row) == width and any(row)]
    for i, row in enumerate(rows):
        dates = [j for j, cell in enumerate(row) if _is_date(cell)]
        across = (
            len(dates) > 1
            and 0 not in dates
            and not any(is_number(cell) and not _is_date(cell) for cell in row)
        )
        if across and i + 1 < len(rows) and not any(_is_date(rows[i + 1][j]) for j in dates[:2]):
            return {"unit": row[0], "time": None, "wide": "value"}
    body = [row for row in rows if _holds_data(row)]
    periods = [
        j
        for j in range(min(width, 200))
        if 2 * sum(spells_a_period(row[j]) for row in body[:30]) > len(body[:30])
    ]
    if not periods:
        return {}
    above = list(takewhile(lambda row: not any(spells_a_period(row[j]) for j in periods), rows))
    # Of several header rows, the one that calls a column a date.
    named = [row for row in above if any(_TIME.search(row[j]) for j in periods)]
    top = named[-1] if named else max(above, key=lambda row: sum(map(bool, row)), default=[""] * width)
    names, body = filled_names(top), rows[len(above) :]
    parts = {part: j for j in reversed(range(width)) if (part := part_named(names[j]))}
    dated = {
        j: 2 * sum(_is_date(row[j]) and len(row[j]) > 4 for row in body[:30]) > len(body[:30])
        for j in periods
    }
    time = [max(periods, key=lambda j: (dated[j], bool(_TIME.search(top[j])), -j))]
    if not dated[time[0]] and "year" in parts and parts.keys() & {"month", "quarter"}:
        time = [
            parts[part]
            for part in (("year", "month", "day") if "month" in parts else ("year", "quarter"))
            if part in parts
        ]
    body = [row for row in body if spells_a_period(row[time[0]])]
    unit = _unit(body, top, time)
    keys = {
        "unit": None if unit is None else names[unit],
        "time": [names[j] for j in time] if time[1:] else names[time[0]],
    }
    return keys if above else keys | {"header": False}


def _unit(body: Rows, names: Sequence[str], time: list[int]) -> int | None:
    """The column of labels that, with the time, best tells the rows apart."""
    times = [tuple(row[j] for j in time) for row in body]
    repeated = len(set(times)) < len(times)

    def rank(j: int) -> tuple[bool, int, float, int]:
        pairs = len(set(zip((row[j] for row in body), times, strict=True)))
        units = len({row[j] for row in body})  # an amount tells rows apart too, but never repeats
        named, apart = bool(_UNIT.search(names[j])), pairs / len(body)
        return apart > 0.5, named + (units < 0.5 * len(body)), round(apart, 1), -j

    labels = [
        j
        for j in range(min(len(names), 200))
        if j not in time
        and all(row[j] and (row[j].isdigit() or not is_number(row[j])) for row in body)
        and (repeated or _UNIT.search(names[j]))
    ]
    return max(labels, key=rank, default=None) if body else None
