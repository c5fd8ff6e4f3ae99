"""Panels from pandas, Polars, Arrow and Dask frames."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, counted, listing, warn
from daskpanel._public import public
from daskpanel.engine._arrays import is_lazy, partitions
from daskpanel.panel._checks import DIMENSIONS, find_name
from daskpanel.panel._exact import LARGEST_EXACT, spelt
from daskpanel.panel._missing import is_missing
from daskpanel.panel._trading import TradingDays
from daskpanel.readers._build import Layout, build, build_in_memory
from daskpanel.readers._rows import Batch, Coded
from daskpanel.readers._time_parts import TimeParts

_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_SEPARATOR = " / "


@public
def from_frame(
    frame: Any,
    *,
    unit: str | Sequence[str] | None,
    time: str | Sequence[str],
    freq: str | None = None,
    date_format: str | None = None,
    duplicates: str = "error",
    calendar: TradingDays | None = None,
) -> xr.Dataset:
    """Make a panel from a long pandas, Polars, Arrow or Dask frame with one row per unit and period.

    Args:
        frame: Numbers become float64 variables; text and dates keep their type.
        unit: The column or index level with the ids. None gives series over time alone, for `join`.
            Several, such as `["fund", "class"]`, give ids such as "7 / A", and stay as variables too.
        time: The column or index level with dates, periods or integers. Or several columns: a year with a
            month or a quarter, or a year, a month and a day.
        freq: "yearly", "quarterly", "monthly", "weekly", "daily" or "integer"; inferred by default.
        date_format: For dates in text or numbers that cannot be told apart otherwise: "dmy", "mdy", "ymd",
            "excel", "sas" or "stata" for day numbers, "stata-month", "stata-quarter", or a `strptime`
            pattern.
        duplicates: What to do with several rows for one unit and period. "error" refuses them. "first"
            and "last" keep one, by date and then by row order. "mean" and "sum" combine the numbers that
            are present, and take text from the last row. "drop" leaves the cell missing.
        calendar: For daily data, the trading days, as `set_calendar` takes them. Rows on other days are left
            out, and counted in `attrs["rows_off_calendar"]`. By default every date observed is a period.

    Example:
        >>> import pandas as pd
        >>> rows = pd.DataFrame({"fund": ["A", "A", "B"], "month": [202001, 202002, 202002], "ret": [1.2, -0.4, 0.7]})
        >>> dp.from_frame(rows, unit="fund", time="month")["ret"].to_pandas()
    """
    name = unit if unit is None or isinstance(unit, str) else _SEPARATOR.join(_unit_columns(unit))
    columns = [str(each) for each in time] if isinstance(time, list | tuple) else [str(time)]
    parts = None if len(columns) == 1 else TimeParts.asked(columns, freq)
    layout = Layout(name, " and ".join(columns), freq, date_format, duplicates, calendar=calendar)

    def batches(frames: Iterable[pd.DataFrame]) -> Iterator[Batch]:
        found = (frame_batch(each, unit, parts.columns[0] if parts else columns[0]) for each in frames)
        yield from map(parts.combined, found) if parts else found
        if parts:
            parts.finish()

    if is_lazy(frame) and hasattr(frame, "columns"):
        return build(batches(partitions(frame)), layout)
    return build_in_memory(batches([_as_pandas(frame)]), layout)


def _unit_columns(unit: object) -> list[str]:
    if not isinstance(unit, list | tuple):
        return [] if unit is None else [str(unit)]
    if not unit:
        raise PanelError("unit needs at least one column; None gives series over time alone")
    return [str(name) for name in unit]


def _as_pandas(frame: Any) -> pd.DataFrame:
    """Other libraries' frames come through Arrow's C stream, so none of them is imported."""
    if isinstance(frame, pd.DataFrame):
        return frame
    if hasattr(type(frame), "collect_schema") and hasattr(type(frame), "collect"):  # a lazy query
        frame = frame.collect()
    try:
        table = pa.RecordBatchReader.from_stream(frame).read_all()
    except (TypeError, pa.ArrowInvalid):
        raise PanelError(
            f"frame must be a pandas, Polars, Arrow or Dask frame, not a {type(frame).__name__}"
        ) from None
    columns = [_arrow_column(column) for column in table.columns]
    return pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(table.column_names, axis="columns")


def _arrow_column(column: pa.ChunkedArray) -> pd.Series:
    """Text and whole numbers stay in Arrow's types, in which they need no Python object and stay exact."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if pa.types.is_dictionary(column.type):
        plain = pa.large_string() if pa.types.is_string_view(kind) else kind
        column = pa.chunked_array(
            [part.dictionary.cast(plain).take(part.indices) for part in column.chunks], plain
        )
    if pa.types.is_string_view(kind) or pa.types.is_string(kind) or pa.types.is_large_string(kind):
        return pd.Series(pd.arrays.ArrowExtensionArray(column.cast(pa.large_string())))
    if holds_no_values(kind) or (pa.types.is_integer(kind) and column.null_count):
        return pd.Series(pd.arrays.ArrowExtensionArray(column))
    return column.to_pandas(date_as_object=False)


def frame_batch(frame: pd.DataFrame, unit: str | Sequence[str] | None, time: str) -> Batch:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    frame = frame.set_axis([str(name) for name in frame.columns], axis="columns")
    names = [find_name(name, list(frame.columns), "column") for name in _unit_columns(unit)]
    _, time, variables = column_roles(list(frame.columns), names[0] if len(names) == 1 else None, time)
    columns = {variable: _plain(frame[name]) for name, variable in variables.items()}
    if unusable := [name for name, column in columns.items() if _is_unusable(column)]:
        warn(
            f"left out {listing(map(repr, unusable))}: a variable holds numbers, text or dates, one in a cell"
        )
    return Batch(
        _ids([_labels(_plain(frame[name])) for name in names]) if names else None,
        _labels(_plain(frame[time])),
        {name: _values(column) for name, column in columns.items() if name not in unusable},
        {name: {"categorical": 1} for name, column in columns.items() if _holds_codes(column)},
    )


def _holds_codes(column: pd.Series) -> bool:
    """Whether it is a Categorical of numbers, with more of them than one dummy stands for."""
    kind = column.dtype
    return (
        isinstance(kind, pd.CategoricalDtype)
        and kind.categories.dtype.kind in "iuf"
        and len(kind.categories) > 2
    )


def _plain(column: pd.Series) -> pd.Series:
    """Arrow's dictionaries as their values."""
    if isinstance(column.dtype, pd.ArrowDtype) and pa.types.is_dictionary(column.dtype.pyarrow_dtype):
        values = pa.array(column.array).cast(column.dtype.pyarrow_dtype.value_type)
        return pd.Series(pd.arrays.ArrowExtensionArray(values), column.index, name=column.name)
    return column


def holds_no_values(kind: pa.DataType) -> bool:
    """Lists, records and spans of the calendar."""
    return pa.types.is_nested(kind) or pa.types.is_interval(kind)


def _is_unusable(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.ArrowDtype):
        return holds_no_values(column.dtype.pyarrow_dtype)
    if column.dtype == object and pd.api.types.infer_dtype(column).startswith(("mixed", "unknown")):
        return not all(isinstance(value, Hashable) for value in column)
    return column.dtype.kind == "c"


def column_roles(names: Sequence[str], unit: str | None, time: str) -> tuple[str | None, str, dict[str, str]]:
    """The unit column, the time column, and the variable that each other column becomes."""
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise PanelError(f"several columns share a name: {listing(map(repr, repeated))}; rename them")
    unit = None if unit is None else find_name(str(unit), names, "column")
    time = find_name(str(time), names, "column")
    variables = {name: name for name in names if name not in (unit, time)}
    for name in set(DIMENSIONS) & set(variables):
        while variables[name] in names:
            variables[name] += "_"
        warn(f"column {name!r} is kept as {variables[name]!r}, because a panel's dimension has its name")
    return unit, time, variables


def _labels(column: pd.Series) -> Coded:
    if _is_unusable(column):
        raise PanelError(
            f"column {column.name!r} cannot label rows: it needs a number, text or a date in each"
        )
    coded = Coded.of(column)
    blank = (
        is_missing(np.asarray(coded.labels))
        if coded.labels.dtype.kind in "OU"
        else np.zeros(len(coded.labels), bool)
    )
    missing = np.append(blank, True)[coded.codes] if blank.any() else coded.codes < 0
    if missing.any():
        raise PanelError(
            f"column {column.name!r} is missing in {counted(int(missing.sum()), 'row')}, first at index "
            f"{column.index[missing][0]}; fill or drop such rows"
        )
    return coded


def _ids(parts: list[Coded]) -> Coded:
    """One id for each combination. A slash within a part is doubled, so that no two combinations read alike."""
    if len(parts) == 1:
        return parts[0]
    codes = parts[0].codes.astype(np.int64)
    for part in parts[1:]:
        codes = pd.factorize(codes * len(part.labels) + part.codes)[0]
    rows = np.empty(codes.max(initial=-1) + 1, np.int64)
    rows[codes] = np.arange(len(codes))
    texts = []
    for part in parts:
        labels = np.asarray(part.labels)
        words = spelt(labels) if labels.dtype.kind in "iuf" else part.labels.astype(str)
        texts.append(np.array([word.replace("/", "//") for word in words], object)[part.codes[rows]])
    return Coded(
        codes, pd.Index([_SEPARATOR.join(words) for words in zip(*texts, strict=True)], dtype=object)
    )


def _values(column: pd.Series) -> NDArray[np.float64] | Coded | None:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu" and len(column):
        plain = column.to_numpy()
        if plain[0] == plain[0] and (
            plain.dtype.kind == "f" or -LARGEST_EXACT < plain.min() <= plain.max() < LARGEST_EXACT
        ):
            return plain.astype(np.float64, copy=False)
    if (
        isinstance(column.dtype, pd.CategoricalDtype)
        and pd.api.types.infer_dtype(column.cat.categories) == "string"
    ):
        column = column.cat.remove_categories([""]) if "" in column.cat.categories else column
        return None if column.isna().all() else Coded.of(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = np.append(column.cat.categories.to_numpy(dtype=object), np.nan)
        column = pd.Series(labels[column.cat.codes.to_numpy()], dtype=object)
    if column.dtype == object:
        column = column.mask(is_missing(column.to_numpy()), None)
    if column.isna().all():
        return None
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in ("date", "datetime"):
        return Coded.of(np.array(column.astype(object).where(column.notna(), None), dtype="datetime64[us]"))
    if kind not in _NUMBER_KINDS:
        coded = Coded.of(column)
        return None if len(coded.labels) == 1 and coded.labels[0] == "" else coded
    numbers = column.to_numpy(dtype=np.float64, na_value=np.nan)
    if (
        kind != "floating"
        and np.nanmax(np.abs(numbers)) >= LARGEST_EXACT
        and not (np.floor(numbers) < numbers).any()
    ):
        coded = Coded.of(column)  # long ids, which floats would merge, are kept as text
        return Coded(coded.codes, pd.Index(spelt(coded.labels.to_numpy(dtype=object)), dtype=object))
    return numbers
