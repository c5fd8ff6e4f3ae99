"""Delimited text as batches of text cells, with each row's line number."""

import io
import re
from collections.abc import Iterator
from csv import Error, reader
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from daskpanel._errors import PanelError
from daskpanel._public._limits import LONGEST_LINE
from daskpanel.readers._dialect import Dialect, single_spaced
from daskpanel.readers._options import Roles
from daskpanel.readers._rows import Coded
from daskpanel.readers._sieve import Sieve

_MOST_RAGGED_ROWS = 1_000_000  # in one block


class Joined(io.RawIOBase):
    """Pieces as one file."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._current = pieces, io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not (count := self._current.readinto(buffer)):
            self._current = io.BytesIO(next(self._pieces, b""))
            count = self._current.readinto(buffer)
        return count


def text_rows(
    file: IO[bytes], name: str, dialect: Dialect, roles: Roles, sieve: Sieve, before: int | None = None
) -> Iterator[tuple[dict[str, pa.Array], Any, Coded | None]]:
    """The rows of data, their lines and their sections. `file` starts after `before` lines, or at the very top."""
    ragged: list[tuple[int, list[str]]] = []
    offset, names = before or 0, dialect.header.columns

    def on_ragged_row(row: Any) -> str:
        ragged.append((offset + row.number, _split(row.text, dialect.delimiter)))
        return "skip" if len(ragged) < _MOST_RAGGED_ROWS else "error"

    # Columns that are not wanted are parsed all the same, because a stray quote in one can hide rows.
    needed = set(roles.needed)
    types = {str(j): pa.string() if column in needed else pa.binary() for j, column in enumerate(names)}
    positions = {column: j for j, column in enumerate(names)}
    done, extra = dialect.header_lines if before is None else before, 0
    try:
        for batch in csv.open_csv(
            _single_spaced(file, dialect.encoding) if dialect.aligned else file,
            csv.ReadOptions(
                column_names=list(types),
                skip_rows=done - offset,
                encoding="utf-8" if dialect.aligned else dialect.encoding,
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
            # Arrow counts rows, of which some are ragged and some hold line breaks.
            numbers = np.array([number for number, _ in ragged[:]], np.int64)
            rows = done + 1 + np.arange(len(batch))
            rows += np.searchsorted(numbers - np.arange(len(numbers)), rows, side="right")
            done = int(rows[-1]) if len(rows) else done
            breaks = _line_breaks(batch)
            added = extra + np.append(0, breaks.cumsum())
            lines, extra = rows + added[:-1], int(added[-1])
            among = ragged[: np.searchsorted(numbers, done)]
            del ragged[: len(among)]
            among = [(number + int(added[np.searchsorted(rows, number)]), cells) for number, cells in among]
            _refuse_swallowed_rows(name, dialect, batch.filter(breaks > 0), lines[breaks > 0], among)
            cells = {column: batch.column(positions[column]) for column in roles.needed}
            if dialect.spaced:
                cells = {column: _unquoted(values) for column, values in cells.items()}
            kept, sections = sieve.sift(lines, cells, partial(_row_texts, batch, dialect.spaced), among)
            if kept.all():
                yield cells, lines, sections
            elif kept.any():
                yield {column: values.filter(kept) for column, values in cells.items()}, lines[kept], sections
    except (pa.ArrowInvalid, UnicodeError) as error:
        if len(ragged) < _MOST_RAGGED_ROWS:
            raise PanelError(_explain(name, dialect, error)) from None
        ragged[1:] = []
        raise PanelError(
            f"{name}, line {ragged[0][0]:,}: this and most rows after it do not fit the header"
        ) from None
    last = [(number + extra, cells) for number, cells in ragged]
    _refuse_swallowed_rows(name, dialect, None, (), last)
    empty = dict.fromkeys(roles.needed, pa.array([], pa.string()))
    sieve.sift(np.empty(0, np.int64), empty, lambda _: (), last)


def _single_spaced(file: IO[bytes], encoding: str) -> IO[bytes]:
    def pieces() -> Iterator[bytes]:
        with io.TextIOWrapper(file, encoding) as text:
            while piece := text.read(1 << 20) + text.readline(LONGEST_LINE):
                yield single_spaced(piece).encode()

    return io.BufferedReader(Joined(pieces()))


def _split(text: str, delimiter: str) -> list[str]:
    try:
        return next(reader([text], delimiter=delimiter), [])
    except Error:
        return text.split(delimiter)


def _row_texts(batch: pa.RecordBatch, spaced: bool, row: int) -> list[str]:
    cells = (column[row].as_py() for column in batch.columns)
    texts = [cell if isinstance(cell, str) else cell.decode(errors="replace") for cell in cells]
    return [text.strip().strip('"') for text in texts] if spaced else texts


def _line_breaks(batch: pa.RecordBatch) -> Any:
    """The number of line breaks inside each row's quoted cells."""
    breaks = np.zeros(len(batch), np.int64)
    for cells in batch.columns:
        content = cells.buffers()[2]
        if content is not None and b"\n" in content.to_pybytes():
            breaks += np.asarray(pc.count_substring(cells, "\n"))
    return breaks


def _refuse_swallowed_rows(
    name: str, dialect: Dialect, batch: pa.RecordBatch | None, lines: Any, ragged: list[tuple[int, list[str]]]
) -> None:
    """A quote that is never closed turns the rows after it into one cell, and the parser does not object."""
    separator = f"\\x{ord(dialect.delimiter):02x}"
    row_inside = f"\n(?:[^\n{separator}]*{separator}){{{min(len(dialect.header.names) - 1, 100)}}}"
    found = [
        line for line, cells in ragged if any("\n" in cell and re.search(row_inside, cell) for cell in cells)
    ]
    for cells in batch.columns if batch else ():
        found += list(lines[np.asarray(pc.match_substring_regex(cells, row_inside))][:1])
    if found:
        raise PanelError(f"{name}, line {min(found):,}: a quote is not closed before the next row")


def _unquoted(cells: pa.Array) -> pa.Array:
    """Arrow leaves the quotes on a cell that follows a space."""
    return pc.replace_substring_regex(cells, r'^\s+"(.*)"\s*$', r"\1")


def _explain(name: str, dialect: Dialect, error: Exception) -> str:
    if isinstance(error, UnicodeError) or "UTF8" in str(error):
        return f"{name} is not in {dialect.encoding} throughout; give its encoding=, such as 'cp1252'"
    if "Empty CSV" in str(error) or "Could not skip" in str(error):
        return f"{name} has no rows below its header"
    if "straddl" in str(error):
        return f"{name} has a row of over {LONGEST_LINE >> 20} MB; look for an unclosed quote"
    return f"cannot read {name}: {' '.join(str(error).split())[:300]}"
