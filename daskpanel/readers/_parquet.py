"""Parquet files, streamed in batches."""

import re
from collections.abc import Iterator
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from daskpanel._errors import PanelError
from daskpanel.panel._frames import frame_batch
from daskpanel.panel._rows import Batch
from daskpanel.readers._cells import CellColumn, coded_text, convert_columns
from daskpanel.readers._options import ReadOptions
from daskpanel.readers._sources import Source

_BATCH_CELLS = 4_000_000
_PANDAS_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
_PARTITION = re.compile(r"/([^/=]+)=([^/]*)(?=/)")
_NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}


def parquet_batches(source: Source, options: ReadOptions, columns: dict[str, CellColumn]) -> Iterator[Batch]:
    """The file's rows, with the types that it declares. Folders named `column=value` add that column."""
    with source.open() as file:
        table = parquet.ParquetFile(file)
        stored = [name for name in table.schema_arrow.names if not _PANDAS_INDEX.fullmatch(name)]
        partitions = {
            name: unquote(value) for name, value in _PARTITION.findall(source.path) if name not in stored
        }
        roles = options.roles([*stored, *partitions], source.name)
        needed = [name for name in roles.needed if name in stored]
        first = 0
        for batch in table.iter_batches(max(1, _BATCH_CELLS // len(roles.needed)), columns=needed):
            arrays = dict(zip(batch.schema.names, batch.columns, strict=True))
            arrays |= {
                name: pa.repeat(value, len(batch))
                for name, value in partitions.items()
                if name in roles.needed
            }
            texts = {
                name: arrays.pop(name).cast(pa.string()) for name in roles.text if name in roles.variables
            }
            cells = {
                name: arrays.pop(name).cast(pa.string())
                for name in roles.variables
                if name not in texts and (name in roles.numbers or name in partitions)
            }
            for name in cells:
                columns.setdefault(
                    name, CellColumn(name, "number" if name in roles.numbers else None, options)
                )
            for name, array in arrays.items():
                if pa.types.is_nested(array.type):
                    raise PanelError(
                        f"{source.name}: column {name!r} holds {array.type}; leave it out with columns="
                    )

            frame = pa.table(arrays).to_pandas(date_as_object=False, types_mapper=_NULLABLE.get)
            frame.index = pd.RangeIndex(first, first + len(frame))
            try:
                typed = frame_batch(frame.rename(columns=roles.variables), roles.unit, roles.time)
            except PanelError as error:
                raise PanelError(f"{source.name}: {error}") from None

            def where(row: int, first: int = first) -> str:
                return f"{source.name}, row {first + row + 1:,}"

            spelt = convert_columns(columns, cells, True, where) | {
                name: coded_text(text) for name, text in texts.items()
            }
            values = typed.columns | {roles.variables[name]: value for name, value in spelt.items()}
            attributes = {roles.variables[name]: columns[name].attributes for name in cells}
            yield Batch(
                typed.unit, typed.time, {name: values[name] for name in roles.variables.values()}, attributes
            )
            first += len(frame)
