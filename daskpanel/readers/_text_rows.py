"""Delimited text as batches of text cells, with each row's line number."""

import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from daskpanel._errors import PanelError
from daskpanel.readers._dialect import Dialect
from daskpanel.readers._notes import Notes
from daskpanel.readers._options import Roles
from daskpanel.readers._sources import Source

LONGEST_LINE = 8 << 20


def text_rows(
    file: IO[bytes], source: Source, dialect: Dialect, roles: Roles, notes: Notes, before: int | None = None
) -> Iterator[tuple[dict[str, pa.Array], Any]]:
    """The rows that are not blank. `file` starts after `before` lines, or by default at the very top."""
    ragged: list[Any] = []
    skipped: list[int] = []
    offset, names = before or 0, dialect.columns

    def on_ragged_row(row: Any) -> str:
        cells = row.text.strip("\r\n\x1a").split(dialect.delimiter)
        if any(cell.strip('" \t') for cell in cells) and not notes.take(offset + row.number, cells):
            ragged.append(row._replace(number=offset + row.number))
            return "error"
        skipped.append(offset + row.number)
        return "skip"

    # Columns that are not wanted are parsed all the same, because a stray quote in one can hide rows.
    needed = set(roles.needed)
    types = {
        str(position): pa.string() if name in needed else pa.binary() for position, name in enumerate(names)
    }
    positions = {name: position for position, name in enumerate(names)}
    done = dialect.header_lines if before is None else before
    try:
        for batch in csv.open_csv(
            file,
            csv.ReadOptions(
                column_names=list(types),
                skip_rows=done - offset,
                encoding=dialect.encoding,
                block_size=LONGEST_LINE,
                use_threads=False,
            ),
            csv.ParseOptions(
                delimiter=dialect.delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=on_ragged_row,
            ),
            csv.ConvertOptions(column_types=types),
        ):
            breaks = _line_breaks(batch)
            lines = done + 1 + np.arange(len(batch)) + breaks.cumsum() - breaks
            done += len(batch) + int(breaks.sum())
            lines += np.searchsorted(
                np.array(skipped, np.int64) - np.arange(len(skipped)), lines, side="right"
            )
            if breaks.any():
                _refuse_swallowed_rows(source, dialect, batch.filter(breaks > 0), lines[breaks > 0])
            cells = batch.select([positions[name] for name in roles.needed]).rename_columns(roles.needed)
            if dialect.spaced:
                cells = pa.record_batch([_unquoted(column) for column in cells.columns], roles.needed)
            filled = _filled_rows(cells, roles.time)
            rows = np.arange(len(batch)) if filled is None else np.flatnonzero(filled)
            while len(rows) and notes.take(lines[rows[-1]], _row_texts(batch, rows[-1])):
                rows = rows[:-1]
            if len(rows):
                notes.passed(lines[rows[-1]] - breaks.sum())
                cells = cells if len(rows) == len(batch) else cells.take(rows)
                yield dict(zip(roles.needed, cells.columns, strict=True)), lines[rows]
    except (pa.ArrowInvalid, UnicodeError) as error:
        raise PanelError(_explain(source, dialect, error, ragged)) from None


def _row_texts(batch: pa.RecordBatch, row: int) -> list[str]:
    return [cells.cast(pa.binary())[row].as_py().decode(errors="replace") for cells in batch.columns]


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
        return f"{source.name} has a row of over {LONGEST_LINE >> 20} MB; look for an unclosed quote"
    return f"cannot read {source.name}: {' '.join(str(error).split())[:300]}"
