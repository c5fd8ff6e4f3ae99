"""Parquet, Stata and SAS files, which declare their columns' types."""

import re
import struct
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from daskpanel._errors import PanelError
from daskpanel.panel._frames import frame_batch
from daskpanel.panel._rows import Batch
from daskpanel.readers._cells import CellColumn, coded_text, convert_columns
from daskpanel.readers._options import ReadOptions, Roles
from daskpanel.readers._sources import Source

Columns = dict[str, CellColumn]

_BATCH_CELLS = 4_000_000
_PANDAS_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
_PARTITION = re.compile(r"/([^/=]+)=([^/]*)(?=/)")
_NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
_SAS_DATE = re.compile(
    r"DATE$|(?:YYMMDD|MMDDYY|DDMMYY|YYMM|YYQ)[BCDNPS]?$|MONYY|YYMON|[BE]8601DA|WORDDAT|WEEKDAT"
)
_SAS_MOMENT = re.compile(r"DATETIME|[BE]8601DT")
_IBM_ZERO = 1e-78  # pandas decodes a transport file's zero as 16^-65


def parquet_batches(source: Source, options: ReadOptions, columns: Columns) -> Iterator[Batch]:
    """Folders named `column=value` add that column."""
    with source.open() as file:
        table = parquet.ParquetFile(file)
        stored = [name for name in table.schema_arrow.names if not _PANDAS_INDEX.fullmatch(name)]
        partitions = {
            name: unquote(value) for name, value in _PARTITION.findall(source.path) if name not in stored
        }
        roles = options.roles([*stored, *partitions], source.name)
        needed = [name for name in roles.needed if name in stored]
        arrays = (
            dict(zip(batch.schema.names, batch.columns, strict=True))
            | {
                name: pa.repeat(value, len(batch))
                for name, value in partitions.items()
                if name in roles.needed
            }
            for batch in table.iter_batches(max(1, _BATCH_CELLS // len(roles.needed)), columns=needed)
        )
        yield from _batches(source, arrays, roles, options, columns, spelt=partitions)


@contextmanager
def _explained(source: Source) -> Iterator[None]:
    try:
        yield
    except PanelError:
        raise
    except UnicodeError:
        raise PanelError(
            f"the text in {source.name} is not in its stated encoding; give encoding=, such as 'cp1252'"
        ) from None
    except (ValueError, LookupError, TypeError, OverflowError, struct.error) as error:
        raise PanelError(
            f"cannot read {source.name}, which may be cut or damaged: {str(error)[:200]}"
        ) from error


def _arrays(frame: pd.DataFrame, roles: Roles) -> dict[str, pa.Array]:
    """These formats hold ids as floats."""
    arrays = {name: pa.array(frame[name], from_pandas=True) for name in roles.needed}
    for name in set(arrays).intersection([roles.unit, roles.time, *roles.text]):
        if (
            frame[name].dtype.kind == "f"
            and ((frame[name].dropna() % 1 == 0) & (frame[name].dropna().abs() < 2**63)).all()
        ):
            arrays[name] = arrays[name].cast(pa.int64(), safe=False)
    return {
        name: array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
        for name, array in arrays.items()
    }


def stata_batches(source: Source, options: ReadOptions, columns: Columns) -> Iterator[Batch]:
    """A column with a distinct label for every value is read as its labels, unless `numbers` names it."""
    with source.open() as file, _explained(source):
        reader = pd.read_stata(file, iterator=True, convert_categoricals=False)
        with reader:
            names, tables = list(reader.variable_labels()), reader.value_labels()
            roles = options.roles(names, source.name)
            # pandas offers no public way to learn which table of labels belongs to a column.
            labels = {
                name: tables[table]
                for name, table in zip(names, reader._lbllist, strict=True)
                if table in tables
                and name in roles.needed
                and name != roles.time
                and name not in roles.numbers
            }
        file.seek(0)
        frames = pd.read_stata(file, chunksize=max(1, _BATCH_CELLS // len(names)), convert_categoricals=False)
        yield from _batches(
            source, (_arrays(frame, roles) for frame in _labelled(frames, labels)), roles, options, columns
        )


def _labelled(
    frames: Iterable[pd.DataFrame], labels: Mapping[str, Mapping[Any, str]]
) -> Iterator[pd.DataFrame]:
    for number, frame in enumerate(frames):
        if number == 0:
            labels = {
                name: table
                for name, table in labels.items()
                if len(set(table.values())) == len(table)
                and frame[name].count()
                and frame[name].dropna().isin(list(table)).all()
            }
        for name, table in labels.items():
            frame[name] = frame[name].map(
                {code: table.get(code, f"{code:.15g}") for code in frame[name].dropna().unique()}
            )
        yield frame


def sas_batches(source: Source, options: ReadOptions, columns: Columns) -> Iterator[Batch]:
    kind = source.kind()
    with source.open() as file, _explained(source), warnings.catch_warnings():
        warnings.filterwarnings("error", "xport file may be corrupted")
        try:
            reader = pd.read_sas(
                file,
                format=kind,
                iterator=True,
                encoding=options.encoding or ("utf-8" if kind == "xport" else "infer"),
            )
        except UserWarning:
            raise PanelError(f"{source.name} is cut or damaged") from None
        if kind == "xport":
            reader.nobs = _transport_rows(reader)
        names = list(reader.columns if kind == "xport" else reader.column_names)
        roles = options.roles(names, source.name)

        def frames() -> Iterator[pd.DataFrame]:
            rows, size = (
                reader.nobs if kind == "xport" else reader.row_count,
                max(1, _BATCH_CELLS // len(names)),
            )
            for start in range(0, rows, size):
                frame = reader.read(min(size, rows - start))
                if len(frame) < min(size, rows - start):
                    raise PanelError(
                        f"{source.name} is cut: it has fewer than the {rows:,} rows that it declares"
                    )
                yield _transported(frame, reader.fields) if kind == "xport" else frame

        yield from _batches(source, (_arrays(frame, roles) for frame in frames()), roles, options, columns)


def _transport_rows(reader: Any) -> int:
    """Spaces pad the file to a multiple of 80 bytes. pandas takes those in the last rows for padding too."""
    file, length = reader.filepath_or_buffer, reader.record_length
    size = file.seek(0, 2) - reader.record_start
    file.seek(-min(size, 79), 2)
    tail = file.read()
    file.seek(reader.record_start)
    rows = -(-(size - len(tail) + len(tail.rstrip(b" "))) // length)
    if rows * length > size:
        raise ValueError("its last row is incomplete")
    return rows


def _transported(frame: pd.DataFrame, fields: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
    for name, field in zip(frame, fields, strict=True):
        if field["ntype"] == "numeric":
            values, shown = (
                frame[name].mask(frame[name].abs() < _IBM_ZERO, 0.0),
                field["nform"].decode().upper(),
            )
            seconds = 86_400 if _SAS_DATE.match(shown) else 1 if _SAS_MOMENT.match(shown) else 0
            frame[name] = (
                np.datetime64("1960-01-01") + (values * seconds).to_numpy().astype("timedelta64[s]")
                if seconds
                else values
            )
    return frame


def _batches(
    source: Source,
    tables: Iterable[dict[str, pa.Array]],
    roles: Roles,
    options: ReadOptions,
    columns: Columns,
    spelt: Iterable[str] = (),
) -> Iterator[Batch]:
    """Text stays text, but for the `spelt` columns and those that the user calls numbers."""
    first, markers = 0, ("", *map(str, options.missing))
    for arrays in tables:
        cells, texts = {}, {}
        for name, array in list(arrays.items()):
            kind = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
            is_text = pa.types.is_string(kind) or pa.types.is_large_string(kind)
            if pa.types.is_nested(kind):
                raise PanelError(f"{source.name}: column {name!r} holds {kind}; leave it out with columns=")
            if name not in roles.variables:
                continue
            if name not in roles.text and is_text and (name in roles.numbers or name in spelt):
                cells[name] = arrays.pop(name).cast(pa.string())
                columns.setdefault(name, CellColumn(name, roles.kind(name), options))
            elif name in roles.text or (is_text and array.null_count < len(array)):
                texts[name] = coded_text(arrays.pop(name).cast(pa.string()), markers)
        frame = pa.table(arrays).to_pandas(date_as_object=False, types_mapper=_NULLABLE.get)
        frame.index = pd.RangeIndex(first, first + len(frame))
        try:
            typed = frame_batch(frame.rename(columns=roles.variables), roles.unit, roles.time)
        except PanelError as error:
            raise PanelError(f"{source.name}: {error}") from None
        converted = convert_columns(columns, cells, True, partial(_locate, source.name, first)) | texts
        values = typed.columns | {roles.variables[name]: value for name, value in converted.items()}
        attributes = {roles.variables[name]: columns[name].attributes for name in cells}
        yield Batch(
            typed.unit, typed.time, {name: values[name] for name in roles.variables.values()}, attributes
        )
        first += len(frame)


def _locate(name: str, first: int, row: int) -> str:
    return f"{name}, row {first + row + 1:,}"
