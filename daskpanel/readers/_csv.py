"""Delimited text, streamed in batches."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from daskpanel._errors import PanelError
from daskpanel.panel._rows import Batch, Coded
from daskpanel.readers._cells import CellColumn, Locator, coded_text, convert_columns
from daskpanel.readers._dialect import Dialect, sniff
from daskpanel.readers._options import ReadOptions, Roles
from daskpanel.readers._sources import Source

_BATCH_BYTES = 8 << 20


def csv_batches(source: Source, options: ReadOptions, columns: dict[str, CellColumn]) -> Iterator[Batch]:
    """The file's rows. `columns` carries what is known of each column from one file to the next."""
    dialect = sniff(source, options)
    names = [name or f"column_{position}" for position, name in enumerate(dialect.names, 1)]
    unnamed = {name for name, given in zip(names, dialect.names, strict=True) if not given}
    roles = options.roles(names, source.name)
    for name in roles.variables:
        kind = "text" if name in roles.text else "number" if name in roles.numbers else None
        columns.setdefault(name, CellColumn(name, kind, options))

    for cells, lines in _cell_batches(source, dialect, names, roles):

        def where(row: int, lines: Any = lines) -> str:
            return f"{source.name}, line {lines[row]:,}"

        variables = {name: cells[name] for name in roles.variables}
        unit = None if roles.unit is None else _ids(cells[roles.unit], roles.unit, where)
        time = _ids(cells[roles.time], roles.time, where)
        values = convert_columns(columns, variables, dialect.delimiter == ",", where)
        kept = {
            name: roles.variables[name] for name in values if name not in unnamed or values[name] is not None
        }
        yield Batch(
            unit,
            time,
            {variable: values[name] for name, variable in kept.items()},
            {variable: columns[name].attributes for name, variable in kept.items()},
        )


def _ids(cells: pa.Array, column: str, where: Locator) -> Coded:
    coded = coded_text(cells)
    if (coded.codes < 0).any():
        raise PanelError(
            f"{where(int(coded.codes.argmin()))}: column {column!r} is blank; fill or remove such rows"
        )
    return coded


def _cell_batches(
    source: Source, dialect: Dialect, names: list[str], roles: Roles
) -> Iterator[tuple[dict[str, pa.Array], Any]]:
    """Batches of text cells without the blank rows, each with its rows' line numbers."""
    ragged: list[Any] = []
    skipped: list[int] = []

    def on_ragged_row(row: Any) -> str:
        if row.text.strip(f'{dialect.delimiter}" \t\r\n\x1a'):
            ragged.append(row)
            return "error"
        skipped.append(row.number)
        return "skip"

    # Columns that are not wanted are parsed all the same, because a stray quote in one can hide rows.
    positions = [str(position) for position in range(len(names))]
    types = {
        position: pa.string() if name in roles.needed else pa.binary()
        for position, name in zip(positions, names, strict=True)
    }
    with source.open() as file:
        try:
            reader = csv.open_csv(
                file,
                csv.ReadOptions(
                    column_names=positions,
                    skip_rows=dialect.header_lines,
                    encoding=dialect.encoding,
                    block_size=_BATCH_BYTES,
                    use_threads=False,
                ),
                csv.ParseOptions(
                    delimiter=dialect.delimiter,
                    newlines_in_values=True,
                    ignore_empty_lines=False,
                    invalid_row_handler=on_ragged_row,
                ),
                csv.ConvertOptions(column_types=types),
            )
            done = dialect.header_lines
            for batch in reader:
                breaks = _line_breaks(batch)
                lines = done + 1 + np.arange(len(batch)) + breaks.cumsum() - breaks
                done += len(batch) + int(breaks.sum())
                lines += np.searchsorted(
                    np.array(skipped, np.int64) - np.arange(len(skipped)), lines, side="right"
                )
                if breaks.any():
                    _refuse_swallowed_rows(source, dialect, batch.filter(breaks > 0), lines[breaks > 0])
                batch = batch.select([names.index(name) for name in roles.needed]).rename_columns(
                    roles.needed
                )
                if dialect.spaced:
                    batch = pa.record_batch([_unquoted(column) for column in batch.columns], roles.needed)
                filled = _filled_rows(batch, roles.time)
                if filled is not None:
                    batch, lines = batch.filter(filled), lines[filled]
                yield dict(zip(roles.needed, batch.columns, strict=True)), lines
        except (pa.ArrowInvalid, UnicodeError) as error:
            raise PanelError(_explain(source, dialect, error, ragged)) from None


def _line_breaks(batch: pa.RecordBatch) -> Any:
    """The number of line breaks inside each row's quoted cells."""
    breaks = np.zeros(len(batch), np.int64)
    for cells in batch.columns:
        content = cells.buffers()[2]
        if content is not None and b"\n" in content.to_pybytes():
            breaks += np.asarray(pc.count_substring(cells, "\n"))
    return breaks


def _refuse_swallowed_rows(source: Source, dialect: Dialect, batch: pa.RecordBatch, lines: Any) -> None:
    """A quote that is never closed turns the rows after it into one cell, and the parser does not object."""
    separator = re.escape(dialect.delimiter)
    row_inside = f"\n(?:[^\n{separator}]*{separator}){{{min(len(dialect.names) - 1, 100)}}}"
    for cells in batch.columns:
        found = np.asarray(pc.match_substring_regex(cells, row_inside))
        if found.any():
            raise PanelError(
                f"{source.name}, line {lines[found.argmax()]:,}: a quote is not closed before the next row"
            )


def _unquoted(cells: pa.Array) -> pa.Array:
    """Arrow leaves the quotes on a cell that follows a space."""
    return pc.replace_substring_regex(cells, r'^\s+"(.*)"\s*$', r"\1")


def _filled_rows(batch: pa.RecordBatch, time: str) -> Any:
    """Which rows hold anything; None if all do."""

    def filled(cells: pa.Array) -> Any:
        return np.asarray(pc.binary_length(pc.ascii_trim_whitespace(cells))) > 0

    return None if filled(batch[time]).all() else np.any([filled(cells) for cells in batch.columns], axis=0)


def _explain(source: Source, dialect: Dialect, error: Exception, ragged: list[Any]) -> str:
    if ragged:
        row = ragged[0]
        return (
            f"{source.name}, line {row.number:,}: {row.actual_columns} cells where the header has "
            f"{row.expected_columns}: {row.text[:80]!r}; fix or remove the line"
        )
    if isinstance(error, UnicodeError) or "UTF8" in str(error):
        return f"{source.name} is not in {dialect.encoding} throughout; give its encoding=, such as 'cp1252'"
    if "Empty CSV" in str(error) or "Could not skip" in str(error):
        return f"{source.name} has no rows below its header"
    if "straddl" in str(error):
        return f"{source.name} has a row of over {_BATCH_BYTES >> 20} MB; look for an unclosed quote"
    return f"cannot read {source.name}: {' '.join(str(error).split())[:300]}"
