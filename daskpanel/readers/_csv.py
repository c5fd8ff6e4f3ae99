"""Delimited text, streamed in batches.

A file is cut at line ends. Once its columns have proved plain, the pieces are parsed straight to numbers,
several at a time. A piece with anything else in it is read again as text, which knows every spelling and
every line number.
"""

import io
import re
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import closing
from functools import partial
from itertools import chain
from typing import IO, Any

import numpy as np

from daskpanel._errors import PanelError
from daskpanel._public._limits import LONGEST_LINE
from daskpanel.engine._threads import ahead
from daskpanel.kernels._jit import Bytes1
from daskpanel.readers._cells import coded_text
from daskpanel.readers._columns import convert_columns
from daskpanel.readers._dialect import Dialect, sniff
from daskpanel.readers._plain import Plain
from daskpanel.readers._reading import Reading
from daskpanel.readers._rows import Batch, Coded
from daskpanel.readers._sieve import SECTION, Sieve
from daskpanel.readers._sources import Source
from daskpanel.readers._text_rows import Joined, text_rows

_FIRST_PIECE, _PIECE, _LAST_LINE = 2 << 20, 30 << 20, 1 << 16
# Where a byte that looks like a line end or a quote always is one.
_CUTTABLE = ("utf-8", "ascii", "cp125", "iso8859")

_Parsed = tuple[Coded | None, Coded, dict[str, Any]]


def csv_batches(source: Source, reading: Reading) -> Iterator[Batch]:
    dialect = sniff(source, reading.options)
    reader = _Reader(source.name, dialect, reading)
    with source.open() as file:
        simple = dialect.ends_in_newlines and not dialect.spaced and not dialect.aligned
        if simple and dialect.encoding.startswith(_CUTTABLE):
            yield from reader.in_pieces(file)
        else:
            yield from reader.as_text(file)


def _pieces(file: Any, name: str, header_lines: int) -> Iterator[Bytes1]:
    """As NumPy arrays, whose large pages are far cheaper to fill than those of `bytes`."""
    for _ in range(header_lines):
        file.readline(LONGEST_LINE)
    size = _FIRST_PIECE
    while filled := file.readinto((piece := np.empty(size + _LAST_LINE, np.uint8)).data[:size]):
        rest = np.frombuffer(file.readline(LONGEST_LINE), np.uint8)
        if len(rest) == LONGEST_LINE:
            raise PanelError(f"{name} has a line of over {LONGEST_LINE >> 20} MB, which is the limit")
        if len(rest) > _LAST_LINE:
            piece = np.append(piece[:filled], rest)
        piece[filled : filled + len(rest)] = rest
        yield piece[: filled + len(rest)]
        size = min(2 * size, _PIECE)


class _Reader:
    def __init__(self, name: str, dialect: Dialect, reading: Reading) -> None:
        header = dialect.header
        self._name, self._dialect, self._roles = name, dialect, header.roles(reading, name)
        self._columns = {column: reading.column(column, self._roles) for column in self._roles.variables}
        self._unnamed = set(header.columns) - set(header.names)
        self._sieve = Sieve(name, "line", header, self._roles, reading)
        self._slots = [1 << 12]

    def in_pieces(self, file: IO[bytes]) -> Iterator[Batch]:
        lines = self._dialect.header_lines
        pieces = _pieces(file, self._name, lines)
        first = next(pieces, None)
        if first is None:
            raise PanelError(f"{self._name} has no rows below its header")
        with closing(ahead(self._parse, ((piece, self._plain()) for piece in pieces))) as later:
            for array, plain, parsed in chain([(first, None, None)], later):
                if parsed is not None and plain == self._plain() and self._sieve.is_plain(*parsed):
                    unit, time, values = parsed
                    lines += len(time.codes)
                    self._sieve.passed()
                    yield self._batch(
                        unit, time, {name: self._columns[name].count(values[name]) for name in values}
                    )
                elif _may_end_in_quotes(piece := array.tobytes(), self._dialect.delimiter):
                    rest = chain([piece], (following.tobytes() for following, *_ in later))
                    yield from self.as_text(io.BufferedReader(Joined(rest)), lines)
                    return
                else:
                    yield from self.as_text(io.BytesIO(piece), lines)
                    lines += piece.count(b"\n")

    def as_text(self, file: IO[bytes], before: int | None = None) -> Iterator[Batch]:
        roles, usual = self._roles, self._dialect.delimiter == ","
        for cells, lines, sections in text_rows(file, self._name, self._dialect, roles, self._sieve, before):
            unit = None if roles.unit is None else coded_text(cells[roles.unit])
            variables = {name: cells[name] for name in roles.variables}
            values = convert_columns(self._columns, variables, usual, partial(self._sieve.locate, lines))
            batch = self._batch(unit, coded_text(cells[roles.time]), values)
            batch.columns.update({SECTION: sections} if sections else {})
            yield batch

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
        columns = self._columns
        mark, *others = {column.plain_mark for column in columns.values() if column.kind == "number"} or {"."}
        if mark is None or others:
            return None
        kinds = {name: columns[name].kind if name in columns else "text" for name in self._roles.needed}
        coded = frozenset(name for name, column in columns.items() if column.may_be_codes)
        markers = next((column.markers for column in columns.values()), ())
        return Plain(self._dialect, kinds, mark, markers, coded)

    def _parse(self, job: tuple[Bytes1, Plain | None]) -> tuple[Bytes1, Plain | None, _Parsed | None]:
        piece, plain = job
        cells = plain and plain.parse(piece, self._slots)
        if plain is None or not cells:
            return piece, plain, None
        unit = None if self._roles.unit is None else coded_text(cells[self._roles.unit])
        time = coded_text(cells[self._roles.time])
        if any(ids is not None and ids.codes.min() < 0 for ids in (unit, time)):
            return piece, plain, None
        values = {
            name: coded_text(cells[name], plain.markers, True) if plain.kinds[name] == "text" else cells[name]
            for name in self._roles.variables
        }
        return piece, plain, (unit, time, values)


def _may_end_in_quotes(piece: bytes, delimiter: str) -> bool:
    """Whether a quoted cell runs on into the next piece. A quote inside a cell, as in 5' 6", opens none."""
    if b'"' not in piece:
        return False
    edge = re.escape(delimiter.encode()) + rb"\r\n"
    cells = re.finditer(rb'"(?<![^%s]")(?:[^"]++|"")*+("?)' % edge, piece)
    return any(not cell[1] for cell in deque(cells, maxlen=1))
