"""Parquet, Stata and SAS files, which declare their columns' types."""

import re
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import count, islice
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from daskpanel._errors import PanelError, listing, warn
from daskpanel.readers._cells import coded_text
from daskpanel.readers._columns import convert_columns
from daskpanel.readers._formats import format_of
from daskpanel.readers._frames import frame_batch, holds_no_values
from daskpanel.readers._options import Roles
from daskpanel.readers._reading import Reading
from daskpanel.readers._rows import Batch
from daskpanel.readers._sources import Source

_BATCH_CELLS, _SAMPLE_CELLS = 4_000_000, 50_000
_PANDAS_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
_PARTITION = re.compile(r"/([^/=]+)=([^/]*)(?=/)")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
_SAS_DATES = [
    f"{order}{separator}{width}"
    for order in ("YYMMDD", "MMDDYY", "DDMMYY", "YYMM", "YYQ", "MONYY", "YYMON", "MMYY", "YYQR")
    for separator in ("", *"BCDNPS")
    for width in ("", *range(4, 11))
] + [
    f"{name}{width}"
    for name in (
        "WORDDATE",
        "WORDDATX",
        "WEEKDATE",
        "WEEKDATX",
        "NLDATE",
        "YEAR",
        "JULIAN",
        "E8601DA",
        "B8601DA",
    )
    for width in ("", *range(2, 38))
]


def _batch_rows(reading: Reading, columns: int) -> int:
    return max(1, (_SAMPLE_CELLS if reading.options.sample else _BATCH_CELLS) // columns)


def parquet_batches(source: Source, reading: Reading) -> Iterator[Batch]:
    """Folders named `column=value` add that column."""
    from pyarrow import parquet

    with source.open() as file:
        table = parquet.ParquetFile(file)
        stored = [name for name in table.schema_arrow.names if not _PANDAS_INDEX.fullmatch(name)]
        partitions = {
            name: pa.scalar(None if value == _NULL_PARTITION else unquote(value), pa.string())
            for name, value in _PARTITION.findall(source.path)
            if name not in stored
        }
        roles = reading.roles([*stored, *partitions], source.name)
        roles = _without_unusable(roles, table.schema_arrow, source)
        needed = [name for name in roles.needed if name in stored]
        arrays = (
            dict(zip(batch.schema.names, batch.columns, strict=True))
            | {
                name: pa.repeat(value, len(batch))
                for name, value in partitions.items()
                if name in roles.needed
            }
            for batch in table.iter_batches(_batch_rows(reading, len(roles.needed)), columns=needed)
        )
        yield from _batches(source, arrays, roles, reading, spelt=partitions)


def _without_unusable(roles: Roles, schema: pa.Schema, source: Source) -> Roles:
    unusable = {
        field.name: field.type
        for field in schema
        if field.name in roles.variables and holds_no_values(field.type)
    }
    if unusable:
        warn(
            f"{source.name}: left out {listing(map(repr, unusable))}: a variable holds numbers, text or dates, "
            f"not {next(iter(unusable.values()))}"
        )
    return replace(roles, variables={old: new for old, new in roles.variables.items() if old not in unusable})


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


def frame_batches(
    source: Source, frames: Iterable[pd.DataFrame], roles: Roles, reading: Reading
) -> Iterator[Batch]:
    with _explained(source):
        yield from _batches(source, (_arrays(frame, roles) for frame in frames), roles, reading)


def stata_batches(source: Source, reading: Reading) -> Iterator[Batch]:
    """A column with a distinct label for every value is read as its labels, unless `numbers` names it."""
    with source.open() as file, _explained(source):
        reader = pd.read_stata(file, iterator=True, convert_categoricals=False)
        with reader:
            names, tables = list(reader.variable_labels()), reader.value_labels()
            roles = reading.roles(names, source.name)
            # pandas offers no public way to learn which table of labels belongs to a column.
            labels = {
                name: tables[table]
                for name, table in zip(names, reader._lbllist, strict=True)
                if table in tables
                and name in roles.needed
                and name != roles.time
                and name not in roles.numbers
            }

        def frames(columns: list[str] | None = None) -> Iterator[pd.DataFrame]:
            file.seek(0)
            size = _batch_rows(reading, len(names))
            with pd.read_stata(file, chunksize=size, convert_categoricals=False, columns=columns) as parts:
                yield from islice(parts, 1 if reading.options.sample else None)

        labels = {name: table for name, table in labels.items() if len(set(table.values())) == len(table)}
        for frame in frames(list(labels)) if labels else ():
            labels = {name: table for name, table in labels.items() if frame[name].dropna().isin(table).all()}
        labelled = (
            frame.assign(**{name: frame[name].map(table).astype(object) for name, table in labels.items()})
            for frame in frames()
        )
        yield from frame_batches(source, labelled, roles, reading)


def sas_batches(source: Source, reading: Reading) -> Iterator[Batch]:
    """Through pyreadstat: pandas' readers can lose a transport file's last row and its zeros."""
    import pyreadstat

    transport = format_of(source) == "xport"
    with source.open() as file, _explained(source):
        if transport and file.seek(0, 2) % 80:
            raise ValueError("it ends within a record")

        def read(**part: Any) -> Any:
            file.seek(0)
            try:
                reader: Any = pyreadstat.read_xport if transport else pyreadstat.read_sas7bdat
                return reader(file, encoding=reading.options.encoding, extra_date_formats=_SAS_DATES, **part)
            except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
                raise ValueError(str(error)) from error

        roles = reading.roles(read(metadataonly=True)[1].column_names, source.name)
        size = 2 * _batch_rows(reading, len(roles.needed))  # each call skips through the rows before it

        def frames() -> Iterator[pd.DataFrame]:
            for start in count(0, size):
                frame, _ = read(usecols=roles.needed, row_offset=start, row_limit=size)
                if len(frame):
                    yield frame
                if len(frame) < size:
                    return

        yield from frame_batches(source, frames(), roles, reading)


def _batches(
    source: Source,
    tables: Iterable[dict[str, pa.Array]],
    roles: Roles,
    reading: Reading,
    spelt: Iterable[str] = (),
) -> Iterator[Batch]:
    """Text stays text, but for the `spelt` columns and those that the user calls numbers."""
    first, markers = 0, ("", *map(str, reading.options.missing))
    for arrays in tables:
        cells, texts, columns = {}, {}, {}
        arrays, rows = _without_blank_rows(arrays, roles)
        for name, array in list(arrays.items()):
            kind = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
            is_text = pa.types.is_string(kind) or pa.types.is_large_string(kind)
            arrays[name] = array if is_text else array.cast(kind)
            if name not in roles.variables:
                continue
            if name not in roles.text and is_text and (name in roles.numbers or name in spelt):
                cells[name] = arrays.pop(name).cast(pa.string())
                columns[name] = reading.column(name, roles)
            elif name in roles.text or (is_text and array.null_count < len(array)):
                texts[name] = coded_text(arrays.pop(name).cast(pa.string()), markers)
        frame = pa.table(arrays).to_pandas(date_as_object=False, types_mapper=_NULLABLE.get)
        frame.index = first + np.flatnonzero(rows)
        try:
            typed = frame_batch(frame.rename(columns=roles.variables), roles.unit, roles.time)
        except PanelError as error:
            raise PanelError(f"{source.name}: {error}") from None
        converted = convert_columns(columns, cells, True, partial(_locate, source.name, frame.index)) | texts
        values = typed.columns | {roles.variables[name]: value for name, value in converted.items()}
        attributes = {roles.variables[name]: columns[name].attributes for name in cells}
        yield Batch(
            typed.unit, typed.time, {name: values[name] for name in roles.variables.values()}, attributes
        )
        first += len(rows)


def _without_blank_rows(
    arrays: dict[str, pa.Array], roles: Roles
) -> tuple[dict[str, pa.Array], NDArray[np.bool_]]:
    """A row with nothing in it is left over from a spreadsheet."""
    blank = np.ones(len(arrays[roles.time]), bool)
    for name in (roles.time, *arrays):
        if not blank.any():
            return arrays, ~blank
        empty = pc.is_null(arrays[name], nan_is_null=True)
        if pa.types.is_string(arrays[name].type) or pa.types.is_large_string(arrays[name].type):
            empty = pc.equal(arrays[name], "").fill_null(True)
        blank &= np.asarray(empty)
    return {name: array.filter(~blank) for name, array in arrays.items()}, ~blank


def _locate(name: str, rows: pd.Index, row: int) -> str:
    return f"{name}, row {rows[row] + 1:,}"
