"""From users' files to a panel."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from daskpanel._errors import PanelError
from daskpanel._public import public
from daskpanel.engine._storage import PathLike, StorageOptions
from daskpanel.panel._trading import TradingDays
from daskpanel.readers._build import Layout
from daskpanel.readers._files import Files
from daskpanel.readers._options import ReadOptions, as_tuple
from daskpanel.readers._sources import Source, find_sources
from daskpanel.readers._time_parts import TimeParts
from daskpanel.readers._wide import Melt
from daskpanel.store._staging import Destination


@public
def read(
    path: PathLike | Sequence[PathLike],
    *,
    unit: str | None,
    time: str | Sequence[str] | None,
    freq: str | None = None,
    date_format: str | None = None,
    duplicates: str = "error",
    calendar: TradingDays | None = None,
    columns: str | Sequence[str] | None = None,
    text: str | Sequence[str] = (),
    numbers: str | Sequence[str] = (),
    missing: str | float | Sequence[str | float] = (),
    invalid: str = "error",
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    wide: str | Sequence[str] | None = None,
    sheet: str | Sequence[str] | None = None,
    header: int | bool | Sequence[int | str] | None = None,
    skip: str | int | Sequence[str | int] = (),
    keep: bool | str | Sequence[str] = False,
    store: PathLike | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Make a panel from CSV, Parquet, Stata, SAS, R or Excel files, in any row order, without loading them whole.

    `unit`, `time`, `freq`, `date_format`, `duplicates` and `calendar` are those of `from_frame`. `time` may
    also be several columns: a year with a month or a quarter, or a year, a month and a day.

    Args:
        path: A file, folder, glob or fsspec URL, or a list of them; plain, gzip, bzip2, xz, zstd or zip.
        columns: The columns to read besides `unit` and `time`; all by default.
        text: Columns to keep as text although they look like numbers.
        numbers: Columns to read as numbers although they look like text.
        missing: Codes that mean "missing" besides the usual ones, such as `[-99, "R"]`.
        invalid: Any other text in a number column is an "error", or is counted and left "missing".
        encoding: Of a CSV or SAS file; detected by default.
        delimiter: Of a CSV file; comma, semicolon, tab, bar, caret and runs of spaces are detected.
        decimal: "." or ","; detected by default.
        wide: The variable in a wide table. With `unit=None` each other column is a unit, and with
            `time=None` a period. Several names pick columns such as ret1990 and tna1990.
        sheet: Of a workbook: one or more names; by default the only one that has `unit` and `time`. Of an
            R workspace: the data frames.
        header: The header's line, or its several lines, counted from 1; found by default. For a file without
            one, the columns' names, or False to call them column_1, column_2 and so on.
        skip: Rows to leave out without a warning, by their label or their line's number, and columns by name.
        keep: Labels of rows or columns that look like summaries but are data. "section" keeps the line of text
            above each row as a variable of that name. True does both for all.
        store: Save the panel here while reading, and return it loaded from there. Without it, a panel
            too large for memory goes to a temporary store that lasts as long as the process.
        overwrite: Replace an existing `store`.
        storage_options: For fsspec, with a `path` or a `store` that is a URL.

    Example:
        >>> panel = dp.read("data/simulated_funds.csv", unit="fund", time="month")
        >>> dp.to_frame(panel).head(3)
    """
    files, layout = requested(locals())
    return files.panel(layout, Destination.asked(store, overwrite, storage_options))


def requested(given: Mapping[str, Any], sources: Sequence[Source] = ()) -> tuple[Files, Layout]:
    """What the arguments of `read` ask for."""
    names = [] if given["time"] is None else [str(name) for name in as_tuple(given["time"])]
    parts = TimeParts.asked(names, given["freq"]) if len(names) > 1 else None
    unit, time = (
        "column_1" if name in ("", "Unnamed: 0") else name
        for name in (given["unit"], parts.columns[0] if parts else next(iter(names), None))
    )
    melt, header, keep = Melt.asked(given["wide"], unit, time), given["header"], given["keep"]
    if parts and given["date_format"]:
        raise PanelError("date_format applies to one column of dates, not to a time in several")
    lists: dict[str, Any] = {name: as_tuple(given[name]) for name in ("text", "numbers", "missing", "skip")}
    options = ReadOptions(
        None if melt else unit,
        str(unit if time is None else time),
        None if given["columns"] is None else as_tuple(given["columns"]),
        **lists,
        **{name: given[name] for name in ("invalid", "encoding", "delimiter", "decimal", "date_format")},
        sheet=() if given["sheet"] is None else tuple(map(str, as_tuple(given["sheet"]))),
        header=None if header is None or header is True else () if header is False else as_tuple(header),
        keep=keep if isinstance(keep, bool) else tuple(map(str, as_tuple(keep))),
        dated=time is not None,
        time_parts=parts.columns[1:] if parts else (),
        unoffered=("text",) if melt else (),
        is_number=melt.holds_values if melt else None,
    )
    layout = Layout(
        unit or ("the header" if melt else None),
        " and ".join(parts.columns) if parts else time or "the header",
        given["freq"],
        given["date_format"],
        given["duplicates"],
        calendar=given["calendar"],
    )
    return Files(
        sources or find_sources(given["path"], given["storage_options"]), options, melt, parts
    ), layout
