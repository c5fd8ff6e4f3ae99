"""The FFIEC Central Data Repository's bulk call-report schedules."""

import io
import re
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr
from pyarrow import csv

from daskpanel._errors import PanelError, counted, listing, warn
from daskpanel._public import public
from daskpanel.engine._storage import PathLike
from daskpanel.readers._build import Layout, build
from daskpanel.readers._cells import coded_text
from daskpanel.readers._columns import CellColumn, Known, check_columns
from daskpanel.readers._dialect import decoded
from daskpanel.readers._options import ReadOptions, as_tuple
from daskpanel.readers._rows import Batch, Coded
from daskpanel.readers._sources import Source, find_sources
from daskpanel.store._staging import Destination

_SCHEDULE = re.compile(r"(?:Schedule|Bulk)[ _](\w+?)[ _](\d\d)(\d\d)(\d{4})")
_SUBSET = re.compile(r"Subset[ _]of[ _]Schedules[ _](\d{4})")
_PERIOD = "REPORTING PERIOD END DATE"
_ITEM = re.compile(r"(?!TEXT|TE\d\d|RSSD)[A-Z]{4}[A-Z0-9]{4}")
_DESCRIPTIONS = {
    "FINANCIAL INSTITUTION NAME": "name",
    "FINANCIAL INSTITUTION STATE": "state",
    "FINANCIAL INSTITUTION FILING TYPE": "form",
    "FDIC CERTIFICATE NUMBER": "CERT",
}
_CODED_ITEMS = ("6724", "9224")  # the kind of audit, and the legal entity identifier
_CELLS = ReadOptions("IDRSSD", "date", missing=("CONF",), invalid="missing", decimal=".")


@public
def read_ffiec(
    paths: PathLike | Sequence[PathLike],
    *,
    items: str | Sequence[str] | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Make a quarterly panel of MDRM items from the tab-delimited bulk files, by bank (IDRSSD).

    Values are as filed: thousands of dollars, with income items year-to-date. "CONF" is missing, "true" and
    "false" are 1 and 0, and free-text items are left out. `name`, `state`, `form` and `CERT` come from the
    POR file, or from the first columns of the four-period one.

    Args:
        paths: Zip archives as downloaded, for a single period or for four, or the files in them. A single
            period's file has its date in its name.
        items: The items to read, as "RCON2170", or as "2170" for every prefix; by default all.
        store: As for `read`, with `overwrite`.

    Example:
        >>> items = dp.read_ffiec("data/simulated_call_reports.txt", items=["2170", "3210"])
        >>> dp.to_frame(items).head(3)
    """
    wanted = None if items is None else {str(item).upper() for item in as_tuple(items)}
    panel = read_schedules(paths, wanted, Destination.asked(store, overwrite))
    found = {part for name in map(str, panel.data_vars) for part in (name, name[4:])}
    if absent := sorted((wanted or set()) - found):
        warn(f"these files do not have the items {listing(absent, 20)}")
    return panel


def read_schedules(
    paths: PathLike | Sequence[PathLike], wanted: set[str] | None, destination: Destination | None = None
) -> xr.Dataset:
    sources = [source for source in find_sources(paths) if not source.name.lower().endswith("readme.txt")]
    dates = {source: _date(source) for source in sources}
    return build(_quarters(dates, wanted), Layout("IDRSSD", "date", "quarterly"), destination)


def is_ffiec(paths: PathLike | Sequence[PathLike]) -> bool:
    return any(
        pattern.search(source.member or source.name)
        for source in find_sources(paths)
        for pattern in (_SCHEDULE, _SUBSET)
    )


def _date(source: Source) -> str:
    """A file of several periods has them in a column. Its year then tells which other files are its parts."""
    found = _SCHEDULE.search(source.member or source.name)
    if year := _SUBSET.search(source.member or source.name):
        return year[1]
    if not found and _PERIOD.encode() in source.head(200).upper():
        return ""
    if not found:
        raise PanelError(
            f"{source.name} is not named like 'FFIEC CDR Call Schedule RC 12312019.txt', which gives its date"
        )
    return f"{found[4]}-{found[2]}-{found[3]}"


def _quarters(dates: dict[Source, str], wanted: set[str] | None) -> Iterator[Batch]:
    """A batch per download: its schedules side by side."""
    columns: dict[str, CellColumn] = {}
    labels: dict[str, dict[str, str]] = {}
    for date, sources in groupby(sorted(dates, key=dates.__getitem__), dates.__getitem__):
        schedules = [(source, *_schedule(source, date, wanted, columns, labels)) for source in sources]
        keys = [rows for _, rows, _ in schedules if len(rows)]
        if not keys:
            continue
        filings = keys[0].append(keys[1:]).unique()
        merged: dict[str, Any] = {}
        for source, rows, values in schedules:
            positions = filings.get_indexer(rows)
            for name, column in values.items():
                _place(merged, name, column, positions, len(filings), source)
        unit, time = (Coded.of(filings.get_level_values(level)) for level in range(2))
        yield Batch(unit, time, merged, {name: labels.get(name, {}) for name in merged})
    check_columns(columns)
    if wanted is not None and not any(map(_ITEM.fullmatch, columns)):
        raise PanelError(f"none of the items ({listing(sorted(wanted))}) is in these files")


def _place(
    merged: dict[str, Any], name: str, column: Any, positions: Any, banks: int, source: Source
) -> None:
    """An item may stand in two schedules. They fill each other's blanks, and must agree elsewhere."""
    if column is None:
        merged.setdefault(name, None)
    elif isinstance(column, Coded):
        before = merged.get(name) or Coded(np.full(banks, -1, np.int32), column.labels[:0])
        codes = before.codes.copy()
        codes[positions[column.codes >= 0]] = len(before.labels) + column.codes[column.codes >= 0]
        merged[name] = Coded(codes, before.labels.append(column.labels))
    else:
        if merged.get(name) is None:
            merged[name] = np.full(banks, np.nan)
        before = merged[name][positions]
        if clashes := int((np.abs(before - column) > 0).sum()):
            warn(
                f"{source.name}: {name} differs from an earlier file's for {counted(clashes, 'bank')}; "
                "the earlier is kept"
            )
        merged[name][positions] = np.where(np.isnan(before), column, before)


def _schedule(
    source: Source,
    date: str,
    wanted: set[str] | None,
    columns: dict[str, CellColumn],
    labels: dict[str, dict[str, str]],
) -> tuple[Any, dict[str, Any]]:
    """A file's rows as (bank, date), and its columns."""
    header, *lines = re.split(r"\r\n|\r|\n", decoded(source).strip("\r\n\x1a"))
    names = [name.strip('" ').upper() for name in header.split("\t")]
    keys = 1 + (names[0] == _PERIOD)
    if names[keys - 1 : keys] != ["IDRSSD"] or (keys == 1 and len(date) <= len("2019")):
        raise PanelError(
            f"{source.name} does not start with the column IDRSSD and a tab, or for several periods with the date "
            "and then those; use the file as downloaded"
        )
    chosen = {
        position: _DESCRIPTIONS.get(name, name)
        for position, name in enumerate(names)
        if name in _DESCRIPTIONS or (_ITEM.fullmatch(name) and (wanted is None or {name, name[4:]} & wanted))
    }
    if not chosen:
        return pd.MultiIndex.from_arrays([[], []]), {}
    first = 2
    if lines and not lines[0].split("\t")[0].strip('" '):
        described = lines.pop(0).split("\t")
        labels.update(
            {
                name: {"long_name": described[j].strip('" ')}
                for j, name in chosen.items()
                if j < len(described)
            }
        )
        first = 3
    records, numbers = _records(lines, first, len(names), keys, source)
    if not records:
        raise PanelError(f"{source.name} has no rows below its header")
    positions = [str(position) for position in range(len(names))]
    read = [*positions[:keys], *map(str, chosen)]
    table = csv.read_csv(
        io.BytesIO("\n".join(records).encode()),
        csv.ReadOptions(column_names=positions),
        csv.ParseOptions(delimiter="\t", quote_char=False),
        csv.ConvertOptions(column_types=dict.fromkeys(read, pa.string()), include_columns=read),
    )
    *dates, banks = ([text.strip('" ') for text in table[key].to_pylist()] for key in positions[:keys])
    ids = np.array(list(map(int, banks)))
    rows = pd.MultiIndex.from_arrays([ids, dates[0] if dates else [date] * len(ids)])
    if (repeated := rows.duplicated()).any():
        raise PanelError(
            f"{source.name}, line {numbers[repeated.argmax()]:,}: bank {ids[repeated][0]} has a second row"
        )

    def where(row: int) -> str:
        return f"{source.name}, line {numbers[row]:,}"

    values, quoted = {}, any('\t"' in record for record in records)
    for position, name in chosen.items():
        cells = table[str(position)].combine_chunks()
        if quoted:
            cells = pc.replace_substring_regex(cells, '^"(.*)"$', r"\1")
        if name in ("name", "state", "form"):
            values[name] = coded_text(cells)
            continue
        column = columns.setdefault(
            name,
            CellColumn(name, Known("text" if name[4:] in _CODED_ITEMS else "number", final=True), _CELLS),
        )
        values[name] = column.convert(cells, ".", where)  # type: ignore[assignment]
    return rows, values


def _records(
    lines: list[str], first: int, width: int, keys: int, source: Source
) -> tuple[list[str], list[int]]:
    """Whole rows, and their line numbers. Free text in a schedule can hold line breaks, without quotes."""
    records: list[str] = []
    numbers: list[int] = []
    start = re.compile(r'[-0-9/" ]+\t' * (keys - 1) + r'[" ]*[0-9]{1,18}[" ]*\t')
    for number, line in enumerate(lines, first):
        if records and records[-1].count("\t") < width - 1 and not start.match(line):
            records[-1] += " " + line
        elif line.strip():
            records.append(line)
            numbers.append(number)
    for record, number in zip(records, numbers, strict=True):
        cells = record.count("\t") + 1
        if cells != width:
            raise PanelError(f"{source.name}, line {number:,}: {cells} cells where the header has {width}")
        if not start.match(record):
            found, wanted = (
                " ".join(record.split("\t")[:keys]),
                "a date and " * (keys - 1) + "a bank's IDRSSD",
            )
            raise PanelError(f"{source.name}, line {number:,}: {found[:40]!r} is not {wanted}")
    return records, numbers
