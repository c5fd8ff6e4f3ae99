"""Any table, as pieces of the columns that a model names: frames, files and panels."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from daskpanel._errors import PanelError, listing
from daskpanel.engine._arrays import is_lazy
from daskpanel.engine._pieces import Pieces
from daskpanel.engine._resources import cut
from daskpanel.engine._sizing import piece_count, piece_rows
from daskpanel.panel._checks import find_name
from daskpanel.readers._files import Files
from daskpanel.readers._formats import format_of
from daskpanel.readers._frames import _arrow_column, _as_pandas, _is_unusable, _plain, _values, from_frame
from daskpanel.readers._options import ONLY_IN_READ, ReadOptions, Roles
from daskpanel.readers._read import read
from daskpanel.readers._rows import Batch, Coded
from daskpanel.readers._sources import Source, find_sources
from daskpanel.readers._typed import _NULL_PARTITION, _PARTITION, _explained

Columns = Mapping[str, pd.Series]

_UNOFFERED = (*ONLY_IN_READ, "numbers", "missing", "invalid")


@dataclass(frozen=True)
class Table:
    """`open(names)` gives pieces, and the function that turns one into its columns.

    `text` has the columns that hold no numbers, each with the order of its categories if it has one. `held` counts the
    rows of a table that is in this process's memory, and so costs nothing to read again.
    """

    names: list[str]
    text: dict[str, list[Any]]
    open: Callable[[list[str]], tuple[Pieces, Callable[[Any], Columns]]]
    origin: Any = None
    held: int = 0

    def panel(self, names: list[str], unit: str, time: str) -> xr.Dataset:
        """Of these columns, which include the ids."""
        if is_path(self.origin):
            return read(self.origin, unit=unit, time=time, columns=names)
        return from_frame(self.origin[names], unit=unit, time=time)


def is_path(data: Any) -> bool:
    paths = data if isinstance(data, list | tuple) and data else [data]
    return all(isinstance(each, str | os.PathLike) for each in paths)


def open_table(data: Any, words: Collection[str], time: str | None) -> Table:
    """`words` include the name of every column that will be wanted."""
    folded = {word.strip().casefold() for word in words}

    def wanted(names: Sequence[str]) -> list[str]:
        chosen = [name for name in names if name.strip().casefold() in folded]
        if repeated := {name for name in chosen if chosen.count(name) > 1}:
            raise PanelError(f"several columns share a name: {listing(map(repr, repeated))}; rename them")
        return chosen

    if is_path(data):
        sources = find_sources(data)
        typed = all(format_of(source) == "parquet" for source in sources)
        return replace(
            _parquet_table(sources, wanted) if typed else _streamed_table(sources, wanted, time), origin=data
        )
    if is_lazy(data) and hasattr(data, "columns"):
        return _dask_table(data, wanted)
    names = _foreign_names(data)
    if names is not None:
        data = data.select(wanted(names) or names[:1])
    elif not isinstance(data, pd.DataFrame) and not hasattr(data, "__arrow_c_stream__"):
        raise PanelError(
            f"data must be a panel, a pandas, Polars, Arrow or Dask frame, or files, not a {type(data).__name__}"
        )
    frame = _flat(_as_pandas(data))
    text = _text_columns(_chosen(frame, wanted(list(frame.columns))))
    return Table(names or list(frame.columns), text, partial(_slices, frame), frame, len(frame))


def _foreign_names(data: Any) -> list[str] | None:
    """Of a Polars or Arrow table, whose other columns then need not be converted."""
    if isinstance(data, pa.Table | pa.RecordBatch):
        return list(data.schema.names)
    return list(data.collect_schema().names()) if hasattr(type(data), "collect_schema") else None


def _flat(frame: Any) -> Any:
    """With text for names, and the named levels of the index as columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    return frame.set_axis([str(name) for name in frame.columns], axis="columns")


def _chosen(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Indexing with a list would copy the columns."""
    return pd.DataFrame({name: frame[name].reset_index(drop=True) for name in names}, copy=False)


def _text_columns(frame: pd.DataFrame) -> dict[str, list[Any]]:
    found = {}
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            found[name] = list(column.cat.categories)
        elif _is_unusable(column):
            raise PanelError(f"column {name!r} must hold a number, text or a date in each cell")
        elif column.dtype.kind not in "biuf" and (
            column.dtype != object or isinstance(_values(column.dropna()[:1000]), Coded)
        ):
            found[name] = []
    return {name: order for name, order in found.items() if not _is_decimal(frame[name].dtype)}


def _is_decimal(kind: Any) -> bool:
    return isinstance(kind, pd.ArrowDtype) and pa.types.is_decimal(kind.pyarrow_dtype)


def _slices(frame: pd.DataFrame, names: list[str]) -> tuple[Pieces, Callable[[Any], Columns]]:
    chosen, parts = (
        _chosen(frame, names),
        cut(range(len(frame)), piece_count(len(frame), len(names) - 2, True)),
    )
    return Pieces.of([chosen.iloc[part.start : part.stop].reset_index(drop=True) for part in parts]), _series


def _series(frame: pd.DataFrame) -> Columns:
    return {name: _plain(column) for name, column in _flat(frame).items()}


def _dask_table(frame: Any, wanted: Callable[[Sequence[str]], list[str]]) -> Table:
    if frame.index.name is not None and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    frame = frame.rename(columns={name: str(name) for name in frame.columns if not isinstance(name, str)})
    kinds = {name: frame.dtypes[name] for name in wanted(list(frame.columns))}
    text = {
        name: list(kind.categories) if getattr(kind, "ordered", False) else []
        for name, kind in kinds.items()
        if kind.kind not in "biuf" and not _is_decimal(kind)
    }
    return Table(
        list(frame.columns), text, lambda names: (Pieces.lazy(frame[names].to_delayed), _series), frame
    )


def _parquet_table(sources: list[Source], wanted: Callable[[Sequence[str]], list[str]]) -> Table:
    from pyarrow import parquet

    sizes, schemas = [], []
    for source in sources:
        with source.open() as file, _explained(source):
            opened = parquet.ParquetFile(file)
            schemas.append({name: pa.null() for name in _partitions(source)} | _types(opened.schema_arrow))
            sizes.append([opened.metadata.row_group(i).num_rows for i in range(opened.num_row_groups)])
    text: dict[str, list[Any]] = {}
    for name in wanted(list(schemas[0])):
        for source, schema in zip(sources, schemas, strict=True):
            if name not in schema:
                raise PanelError(f"{source.name} lacks the column {name!r}, which {sources[0].name} has")
            folder = _partitions(source).get(name) if pa.types.is_null(schema[name]) else None
            if not _holds_numbers(schema[name]) or not (folder or "0").lstrip("-").isdecimal():
                text[name] = []

    def pieces(names: list[str]) -> tuple[Pieces, Callable[[Any], Columns]]:
        found: list[list[tuple[Source, list[int]]]] = [[]]
        total = sum(map(sum, sizes))
        rows, most = 0, min(piece_rows(len(names) - 2), -(-total // piece_count(total, len(names) - 2)))
        for source, groups in zip(sources, sizes, strict=True):
            for group, size in enumerate(groups):
                if rows and rows + size / 2 > most:
                    rows = 0
                    found.append([])
                if not found[-1] or found[-1][-1][0] is not source:
                    found[-1].append((source, []))
                found[-1][-1][1].append(group)
                rows += size
        return Pieces.of(found), partial(_row_groups, names, set(text))

    return Table(list(schemas[0]), text, pieces)


def _types(schema: pa.Schema) -> dict[str, pa.DataType]:
    return dict(zip(schema.names, schema.types, strict=True))


def _holds_numbers(kind: pa.DataType) -> bool:
    tests = (
        pa.types.is_integer,
        pa.types.is_floating,
        pa.types.is_decimal,
        pa.types.is_boolean,
        pa.types.is_null,
    )
    return any(test(kind) for test in tests)


def _partitions(source: Source) -> dict[str, str | None]:
    """The columns that folders named `column=value` add."""
    return {
        name: None if value == _NULL_PARTITION else unquote(value)
        for name, value in _PARTITION.findall(source.path)
    }


def _row_groups(names: list[str], text: set[str], parts: list[tuple[Source, list[int]]]) -> Columns:
    from pyarrow import parquet

    tables = []
    for source, groups in parts:
        with source.open() as file, _explained(source):
            opened = parquet.ParquetFile(file)
            stored = [name for name in names if name in opened.schema_arrow.names]
            table = opened.read_row_groups(groups, stored, use_threads=False)
            rows = sum(opened.metadata.row_group(group).num_rows for group in groups)
            columns = dict(zip(stored, map(table.column, stored), strict=True))
            for name in set(names) - set(stored):
                value = pa.scalar(_partitions(source)[name], pa.string())
                columns[name] = pa.repeat(value if name in text else value.cast(pa.int64()), rows)
            tables.append(pa.table({name: columns[name] for name in names}))
    if not tables:
        return dict.fromkeys(names, pd.Series([], dtype=float))
    try:
        table = pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException as error:
        raise PanelError(f"the files differ in a column's type: {error}") from None
    return {name: _arrow_column(table[name]) for name in names}


class _Names(Exception):
    """Ends a reading once the header is known."""


@dataclass(frozen=True)
class _Options(ReadOptions):
    """Without `columns` they only find the names. Columns keep those, even "unit" and "time"."""

    def roles(self, names: Sequence[str]) -> Roles:
        if self.columns is None:
            raise _Names(*names)
        key, *chosen = (find_name(name, names, "column") for name in (self.time, *self.columns))
        return Roles(None, key, {name: name for name in chosen if name != key}, frozenset(), frozenset())


def _streamed_table(
    sources: list[Source], wanted: Callable[[Sequence[str]], list[str]], time: str | None
) -> Table:
    """Formats that one process must read from start to end.

    Their readers need a column that is never blank. Without `time` it is the first, under a header in the first line.
    """
    options = _Options(
        None, time or "", header=None if time else (1,), dated=bool(time), unoffered=_UNOFFERED
    )
    try:
        Files(sources, options).consumed(list)
        raise PanelError(f"{sources[0].name} has no rows")
    except _Names as found:
        names = list(found.args)
    key, chosen = find_name(time or names[0], names, "column"), wanted(names)
    text: dict[str, list[Any]] = {}

    def pieces(batches: Iterator[Batch]) -> Iterator[dict[str, Any]]:
        text.clear()
        for batch in batches:
            columns = batch.columns | ({key: _as_numbers(batch.time)} if key in chosen else {})
            text.update({name: [] for name, values in columns.items() if isinstance(values, Coded)})
            yield {name: _as_series(columns.get(name), len(batch.time.codes)) for name in chosen}

    try:
        files = Files(sources, replace(options, time=key, columns=tuple(chosen)))
        found_pieces = files.consumed(lambda batches: Pieces.streamed(pieces(batches)))
    except PanelError as error:
        if time or repr(key) not in str(error):
            raise
        raise PanelError(f"{error}. Or give time=, a column that is never blank") from None
    if not len(found_pieces):
        raise PanelError(f"{sources[0].name} has no rows")
    return Table(names, text, lambda _: (found_pieces, dict))


def _as_numbers(column: Coded) -> Any:
    if column.labels.dtype.kind in "mM":
        return column
    numbers = pd.to_numeric(pd.Series(np.asarray(column.labels)), errors="coerce")
    exact = numbers.notna().all() and numbers.is_unique and numbers.abs().max() < 2**53
    return numbers.to_numpy(float)[column.codes] if exact else column


def _as_series(values: Any, rows: int) -> pd.Series:
    if isinstance(values, Coded):
        return pd.Series(pd.Categorical.from_codes(values.codes, values.labels))
    return pd.Series(np.full(rows, np.nan) if values is None else values)
