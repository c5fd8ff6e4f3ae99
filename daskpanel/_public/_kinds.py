"""The kinds of value that an annotation admits, and the check of a value against them.

A kind is generous about form and strict about meaning: any collection is a list, and any one number that
NumPy or xarray holds is that number.
"""

import contextlib
import datetime
import operator
import os
import types
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence, Set, Sized
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from daskpanel._errors import PanelError
from daskpanel._public._meanings import REALS, Meaning

_NUMBERS = (int, float, np.bool_, Real, Decimal)
_LABELS = (str, bytes, tuple, datetime.date, np.datetime64, pd.Period, *_NUMBERS)
_BITS = 1000  # beyond which an integer is no float, and soon cannot be printed
_YES = ("1", "on", "t", "true", "y", "yes")
_ADVICE = {"Dataset": "an xarray Dataset (make one with from_frame, read or load)"}


def _same(value: Any) -> Any:
    return value


@dataclass(frozen=True)
class Kind:
    """`fits` looks at a value's type. `check` then looks inside, and returns what the function should get.

    Of an annotation's kinds, the one of lowest `rank` that fits is taken.
    """

    wanted: str
    fits: Callable[[Any], bool]
    check: Callable[[Any], Any] = _same
    rank: int = 1


class Argument:
    """Called with a value, it returns the value in plain form or raises a `PanelError` that names the argument."""

    def __init__(self, name: str, hint: Any, meaning: Meaning, subject: str | None = None) -> None:
        self._name, self._meaning, self._subject = name, meaning, subject or name
        hints = (
            typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else (hint,)
        )
        self._kinds = [self._kind(each) for each in hints]
        self._tried = sorted(self._kinds, key=lambda kind: kind.rank)
        self._flag = bool in hints
        self._items = [self._inner(each.__args__[0]) for each in hints if typing.get_origin(each) is Sequence]

    def __call__(self, value: Any) -> Any:
        value = _unwrapped(value)
        if isinstance(value, int) and value.bit_length() > _BITS:
            raise PanelError(f"{self._subject} is far too large a number")
        for kind in self._tried:
            if kind.fits(value):
                return kind.check(value)
        if value is None and self._meaning.takes_none:
            return None
        if value is not None and any(items.fits(value) for items in self._items):
            return self([value])  # one item stands for a list of one
        spelt = _spelt(value, self._flag) if isinstance(value, str) else None
        if spelt is not None and self.fits(spelt):
            return self(spelt)
        if self._name == "path" and isinstance(value, list | tuple) and len(value) == 1:
            return self(value[0])  # what a glob found
        raise self._error(value)

    def fits(self, value: Any) -> bool:
        return any(kind.fits(value) for kind in self._kinds)

    def _error(self, value: Any, wanted: str | None = None) -> PanelError:
        wanted = wanted or " or ".join(dict.fromkeys(kind.wanted for kind in self._kinds))
        return PanelError(f"{self._subject} must be {wanted}, not {_described(value)}")

    def _within(self, count: int, most: int, what: str) -> None:
        if count > most:
            raise PanelError(f"{self._subject} has more than {most:,} {what}, which is the limit")

    def _inner(self, hint: Any) -> "Argument":
        return Argument(self._name, hint, self._meaning, f"each value of {self._name}")

    def _kind(self, hint: Any) -> Kind:
        origin, inner = typing.get_origin(hint) or hint, typing.get_args(hint)
        if hint is None or hint is types.NoneType:
            return Kind("None", lambda value: value is None, rank=0)
        if hint is bool:
            return Kind("True or False", self._is_flag, bool)
        if hint is int:
            return Kind(f"a whole number of at least {self._meaning.least}", self._is_whole, self._whole)
        if hint is float:
            return Kind(self._meaning.reals, lambda value: isinstance(value, _NUMBERS), self._real)
        if hint is Any and self._meaning.loose:
            return Kind("a label", lambda value: value is None or isinstance(value, _LABELS), self._label, 3)
        if hint is str:
            accepted = _LABELS if self._meaning.loose else str
            return Kind(
                "text", lambda value: isinstance(value, accepted), self._label, 1 + 2 * self._meaning.loose
            )
        if origin is os.PathLike:
            # The package's own calls pass a place that is already open on its filesystem.
            return Kind("a path", lambda value: isinstance(value, origin) or hasattr(value, "filesystem"))
        if origin is Callable:
            return Kind("a function", callable)
        if origin is Mapping:
            values = self._inner(inner[1])
            return Kind(
                "a dictionary",
                lambda value: isinstance(value, Mapping),
                lambda value: _checked_mapping(value, values),
            )
        if origin is Sequence:
            items = self._inner(inner[0])
            unordered = (Set, Mapping) if inner[0] in (int, float) and not self._meaning.loose else ()
            return Kind(
                "a list",
                lambda value: isinstance(value, Iterable) and not isinstance(value, (str, bytes, *unordered)),
                lambda value: self._collection(value, items),
                rank=2,
            )
        if isinstance(origin, type) and origin not in (Any, object):
            wanted = _ADVICE.get(origin.__name__, f"a {origin.__name__}")
            return Kind(wanted, lambda value: isinstance(value, origin))
        if self._meaning.foreign:
            return Kind(self._meaning.foreign, _is_foreign)
        return Kind("anything", lambda _: True)

    def _is_flag(self, value: Any) -> bool:
        return self._meaning.none_is_off if value is None else isinstance(value, _NUMBERS) and value in (0, 1)

    def _is_whole(self, value: Any) -> bool:
        if self._meaning.loose and isinstance(value, float | np.floating):
            return float(value).is_integer()
        return isinstance(value, int | Integral) and not isinstance(value, bool)

    def _whole(self, value: Any) -> int:
        if value < self._meaning.least:
            raise self._error(value, f"a whole number of at least {self._meaning.least}")
        if value > self._meaning.most:
            raise self._error(value, f"at most {self._meaning.most:,}, which is the limit")
        return int(value)

    def _real(self, value: Any) -> Any:
        if not (self._meaning.may_be_missing or REALS[self._meaning.reals](float(value))):
            raise self._error(value, self._meaning.reals)
        return value if isinstance(value, Integral) else float(value)

    def _label(self, value: Any) -> Any:
        if isinstance(value, str):
            self._within(len(value), self._meaning.characters, "characters")
        if value == "" and not self._meaning.may_be_blank:
            raise PanelError(f"{self._subject} must not be empty")
        if value != value and not self._meaning.may_be_missing:
            raise PanelError(f"{self._subject} must not be missing")
        return value

    def _collection(self, value: Any, items: "Argument") -> Any:
        """A list, tuple, array or Series goes on as it came, since some carry labels."""
        if not isinstance(value, Sized):
            value = list(islice(value, self._meaning.items + 1))
        try:
            count = len(value)
        except OverflowError:  # a range
            count = self._meaning.items + 1
        self._within(count, self._meaning.items, "values")
        if not count and self._meaning.filled:
            raise PanelError(f"{self._subject} must not be empty")
        for item in _telling_items(value):
            if isinstance(item, str) and not items.fits(item):  # the list goes on as it came
                raise items._error(item)
            if self._meaning.nested and isinstance(item, list | tuple | np.ndarray):
                for inner in _telling_items(item):
                    items(inner)
            elif item is not None or not self._meaning.may_be_missing:
                items(item)
        return value


def _telling_items(collection: Any) -> Iterable[Any]:
    """Of a range or an array of numbers, the extremes tell all."""
    if isinstance(collection, range):
        return (*collection[:1], *collection[-1:])
    if not hasattr(collection, "dtype"):
        return collection
    values = np.asarray(collection).ravel()
    return (values.min(), values.max()) if values.size and values.dtype.kind in "iuf" else values


def _checked_mapping(mapping: Any, values: Argument) -> Any:
    checked = {key: values(value) for key, value in mapping.items()}
    return mapping if all(map(operator.is_, checked.values(), mapping.values())) else checked


def _unwrapped(value: Any) -> Any:
    """The one value of an array without dimensions."""
    if (
        getattr(type(value), "ndim", None) is not None
        and not isinstance(value, np.generic)
        and value.ndim == 0
    ):
        return np.asarray(value)[()]
    return value


def _spelt(text: str, flag: bool) -> float | None:
    """The flag or number in text, as from a settings file. Python takes "no" for true, so it is refused."""
    if flag:
        return True if text.lower() in _YES else None if text else False
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return None


def _is_foreign(value: Any) -> bool:
    return type(value).__module__ not in ("builtins", "numpy")


def _described(value: Any) -> str:
    """Text and containers are not shown: they may be long, or hold a password."""
    if value is None or isinstance(value, _NUMBERS):
        return str(value)
    return "text" if isinstance(value, str) else f"a {type(value).__name__}"
