"""Kenneth French's data files, and Pastor and Stambaugh's liquidity series."""

import csv
import datetime
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from daskpanel._errors import PanelError, listing
from daskpanel._public import public
from daskpanel.engine._storage import PathLike
from daskpanel.readers._columns import CellColumn, Known, check_columns, convert_columns
from daskpanel.readers._dialect import decoded
from daskpanel.readers._excel import read_sheets
from daskpanel.readers._formats import format_of
from daskpanel.readers._frames import from_frame
from daskpanel.readers._options import ONLY_IN_READ, ReadOptions
from daskpanel.readers._sources import Source, find_sources
from daskpanel.readers._workbook import PERCENT, Workbook, cell_text

_STANDARD_NAMES = {"mkt-rf": "mktrf", "mom": "umd", "wml": "umd"} | {
    name: name for name in ("smb", "hml", "rmw", "cma", "umd", "rf")
}
_LIQUIDITY = ("liq_level", "liq_innovation", "liq_traded")
_ROW = re.compile(r'\s*"?\s*([0-9]{8}|[0-9]{6}|[0-9]{4})\s*"?(?:\s*([,;\t])|\s+(?=[-+.0-9]))')
_DECIMAL = re.compile(r"-?[0-9]*[.,][0-9]+")
_FREQUENCIES = {4: "yearly", 6: "monthly", 8: None}


@dataclass
class _Block:
    """A run of dated rows, with the text lines just above it."""

    above: list[str]
    delimiter: str | None
    lines: list[int] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)

    @property
    def title(self) -> str:
        return " ".join(" ".join(line.strip(',;\t" ') for line in self.above[:-1]).split())

    @property
    def label(self) -> str:
        """The title, with the frequency if the title lacks it."""
        spacing = {4: "annual", 6: "monthly", 8: "daily or weekly"}[len(self.rows[0][0])]
        named = re.search("annual|monthly|daily|weekly", self.title, re.IGNORECASE)
        return self.title if named else f"{self.title} ({spacing})".strip()


def _cells(line: str, delimiter: str | None) -> list[str]:
    cells = (
        line.split()
        if delimiter is None
        else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    )
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _names_columns(line: str) -> bool:
    """A header leaves the dates' column without a name."""
    return bool(re.match(r'[,;\s"]+[^,;\s"]*[A-Za-z]{2}', line))


def _is_stray(line: str, date: str, before: _Block) -> bool:
    """Whether a line between two runs of rows is no header: the one before looked like one, or the dates go on."""
    last = before.rows[-1][0]
    headed = bool(before.above) and _names_columns(before.above[-1])
    return not _names_columns(line) and (headed or (len(last) == len(date) and last < date))


def _lines(source: Source) -> list[str]:
    """A workbook's sheets become the CSV file that they were opened from."""
    if format_of(source) != "excel":
        return decoded(source).splitlines()
    book, lines = Workbook(source), []
    for sheet, rows in read_sheets(book, source.name, ()).items():
        for row, formats in zip(rows, book.formats(sheet, rows).tolist(), strict=True):
            lines.append(",".join(map(_as_shown, row, formats)).rstrip(","))
        lines.append("")
    return lines


def _as_shown(cell: Any, shown: int) -> str:
    if isinstance(cell, datetime.date):
        return f"{cell:%Y%m%d}"
    return f"{100 * cell:.15g}" if shown == PERCENT and isinstance(cell, float | int) else cell_text(cell)


def _blocks(path: PathLike) -> tuple[str, list[_Block]]:
    sources = find_sources(path)
    if len(sources) != 1:
        raise PanelError(f"{path} holds {len(sources)} files; read them one at a time")
    name, blocks = sources[0].name, list[_Block]()
    above: list[str] = []
    after_blank = False
    for number, line in enumerate(_lines(sources[0]), 1):
        if not line.strip(',;\t" \x1a'):
            after_blank = True
            continue
        if found := _ROW.match(line):
            if above and blocks and _is_stray(above[-1], found[1], blocks[-1]):
                raise PanelError(
                    f"{name}, line {number - 1:,}: {above[-1].strip()[:60]!r} breaks a table in two"
                )
            if above or not blocks:
                blocks.append(_Block(above, None if found[2] == "\t" and "\t\t" not in line else found[2]))
            blocks[-1].lines.append(number)
            blocks[-1].rows.append(_cells(line, blocks[-1].delimiter))
            above = []
        elif blocks and not above and re.search(r"(?:[,;\s]|^)-?[0-9]+[.,][0-9]{2}", line):
            raise PanelError(
                f"{name}, line {number:,}: {line.strip()[:60]!r} has numbers but no date like 199001"
            )
        else:
            above = [line] if after_blank else [*above, line]
        after_blank = False
    if not blocks:
        raise PanelError(f"{name} has no rows that start with a date like 1990, 199001 or 19900131")
    return name, blocks


def _series(name: str, block: _Block, names: list[str], codes: tuple[float, ...]) -> xr.Dataset:
    def where(row: int) -> str:
        return f"{name}, line {block.lines[row]:,}"

    for row, cells in enumerate(block.rows):
        if len(cells) != 1 + len(names) or len(cells[0]) != len(block.rows[0][0]):
            raise PanelError(
                f"{where(row)}: expected a date like {block.rows[0][0]} and {len(names)} numbers; "
                "the file may be cut"
            )
    dates, *texts = zip(*block.rows, strict=True)
    options = ReadOptions(None, "time", unoffered=(*ONLY_IN_READ, "missing", "invalid"))
    columns = {column: CellColumn(column, Known("number", final=True), options) for column in names}
    cells_by_name = {column: pa.array(values) for column, values in zip(names, texts, strict=True)}
    frame = pd.DataFrame(convert_columns(columns, cells_by_name, block.delimiter != ";", where))
    check_columns(columns)
    frame = frame.mask(frame.isin(codes)).assign(time=dates)
    try:
        return from_frame(frame, unit=None, time="time", freq=_FREQUENCIES[len(dates[0])])
    except PanelError as error:
        raise PanelError(f"{name}: {error}") from None


def _header(name: str, block: _Block) -> list[str]:
    """In a text file, names may hold single spaces."""
    count, line = len(block.rows[0]) - 1, block.above[-1] if block.above else ""
    splits = [_cells(line, mark)[1:] for mark in block.delimiter or "\t"] + [
        line.split(),
        re.split(r"\s{2,}", line.strip()),
    ]
    for names in splits[: 1 if block.delimiter else None]:
        if len(set(names)) == len(names) == count and all(names) and not any(map(_DECIMAL.fullmatch, names)):
            return [_STANDARD_NAMES.get(each.casefold(), each) for each in names]
    raise PanelError(
        f"{name}, line {block.lines[0] - 1:,}: expected {count} distinct column names above the numbers, not "
        f"{line.strip()[:60]!r}; use the CSV edition of the file"
    )


def _choose(name: str, blocks: list[_Block], wanted: int | str | None) -> _Block:
    if wanted is None:
        return blocks[0]
    if isinstance(wanted, int | np.integer):
        chosen = blocks[wanted : wanted + 1] if wanted >= 0 else []
    else:
        words = set(re.findall(r"\w+", str(wanted).casefold().replace("yearly", "annual")))
        chosen = [block for block in blocks if words <= set(re.findall(r"\w+", block.label.casefold()))]
    if len(chosen) != 1:
        labels = listing((f"{number}: {block.label}" for number, block in enumerate(blocks)), 30)
        raise PanelError(
            f"block={wanted!r} fits {len(chosen) or 'none'} of the blocks of {name}, which are {labels}"
        )
    return chosen[0]


@public
def read_french(path: PathLike, *, block: int | str | None = None, stack: str | None = None) -> xr.Dataset:
    """Read one table of a file from Kenneth French's data library, as CSV, text or Excel, zipped or not.

    Returns stay in percent, with `attrs["units"]` saying so, and -99.99 and -999 are missing. Factors are
    named mktrf, smb, hml, rmw, cma, umd and rf. `attrs["blocks"]` lists the file's tables.

    Args:
        block: A position from 0, or words of the title, such as "annual" or "equal monthly"; by default the
            first.
        stack: Make the columns the units of a panel, with their values in a variable of this name.

    Example:
        >>> dp.read_french("data/simulated_factors.csv").to_dataframe().head(3)
    """
    name, blocks = _blocks(path)
    chosen = _choose(name, blocks, block)
    series = _series(name, chosen, _header(name, chosen), (-99.99, -999.0))
    if stack is not None:
        stacked = series.to_dataarray("unit")
        series = (
            stacked.assign_coords(unit=stacked["unit"].to_numpy().astype(object))
            .sortby("unit")
            .to_dataset(name=stack)
        )
    if not chosen.title or re.search("return|factor", chosen.title, re.IGNORECASE):
        for variable in series.data_vars.values():
            variable.attrs["units"] = "percent"
    return series.assign_attrs(
        source="Kenneth R. French", block=chosen.label, blocks=[each.label for each in blocks]
    )


@public
def read_liquidity(path: PathLike) -> xr.Dataset:
    """Read Pastor and Stambaugh's monthly `liq_level`, `liq_innovation` and `liq_traded`.

    The file is in decimals. They are multiplied by 100 to match French's factors, after -99 is made missing.

    Example:
        >>> dp.read_liquidity("data/simulated_liquidity.txt").to_dataframe().head(3)
    """
    name, blocks = _blocks(path)
    if len(blocks) > 1 or len(blocks[0].rows[0]) != 4 or len(blocks[0].rows[0][0]) != 6:
        raise PanelError(f"{name} is not a liquidity file, which has one table of a month and three numbers")
    series = 100 * _series(name, blocks[0], list(_LIQUIDITY), (-99.0,))
    for variable in series.data_vars.values():
        variable.attrs["units"] = "percent"
    return series.assign_attrs(source="Pastor and Stambaugh")
