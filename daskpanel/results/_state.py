"""A result's fields as a zip archive of JSON and NumPy arrays, and back. Nothing is pickled.

docs/store-format.md describes it. Any change here needs a new `FORMAT`, and a way to read the old ones.
"""

import dataclasses
import datetime
import io
import json
import zipfile
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel.panel._attributes import Flag
from daskpanel.results._kept import ANSWERS, NEEDS_DATA, NOT_SAVED, PLAIN, Absent, answers
from daskpanel.results._summary import Summary, Table

FORMAT = 1
FILE = "result.zip"
_INDEX = "result.json"
_PACKAGES = ("daskpanel", "daskpanel.funds", "daskpanel.banks")


def packed(result: object) -> bytes:
    writer = _Writer()
    index = json.dumps({"format": FORMAT, "result": writer(result)}).encode()
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        # Entries made this way carry no date, so that equal results give equal files.
        archive.writestr(zipfile.ZipInfo(_INDEX), index, zipfile.ZIP_DEFLATED)
        for number, values in enumerate(writer.arrays):
            with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as file:
                np.lib.format.write_array(file, values, allow_pickle=False)
    return content.getvalue()


def unpacked(content: bytes, source: str) -> Any:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            index = json.loads(archive.read(_INDEX))
            if index["format"] > FORMAT:
                raise PanelError(
                    f"{source} holds a result of a newer format, {index['format']}; upgrade daskpanel"
                )
            return _Reader(archive)(index["result"])
    except PanelError:
        raise
    except (zipfile.BadZipFile, LookupError, TypeError, ValueError) as error:
        raise PanelError(f"the result in {source} is damaged; save it again") from error


def restored(name: str, fields: Mapping[str, Any], kept: Mapping[str, Any] | None = None) -> Any:
    """An object of a public result class, or of a `plain` one. A field that is not given takes its default."""
    kind = PLAIN.get(name) or _public_class(name)
    if kind is None:
        raise PanelError(f"this version has no result of the kind {name!r}; upgrade daskpanel")
    made: Any = object.__new__(kind)
    for field in dataclasses.fields(kind):
        default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
        vars(made)[field.name] = fields.get(
            field.name, Absent(NOT_SAVED) if default is dataclasses.MISSING else default
        )
    if kept:
        vars(made)[ANSWERS] = dict(kept)
    return made


def _public_class(name: str) -> type | None:
    """Results are known by their public names, which outlast any move between modules."""
    for package in map(import_module, _PACKAGES):
        if name in package.__all__ and dataclasses.is_dataclass(kind := getattr(package, name)):
            return kind if isinstance(kind, type) else None
    return None


def _saved_name(kind: type) -> str | None:
    """Its own, or that of the nearest base class that can be found again."""
    for base in kind.__mro__:
        if PLAIN.get(base.__name__) is base or (
            hasattr(base, "summary") and _public_class(base.__name__) is base
        ):
            return base.__name__
    return None


class _Writer:
    """A value becomes a JSON scalar, or a list of a tag and its parts."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def __call__(self, value: Any) -> Any:
        if isinstance(value, Absent):
            return ["absent", value._absent_because]
        tag, *parts = self._taken_apart(value)
        return parts[0] if tag is None else [tag, *map(self, parts)]

    def _taken_apart(self, value: Any) -> list[Any]:
        if isinstance(value, Summary):
            return ["summary", *value._parts]
        if isinstance(value, np.generic) and not isinstance(value, str):
            return ["scalar", np.asarray(value)]
        if value is None or isinstance(value, str | int | float):
            return [None, bool(value) if isinstance(value, Flag) else value]
        if parts := _labelled(value):
            return parts
        if isinstance(value, Mapping):
            return ["dict", *(each for pair in value.items() for each in pair)]
        for kind in (list, tuple, set, frozenset):
            if isinstance(value, kind):
                return [kind.__name__, *value]
        if isinstance(value, np.ndarray):
            if value.dtype.kind in "OT":
                return ["objects", value.shape, *value.ravel().tolist()]
            self.arrays.append(value)
            return ["array", len(self.arrays) - 1]
        if value is pd.NA or value is pd.NaT:
            return [str(value)]
        if isinstance(value, datetime.date):
            return ["timestamp" if isinstance(value, datetime.datetime) else "date", value.isoformat()]
        if isinstance(value, Table):
            return ["table", value.caption, value.header, value.numeric, value.rows]
        if dataclasses.is_dataclass(value) and (name := _saved_name(type(value))):
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
            return ["object", name, fields, answers(value)]
        return ["absent", NEEDS_DATA]


def _labelled(value: Any) -> list[Any] | None:
    """The parts of a pandas or xarray object."""
    if isinstance(value, pd.MultiIndex):
        return ["levels", list(value.levels), list(value.codes), list(value.names)]
    if isinstance(value, pd.RangeIndex):
        return ["range", value.start, value.stop, value.step, value.name]
    if isinstance(value, pd.Index):
        return ["index", _values(value), value.name]
    if isinstance(value, pd.Series):
        return ["series", _values(value), value.index, value.name, value.attrs]
    if isinstance(value, pd.DataFrame):
        return [
            "frame",
            [_values(each) for _, each in value.items()],
            value.index,
            value.columns,
            value.attrs,
        ]
    if isinstance(value, pd.Categorical):
        return ["categories", value.codes, value.categories, value.ordered]
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return ["extension", np.asarray(value, dtype=object), str(value.dtype)]
    if isinstance(value, pd.Period):
        return ["period", value.ordinal, value.freqstr]
    if isinstance(value, xr.Variable):
        return ["variable", value.dims, value.to_numpy(), value.attrs]
    if isinstance(value, xr.DataArray):
        return ["data array", value.variable, dict(value.coords.variables), value.name]
    if isinstance(value, xr.Dataset):
        return ["dataset", dict(value.data_vars.variables), dict(value.coords.variables), value.attrs]
    return None


def _values(column: pd.Series | pd.Index) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _objects(shape: tuple[int, ...], *items: Any) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _series(values: Any, index: pd.Index | None = None, name: Any = None, attrs: Any = ()) -> pd.Series:
    series = pd.Series(values, index, values.dtype, name)
    series.attrs = dict(attrs)
    return series


def _frame(values: list[Any], index: pd.Index, columns: pd.Index, attrs: Any) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_series, values))), pd.RangeIndex(len(index)))
    frame.index, frame.columns, frame.attrs = index, columns, attrs
    return frame


def _table(caption: str, header: list[str], numeric: list[bool], rows: list[list[str]]) -> Table:
    table = Table(pd.DataFrame(), caption)
    table.header, table.numeric, table.rows = header, numeric, rows
    return table


_BUILDERS: dict[str, Callable[..., Any]] = {
    "absent": Absent,
    "summary": Summary,
    "table": _table,
    "scalar": lambda values: values[()],
    "dict": lambda *items: dict(zip(items[::2], items[1::2], strict=True)),
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "set": lambda *items: set(items),
    "frozenset": lambda *items: frozenset(items),
    "objects": _objects,
    "<NA>": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "date": datetime.date.fromisoformat,
    "timestamp": pd.Timestamp,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "series": _series,
    "frame": _frame,
    "categories": pd.Categorical.from_codes,
    "extension": pd.array,
    "variable": xr.Variable,
    "data array": lambda variable, coords, name: xr.DataArray(variable, coords, name=name),
    "dataset": xr.Dataset,
}


class _Reader:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def __call__(self, value: Any) -> Any:
        if not isinstance(value, list):
            return value
        tag, *parts = value
        if tag == "array":
            with self._archive.open(f"{parts[0]}.npy") as file:
                return np.lib.format.read_array(file, allow_pickle=False)
        if tag == "object":
            if parts[0] not in PLAIN:
                _public_class(parts[0])  # its module defines the `plain` classes of its fields
            return restored(*map(self, parts))
        return _BUILDERS[tag](*map(self, parts))
