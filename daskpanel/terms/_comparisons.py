"""Comparisons and calendar parts of text and dates, worked out on the distinct labels."""

import operator
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskpanel._errors import PanelError, silenced
from daskpanel.panel._calendar import period_numbers
from daskpanel.panel._dates import parse_times
from daskpanel.terms._tree import Term

Values = NDArray[np.float64]
Coded = tuple[NDArray[np.int32], NDArray[Any]]

SIGNS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_DATE = re.compile(r"[12]\d{3}([Qq][1-4]|-\d\d(-\d\d)?)?")
MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


def by_row(codes: NDArray[np.int32], values: NDArray[Any]) -> Values:
    """From a value for each label."""
    return np.append(values.astype(float), np.nan)[codes]


def are_dates(labels: NDArray[Any]) -> bool:
    return labels.dtype.kind == "M" or pd.api.types.infer_dtype(labels) in (
        "date",
        "datetime",
        "datetime64",
        "period",
    )


def _days(labels: NDArray[Any], term: Term, owner: Term) -> NDArray[np.datetime64]:
    """Text and numbers are read as a time column is."""
    if len(labels) == 0:
        return np.empty(0, "datetime64[D]")
    try:
        with silenced():
            stamps = parse_times(pd.Index(labels), str(term))
    except PanelError as error:
        raise PanelError(f"{owner} needs dates, but {error}") from None
    if stamps.freq == "integer":
        raise PanelError(f"{owner} needs dates, but {term} holds whole numbers; compare it with a number")
    return stamps.values.astype("datetime64[D]")


def calendar_part(term: Term, operand: Coded) -> Values:
    months = _days(operand[1], term.operands[0], term).astype("datetime64[M]").astype(np.int64)
    return by_row(operand[0], months // 12 + 1970 if term.operation == "year" else months % 12 + 1)


def _span(text: str, term: Term) -> NDArray[np.datetime64]:
    """The first and the last day of the year, quarter, month or day that the text names."""
    with suppress(ValueError):
        if _DATE.fullmatch(text):
            period = pd.Period(text)
            return np.array([period.start_time.date(), period.end_time.date()], "datetime64[D]")
    raise PanelError(f"in {term}, {text!r} is no date such as '2010', '2010Q1', '2010-01' or '2010-01-31'")


def with_text(term: Term, sign: str, side: Term, operand: Coded, text: str, freq: str | None) -> Values:
    """`side sign text`. Dates equal the text if they lie in its span, or, with `freq`, if their periods meet it."""
    codes, labels = operand
    if sign in ("==", "!=") and labels.dtype.kind not in "biuf" and not are_dates(labels):
        return by_row(codes, SIGNS[sign](labels.astype(str), text))
    if labels.dtype.kind in "biuf" and len(labels):
        raise PanelError(f"in {term}, {side} holds numbers; write the number without quotes")
    days = period_numbers(_days(labels, side, term), freq or "daily")
    first, last = period_numbers(_span(text, term), freq or "daily")
    return by_row(codes, SIGNS[sign](days, days.clip(first, last)))


def with_labels(term: Term, left: Coded, right: Coded, freq: str | None) -> Values:
    """Two variables of text or dates. With `freq`, dates in one period are equal."""
    if term.operation in ("==", "!=") and not (are_dates(left[1]) or are_dates(right[1])):
        codes = pd.factorize(np.concatenate([left[1], right[1]], dtype=object))[0]
        numbers = np.split(codes, [len(left[1])])
    else:
        sides = zip((left, right), term.operands, strict=True)
        numbers = [period_numbers(_days(own[1], side, term), freq or "daily") for own, side in sides]
    first, second = by_row(left[0], numbers[0]), by_row(right[0], numbers[1])
    return np.where(np.isnan(first + second), np.nan, SIGNS[term.operation](first, second))
