"""Delimited text, streamed in batches.

A file is cut at line ends. Once its columns have proved plain, the pieces are parsed straight to numbers,
several at a time. A piece with anything else in it is read again as text, which knows every spelling and
every line number.
"""

import io
from collections.abc import Iterator, Mapping
from contextlib import closing
from functools import partial
from itertools import chain
from typing import IO, Any

from daskpanel._errors import PanelError
from daskpanel.engine._threads import ahead
from daskpanel.readers._cells import CellColumn, coded_ids, coded_text, convert_columns
from daskpanel.readers._dialect import Dialect, sniff
from daskpanel.readers._notes import Notes
from daskpanel.readers._options import ReadOptions, Roles
from daskpanel.readers._plain import Plain
from daskpanel.readers._rows import Batch, Coded
from daskpanel.readers._sources import Source
from daskpanel.readers._text_rows import LONGEST_LINE, text_rows

_FIRST_PIECE, _PIECE = 2 << 20, 30 << 20
# Where a byte that looks like a line end or a quote always is one.
_CUTTABLE = ("utf-8", "ascii", "cp125", "iso8859")


def csv_batches(source: Source, options: ReadOptions, columns: dict[str, CellColumn]) -> Iterator[Batch]:
    """The file's rows. `columns` carries what is known of each column from one file to the next."""
    dialect = sniff(source, options)
    roles = options.roles(dialect.columns, source.name)
    for name in roles.variables:
        columns.setdefault(name, CellColumn(name, roles.kind(name), options))
    reader = _Reader(source, dialect, roles, columns)
    with source.open() as file:
        if dialect.encoding.startswith(_CUTTABLE) and dialect.ends_in_newlines and not dialect.spaced:
            yield from reader.in_pieces(file)
        else:
            yield from reader.as_text(file)
    reader.notes.report()


def _pieces(file: IO[bytes], name: str, header_lines: int) -> Iterator[bytes]:
    for _ in range(header_lines):
        file.readline(LONGEST_LINE)
    size = _FIRST_PIECE
    while piece := file.read(size):
        rest = file.readline(LONGEST_LINE)
        if len(rest) == LONGEST_LINE:
            raise PanelError(f"{name} has a line of over {LONGEST_LINE >> 20} MB, which is the limit")
        yield piece + rest
        size = min(2 * size, _PIECE)


class _Joined(io.RawIOBase):
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._current = pieces, io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not (count := self._current.readinto(buffer)):
            self._current = io.BytesIO(next(self._pieces, b""))
            count = self._current.readinto(buffer)
        return count


class _Reader:
    def __init__(
        self, source: Source, dialect: Dialect, roles: Roles, columns: Mapping[str, CellColumn]
    ) -> None:
        self._source, self._dialect, self._roles, self._columns = source, dialect, roles, columns
        self._unnamed = {
            name for name, given in zip(dialect.columns, dialect.names, strict=True) if not given
        }
        self._slots = [1 << 12]
        self.notes = Notes(source.name, roles.unit is not None)

    def in_pieces(self, file: IO[bytes]) -> Iterator[Batch]:
        lines = self._dialect.header_lines
        pieces = _pieces(file, self._source.name, lines)
        first = next(pieces, b"")
        if not first:
            raise PanelError(f"{self._source.name} has no rows below its header")
        with closing(ahead(self._parse, ((piece, self._plain()) for piece in pieces))) as later:
            for piece, plain, batch in chain([(first, None, None)], later):
                if batch is not None and plain == self._plain():
                    lines += len(batch.time.codes)
                    self.notes.passed(lines)
                    yield batch
                elif piece.count(b'"') % 2:  # a quoted cell may run on into the next piece
                    rest = chain([piece], (following for following, *_ in later))
                    yield from self.as_text(io.BufferedReader(_Joined(rest)), lines)
                    return
                else:
                    yield from self.as_text(io.BytesIO(piece), lines)
                    lines += piece.count(b"\n")

    def as_text(self, file: IO[bytes], before: int | None = None) -> Iterator[Batch]:
        roles = self._roles
        for cells, lines in text_rows(file, self._source, self._dialect, roles, self.notes, before):
            where = partial(_locate, self._source.name, lines)
            unit = None if roles.unit is None else coded_ids(cells[roles.unit], roles.unit, where)
            time = coded_ids(cells[roles.time], roles.time, where)
            variables = {name: cells[name] for name in roles.variables}
            yield self._batch(
                unit, time, convert_columns(self._columns, variables, self._dialect.delimiter == ",", where)
            )

    def _batch(self, unit: Any, time: Any, values: Mapping[str, Any]) -> Batch:
        kept = {
            name: self._roles.variables[name]
            for name in values
            if name not in self._unnamed or values[name] is not None
        }
        return Batch(
            unit,
            time,
            {variable: values[name] for name, variable in kept.items()},
            {variable: self._columns[name].attributes for name, variable in kept.items()},
        )

    def _plain(self) -> Plain | None:
        """How to parse a piece, if all columns have been plain so far."""
        columns = {name: self._columns[name] for name in self._roles.variables}
        mark, *others = {column.plain_mark for column in columns.values() if column.kind == "number"} or {"."}
        if mark is None or others:
            return None
        kinds = {name: columns[name].kind if name in columns else "text" for name in self._roles.needed}
        return Plain(self._dialect, kinds, mark, next((column.markers for column in columns.values()), ()))

    def _parse(self, job: tuple[bytes, Plain | None]) -> tuple[bytes, Plain | None, Batch | None]:
        piece, plain = job
        cells = plain and plain.parse(piece, self._slots)
        if plain is None or not cells:
            return piece, plain, None
        unit, time = (name and coded_text(cells[name]) for name in (self._roles.unit, self._roles.time))
        if any(isinstance(ids, Coded) and ids.codes.min() < 0 for ids in (unit, time)):
            return piece, plain, None
        values = {
            name: coded_text(cells[name], plain.markers) if plain.kinds[name] == "text" else cells[name]
            for name in self._roles.variables
        }
        return piece, plain, self._batch(unit, time, values)


def _locate(name: str, lines: Any, row: int) -> str:
    return f"{name}, line {lines[row]:,}"
