"""Time from several columns: a year with a month or a quarter, and perhaps a day."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from daskpanel._errors import PanelError, listing
from daskpanel.panel._calendar import frequency
from daskpanel.panel._checks import find_name
from daskpanel.panel._exact import spelt
from daskpanel.readers._rows import Batch, Coded

_NAMES = {
    "year": "year|^[fc]?yy*r?$|jahr|ann[eé]e|a[ñn]o",
    "quarter": "quart|qtr|^[fc]?qq?$|trimest",
    "month": "month|^m(?:m|o|on|th|n)?$|monat|mois|^mes",
    "day": "day|^dd?$|^tag$|jour|^d[ií]a$",
}


def part_named(column: str) -> str | None:
    return next((part for part in _NAMES if re.search(_NAMES[part], column, re.IGNORECASE)), None)


@dataclass
class TimeParts:
    """`columns` run from the year down. `step` is "month" or "quarter", or None if nothing says which."""

    columns: tuple[str, ...]
    step: str | None
    _past_four: bool = False

    @classmethod
    def asked(cls, time: Sequence[str], freq: str | None) -> "TimeParts":
        """Names that all say what they hold may come in any order."""
        if not 2 <= len(set(time)) == len(time) <= 3:
            raise PanelError(
                f"time takes one column, or a year's with a month's or a quarter's and a day's, not {time}"
            )
        held = {name: part_named(name) for name in time}
        if None not in held.values():
            time = sorted(time, key=lambda name: list(_NAMES).index(str(held[name])))
        step = "month" if len(time) == 3 else held[time[1]]
        if step not in ("month", "quarter"):
            step = {"monthly": "month", "quarterly": "quarter"}.get(frequency(freq) if freq else "")
        if held[time[1]] in ("year", "day") or (len(time) == 3 and held[time[1]] == "quarter"):
            raise PanelError(
                f"the columns {listing(map(repr, time))} do not make a date; give a year and a month"
            )
        return cls(tuple(time), step)

    def combined(self, batch: Batch) -> Batch:
        """The batch has the years as its time, and the other parts among its columns."""
        columns, codes = dict(batch.columns), batch.time.codes.astype(np.int64)
        spellings: list[tuple[str, ...]] = [(year,) for year in _texts(batch.time)]
        for name in self.columns[1:]:
            part = columns.pop(find_name(name, columns, "column"))
            part = Coded.of(part) if isinstance(part, np.ndarray) else part
            if part is None or (part.codes < 0).any():
                raise PanelError(
                    f"column {name!r} is part of the time, and is blank in some rows; fill or remove them"
                )
            texts = _texts(part)
            codes, pairs = pd.factorize(codes * len(texts) + part.codes)
            spellings = [(*spellings[pair // len(texts)], texts[pair % len(texts)]) for pair in pairs]
        labels = pd.Index([self._label(*parts) for parts in spellings], dtype=object)
        return replace(batch, time=Coded(codes, labels), columns=columns)

    def _label(self, year: str, part: str, *day: str) -> str:
        if not re.fullmatch("[0-9]{4}", year):
            raise PanelError(f"column {self.columns[0]!r} must hold years of four digits, not {year!r}")
        found = re.fullmatch("([qm]?)0*([0-9]+)(q?)", part.lower())
        self._past_four |= not found or bool(found[1] or found[3]) or int(found[2]) > 4
        if not found or day:
            return " ".join([year, found[2] if found else part, *day])
        quarter = "q" in (found[1], found[3]) or (self.step == "quarter" and not found[1])
        if not 1 <= int(found[2]) <= (4 if quarter else 12):
            raise PanelError(
                f"{part!r} in column {self.columns[1]!r} is not a {'quarter' if quarter else 'month'}"
            )
        return f"{year}{'Q' if quarter else 'm'}{found[2]}"

    def finish(self) -> None:
        if self.step is None and not self._past_four:
            raise PanelError(
                f"column {self.columns[1]!r} holds only 1 to 4, which may be months or quarters; "
                "give freq='monthly' or freq='quarterly'"
            )


def _texts(column: Coded) -> list[str]:
    labels = column.labels
    texts = spelt(labels.to_numpy()) if labels.dtype.kind in "iuf" else labels
    return [str(text).strip().removesuffix(".0") for text in texts]
