"""Unit labels, and each unit's key to the random streams."""

import math
import numbers
import re
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskpanel._errors import PanelError, listing, warn
from daskpanel.panel._exact import LARGEST_EXACT

_MISSING_IDS = (".", "-", "na", "n/a", "#n/a", "nan", "null", "none")
_DIGITS = re.compile(r"[0-9]+")
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def unit_labels(labels: pd.Index, column: str) -> NDArray[Any]:
    """Labels as a NumPy array that sorts: numbers, or Python strings."""
    values = np.asarray(labels, dtype=object) if labels.dtype.kind not in "iuf" else np.asarray(labels)
    kind = pd.api.types.infer_dtype(values)
    if values.dtype != object or kind == "string":
        return values
    if kind == "boolean":
        return values.astype(bool)
    if all(isinstance(value, numbers.Real | Decimal) for value in values):
        return exact_numbers(values.tolist(), column, floats=kind != "decimal")
    types = sorted({type(value).__name__ for value in values})
    raise PanelError(f"the ids in column {column!r} must be all text or all numbers, not {listing(types)}")


def exact_numbers(values: list[Any], column: str, floats: bool = True) -> NDArray[Any]:
    """Numbers of any types in one array, each with its own value. `floats` keeps a float a float."""
    whole = [math.isfinite(value) and value == int(value) for value in values]
    long = any(known and abs(value) >= LARGEST_EXACT for known, value in zip(whole, values, strict=True))
    integral = all(isinstance(value, numbers.Integral) for value in values)
    if all(whole) and (long or integral or not floats):
        return np.asarray(pd.Index([int(value) for value in values], dtype=object).infer_objects())
    found = np.array(values, dtype=float)
    if len(set(found.tolist())) < len(set(values)):
        raise PanelError(f"the ids in column {column!r} mix fractions with very long numbers; make them text")
    return found


def integers_if_plain(labels: NDArray[Any]) -> NDArray[Any]:
    """Ids read as text become integers only if that loses nothing, such as a leading zero. 7.0 is 7."""
    if labels.dtype == object and all(_PLAIN_INTEGER.fullmatch(label.removesuffix(".0")) for label in labels):
        return np.array([int(label.removesuffix(".0")) for label in labels], np.int64)
    return labels


def check_text_ids(labels: NDArray[Any], column: str) -> None:
    """A marker for "missing" would merge rows into one unit, and a name typed two ways would split one."""
    if not isinstance(labels[0], str):
        return
    words = [label for label in labels if not label.isdecimal()]
    if 0 < len(words) < len(labels) and all(word.casefold() in _MISSING_IDS for word in words):
        raise PanelError(f"column {column!r} has missing ids, written {words[0]!r}; fill or remove such rows")
    spellings: dict[str, list[str]] = {}
    for label in labels:
        plain = (
            " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".").removesuffix(".0")
        )
        spellings.setdefault(plain.lstrip("0") if plain.isdecimal() else plain, []).append(label)
    alike = [" and ".join(map(repr, group)) for group in spellings.values() if len(group) > 1]
    if alike:
        warn(
            f"column {column!r} has ids that look alike but are kept as different units: {listing(alike, 3)}"
        )


def random_keys(labels: NDArray[Any]) -> NDArray[np.int64]:
    """Each of the sorted labels' rank, with digits compared as numbers.

    So ids 1, 2, 10 get the same draws as "1", "2", "10", as "001", "002", "010" and as "F1", "F2", "F10".
    """
    keys = np.arange(len(labels))
    if isinstance(labels[0], str):
        texts = labels.tolist()
        if all(_PLAIN_INTEGER.fullmatch(text) for text in texts):
            natural: list[Any] = [int(text) for text in texts]
        else:
            natural = [_DIGITS.sub(lambda digits: digits[0].zfill(40), text) for text in texts]
        keys[sorted(range(len(texts)), key=natural.__getitem__)] = np.arange(len(labels))
    return keys
