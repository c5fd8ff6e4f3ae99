"""Excel workbooks. A cell's type is its own, so a column may mix numbers with numbers typed as text."""

import datetime
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from daskpanel._errors import PanelError, listing, warn
from daskpanel._public._limits import MOST_TITLE_ROWS
from daskpanel.panel._checks import find_name
from daskpanel.readers._cells import Locator, coded_text
from daskpanel.readers._columns import CellColumn, Values, convert_columns
from daskpanel.readers._header import Header, find_header, header_name
from daskpanel.readers._options import ReadOptions
from daskpanel.readers._reading import Reading
from daskpanel.readers._rows import Batch
from daskpanel.readers._sieve import SECTION, Sieve
from daskpanel.readers._sources import Source
from daskpanel.readers._workbook import PERCENT, Workbook, cell_text

Rows = list[list[Any]]


def excel_batches(source: Source, reading: Reading) -> Iterator[Batch]:
    """A batch for each sheet."""
    book, options = Workbook(source, reading.options.sample), reading.options
    sheets = read_sheets(book, source.name, options.sheet)
    named = list(sheets)
    if not options.sheet and len(named) > 1:
        automatic = replace(options, header=None) if options.header_lines else options
        ranks = {name: sheet_header(rows, None, automatic).rank for name, rows in sheets.items()}
        named = [name for name, rank in ranks.items() if rank == max(ranks.values())]
        if len(named) > 1 and ranks[named[0]][0] == len(options.keys):
            raise PanelError(
                f"{source.name} has a table on the sheets {listing(map(repr, named))}; "
                "choose one or more with sheet="
            )
        named = named[:1]
    for name in named:
        rows = sheets[name]
        place = f"{source.name}, sheet {name!r}"
        yield from _sheet_batch(place, rows, book.formats(name, rows), book.uncomputed(name), reading)


def read_sheets(book: Workbook, file: str, chosen: Sequence[str]) -> dict[str, Rows]:
    """The chosen sheets, or all that are not empty."""
    try:
        named = [find_name(name, book.sheets, "sheet") for name in chosen]
    except PanelError as error:
        raise PanelError(f"{file}: {error}") from None
    sheets = {name: rows for name in named or book.sheets if (rows := book.rows(name)) and rows[0]}
    if not sheets or len(sheets) < len(set(named)):
        raise PanelError(f"{file} has an empty sheet where a table should be")
    return sheets


def top_texts(rows: Rows, formats: NDArray[np.int8] | None = None) -> list[list[str]]:
    return [
        [header_name(cell_text(cell, 0 if formats is None else formats[i, j])) for j, cell in enumerate(row)]
        for i, row in enumerate(rows[:MOST_TITLE_ROWS])
    ]


def sheet_header(rows: Rows, formats: NDArray[np.int8] | None, options: ReadOptions) -> Header:
    texts = top_texts(rows, formats)
    return find_header(texts, range(1, len(texts) + 1), options)


def _sheet_batch(
    place: str, rows: Rows, formats: NDArray[np.int8], uncomputed: list[tuple[int, int]], reading: Reading
) -> Iterator[Batch]:
    header = sheet_header(rows, formats, reading.options)
    if len(header.names) > len(rows[0]):
        raise PanelError(f"header has {len(header.names)} names, and {place} has {len(rows[0])} columns")
    body, formats = rows[header.end :], formats[header.end :]
    if not body:
        return
    values = dict(zip(header.columns, zip(*body, strict=True), strict=True))
    shown = dict(zip(header.columns, formats.T, strict=True))
    unnamed = set(header.columns) - set(header.names)
    roles = header.roles(reading, place, [name for name in unnamed if set(values[name]) == {""}])
    for i, j in uncomputed:
        if i >= header.end and j < len(header.names) and header.columns[j] in roles.needed:
            raise PanelError(
                f"{place}, row {i + 1:,}: column {header.columns[j]!r} has formulas without values; "
                "open the workbook in a spreadsheet and save it"
            )
    cells = {
        name: pa.array(list(map(cell_text, values[name], shown[name].tolist())), pa.string())
        for name in roles.needed
    }
    sieve, lines = Sieve(place, "row", header, roles, reading), header.end + 1 + np.arange(len(body))
    kept, sections = sieve.sift(lines, cells, lambda i: list(map(cell_text, body[i], formats[i].tolist())))
    if not kept.any():
        return
    where = partial(sieve.locate, lines[kept])
    _refuse_half_converted(list(compress(values[roles.time], kept)), roles.time, where)
    cells = {name: texts.filter(kept) for name, texts in cells.items()}
    columns = {
        name: _Column(
            reading.column(name, roles), list(compress(values[name], kept)), shown[name][kept], cells[name]
        )
        for name in roles.variables
    }
    spelt = convert_columns(
        {name: each.column for name, each in columns.items()},
        {name: each.spelt for name, each in columns.items()},
        False,
        where,
    )
    yield Batch(
        None if roles.unit is None else coded_text(cells[roles.unit]),
        coded_text(cells[roles.time]),
        {roles.variables[name]: each.values(spelt[name], where) for name, each in columns.items()}
        | ({SECTION: sections} if sections else {}),
        {roles.variables[name]: each.attributes(place) for name, each in columns.items()},
    )


class _Column:
    """A sheet's part of a column. Numbers that are stored as such need no parsing; `spelt` has the other cells."""

    def __init__(
        self, column: CellColumn, values: list[Any], shown: NDArray[np.int8], texts: pa.Array
    ) -> None:
        self.column, self.spelt = column, texts
        self._stored = np.array([cell if isinstance(cell, float | int) else np.nan for cell in values], float)
        self._typed = ~np.isnan(self._stored)
        self._percent = shown == PERCENT
        column.tally.formatted |= bool((shown[self._typed] > 0).any())
        column.guess(column.present(texts).drop_null())
        if column.kind == "number":
            column.tally.add_cells(texts.filter(self._typed))
            self.spelt = pc.if_else(self._typed, None, texts)

    def values(self, spelt: Values, where: Locator) -> Values:
        if not isinstance(spelt, np.ndarray):
            return spelt
        if self.column.attributes.get("units") == "percent" and (np.abs(self._stored) > 0).any():
            self.column.fault = self.column.fault or (
                f"{where(int((~self._typed).argmax()))}: column {self.column.name!r} mixes numbers with text "
                "like '1.5%'; write them all one way"
            )
        return np.where(self._typed, self._stored, spelt)

    def attributes(self, place: str) -> dict[str, Any]:
        percent = self.column.kind == "number" and (self._percent & self._typed).any()
        if percent and (~self._percent & (np.abs(self._stored) > 0)).any():
            warn(
                f"{place}: only some cells of {self.column.name!r} are shown as percent; 1.5% was read as 0.015, "
                "and 1.5 as 1.5"
            )
            return self.column.attributes
        return self.column.attributes | ({"units": "decimal"} if percent else {})


def _refuse_half_converted(cells: Sequence[Any], name: str, where: Locator) -> None:
    """Excel in another locale swaps day and month where it can, and leaves the other dates as text."""
    days = [cell.day for cell in cells if isinstance(cell, datetime.date)]
    for row, cell in enumerate(cells if days and max(days) <= 12 else ()):
        if (
            isinstance(cell, str)
            and (parts := re.match(r"\s*(\d\d?)[-/.](\d\d?)[-/.]\d\d", cell))
            and max(map(int, parts.groups())) > 12
        ):
            raise PanelError(
                f"{where(row)}: column {name!r} mixes dates with text such as {cell!r}, "
                "so Excel may have swapped days "
                "and months in the others; read the original CSV file, or retype the column"
            )
