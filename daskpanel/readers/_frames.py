"""Panels from pandas and Dask frames."""

from collections import Counter
from collections.abc import Hashable, Sequence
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

_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


@public
def from_frame(
    frame: Any,
    *,
    unit: str | None,
    time: str,
    freq: str | None = None,
    date_format: str | None = None,
    duplicates: str = "error",
    calendar: TradingDays | None = None,
) -> xr.Dataset:
    """Make a panel from a long pandas or Dask frame with one row per unit and period.

    Args:
        frame: Numbers become float64 variables; text and dates keep their type.
        unit: The column or index level with the ids. None gives series over time alone, for `join`.
        time: The column or index level with dates, periods or integers.
        freq: "yearly", "quarterly", "monthly", "weekly", "daily" or "integer"; inferred by default.
        date_format: For dates in text or numbers that cannot be told apart otherwise: "dmy", "mdy", "ymd",
            "excel", "sas" or "stata" for day numbers, "stata-month", "stata-quarter", or a `strptime`
            pattern.
        duplicates: What to do with several rows for one unit and period. "error" refuses them. "first"
            and "last" keep one, by date and then by row order. "mean" and "sum" combine the numbers that
            are present, and take text from the last row. "drop" leaves the cell missing.
        calendar: For daily data, the trading days, as `set_calendar` takes them. Rows on other days are left
            out, and counted in `attrs["rows_off_calendar"]`. By default every date observed is a period.
    """
    layout = Layout(unit, time, freq, date_format, duplicates, calendar=calendar)
    if isinstance(frame, pd.DataFrame):
        return build_in_memory([frame_batch(frame, unit, time)], layout)
    if is_lazy(frame) and hasattr(frame, "columns"):
        return build((frame_batch(part, unit, time) for part in partitions(frame)), layout)
    raise PanelError(f"from_frame takes a pandas or Dask DataFrame, not a {type(frame).__name__}")


def frame_batch(frame: pd.DataFrame, unit: str | None, time: str) -> Batch:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    frame = frame.set_axis([str(name) for name in frame.columns], axis="columns")
    unit, time, variables = column_roles(list(frame.columns), unit, time)
    columns = {variable: _plain(frame[name]) for name, variable in variables.items()}
    if unusable := [name for name, column in columns.items() if _is_unusable(column)]:
        warn(
            f"left out {listing(map(repr, unusable))}: a variable holds numbers, text or dates, one in a cell"
        )
    return Batch(
        None if unit is None else _labels(_plain(frame[unit])),
        _labels(_plain(frame[time])),
        {name: _values(column) for name, column in columns.items() if name not in unusable},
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
    missing = np.isin(coded.codes, [-1, *(i for i, label in enumerate(coded.labels) if label == "")])
    if missing.any():
        raise PanelError(
            f"column {column.name!r} is missing in {counted(int(missing.sum()), 'row')}, first at index "
            f"{column.index[missing][0]}; fill or drop such rows"
        )
    return coded


def _values(column: pd.Series) -> NDArray[np.float64] | Coded | None:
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
