"""Excel workbooks. A cell's type is its own, so a column may mix numbers with numbers typed as text."""

import datetime
import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from daskpanel._errors import PanelError, listing, warn
from daskpanel.panel._checks import find_name
from daskpanel.readers._cells import CellColumn, Locator, coded_ids, convert_columns
from daskpanel.readers._dialect import MOST_TITLE_ROWS, filled_names, header_name, header_rank
from daskpanel.readers._notes import Notes
from daskpanel.readers._options import ReadOptions
from daskpanel.readers._rows import Batch
from daskpanel.readers._sources import Source
from daskpanel.readers._workbook import Formats, Workbook

Rows = list[list[Any]]


def excel_batches(source: Source, options: ReadOptions, columns: dict[str, CellColumn]) -> Iterator[Batch]:
    """A batch for each sheet."""
    book = Workbook(source)
    try:
        named = [find_name(name, book.sheets, "sheet") for name in options.sheet]
    except PanelError as error:
        raise PanelError(f"{source.name}: {error}") from None
    sheets = {name: rows for name in named or book.sheets if (rows := book.rows(name))}
    if not sheets or len(sheets) < len(named):
        raise PanelError(f"{source.name} has an empty sheet where a table should be")
    headers = {name: _header(rows, options) for name, rows in sheets.items()}
    if not named:
        best = max(rank[:2] for rank, _ in headers.values())
        named = [name for name, (rank, _) in headers.items() if rank[:2] == best]
        if len(named) > 1 and best[1] == 1 + (options.unit is not None):
            raise PanelError(
                f"{source.name} has a table on the sheets {listing(map(repr, named))}; "
                "choose one or more with sheet="
            )
        named = named[:1]
    for name in named:
        yield from _sheet_batch(
            f"{source.name}, sheet {name!r}",
            sheets[name],
            headers[name][1],
            book.formats(name),
            options,
            columns,
        )


def _text(value: Any, width: int = 0) -> str:
    if (
        isinstance(value, float | int)
        and not isinstance(value, bool)
        and value % 1 == 0
        and abs(value) < 1e18
    ):
        return str(int(value)).zfill(width)
    return value.isoformat().removesuffix("T00:00:00") if isinstance(value, datetime.date) else str(value)


def _header(rows: Rows, options: ReadOptions) -> tuple[tuple[int, ...], int]:
    ranks = [
        header_rank([header_name(_text(cell)) for cell in row], options) for row in rows[:MOST_TITLE_ROWS]
    ]
    return max(ranks), ranks.index(max(ranks))


def _sheet_batch(
    place: str, rows: Rows, top: int, formats: Formats, options: ReadOptions, columns: dict[str, CellColumn]
) -> Iterator[Batch]:
    given = [header_name(_text(cell, formats.widths.get((top, j), 0))) for j, cell in enumerate(rows[top])]
    lines = [
        i for i in range(top + 1, len(rows)) if any(cell != "" and str(cell).strip() for cell in rows[i])
    ]
    notes = Notes(place, options.unit is not None, "row")
    while lines and notes.take(lines[-1] + 1, [_text(cell) for cell in rows[lines[-1]]]):
        lines.pop()
    notes.report()
    if not lines:
        return
    table = dict(enumerate(zip(*(rows[i] for i in lines), strict=True)))
    kept = [j for j, name in enumerate(given) if name or any(cell != "" for cell in table[j])]
    names = [filled for j, filled in enumerate(filled_names(given)) if given[j] or j in kept]
    roles, position = options.roles(names, place), dict(zip(names, kept, strict=True))
    where = partial(_locate, place, lines)

    def texts(name: str) -> pa.Array:
        """Rows below those whose formats are known take the width of the last that is."""
        j = position[name]
        widths = {i: width for (i, column), width in formats.widths.items() if column == j and i > top}
        usual = widths[max(widths)] if widths else 0
        return pa.array(
            [_text(cell, widths.get(i, usual)) for i, cell in zip(lines, table[j], strict=True)], pa.string()
        )

    needed = {position[name]: name for name in roles.needed}
    for i, j in formats.uncomputed:
        if i > top and j in needed:
            raise PanelError(
                f"{place}, row {i + 1:,}: column {needed[j]!r} has formulas without values; "
                "open the workbook in a spreadsheet and save it"
            )
    _refuse_half_converted(table[position[roles.time]], roles.time, where)
    cells, numbers = {}, {}
    for name in roles.variables:
        column, values = (
            columns.setdefault(name, CellColumn(name, roles.kind(name), options)),
            table[position[name]],
        )
        typed, cells[name] = np.array([isinstance(cell, float | int) for cell in values]), texts(name)
        padded = any(j == position[name] for _, j in formats.widths)
        if column.kind is None and not padded and typed.any():
            column.kind = column.guess(cells[name])
        column.kind = column.kind or ("text" if padded else None)
        if column.kind == "number":
            numbers[name] = (
                typed,
                np.array(
                    [cell if number else np.nan for cell, number in zip(values, typed, strict=True)], float
                ),
            )
            cells[name] = pa.array(cells[name].to_numpy(zero_copy_only=False), pa.string(), mask=typed)
    found: dict[str, Any] = convert_columns(columns, cells, False, where)
    attributes = {name: columns[name].attributes for name in found}
    for name, (typed, stored) in numbers.items():
        if attributes[name].get("units") == "percent" and (np.abs(stored) > 0).any():
            raise PanelError(
                f"{where(int((~typed).argmax()))}: column {name!r} mixes numbers with text like '1.5%'; "
                "write them all one way"
            )
        found[name] = np.where(typed, stored, found[name])
        percent, plain = (
            any(j == position[name] and i > top for i, j in each) for each in (formats.percent, formats.plain)
        )
        if percent and plain:
            warn(
                f"{place}: only some cells of {name!r} are shown as percent; 1.5% was read as 0.015, "
                "and 1.5 as 1.5"
            )
        attributes[name] |= {"units": "decimal"} if percent and not plain else {}
    unit = None if roles.unit is None else coded_ids(texts(roles.unit), roles.unit, where)
    yield Batch(
        unit,
        coded_ids(texts(roles.time), roles.time, where),
        {roles.variables[name]: values for name, values in found.items()},
        {roles.variables[name]: values for name, values in attributes.items()},
    )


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


def _locate(place: str, lines: Sequence[int], row: int) -> str:
    return f"{place}, row {lines[row] + 1:,}"
