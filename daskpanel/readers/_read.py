"""From users' files to a panel."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError, counted, listing, warn
from daskpanel._public import public
from daskpanel.engine._storage import PathLike, StorageOptions
from daskpanel.panel._trading import TradingDays
from daskpanel.readers._build import Layout, build
from daskpanel.readers._cells import CellColumn, warn_of_blanked
from daskpanel.readers._csv import csv_batches
from daskpanel.readers._excel import excel_batches
from daskpanel.readers._options import ReadOptions, as_tuple
from daskpanel.readers._rows import Batch, Coded
from daskpanel.readers._sources import Source, find_sources
from daskpanel.readers._typed import parquet_batches, sas_batches, stata_batches
from daskpanel.readers._wide import Melt
from daskpanel.store._staging import Destination

_READERS = {
    "csv": csv_batches,
    "parquet": parquet_batches,
    "stata": stata_batches,
    "sas7bdat": sas_batches,
    "xport": sas_batches,
    "excel": excel_batches,
}
_USUAL_CODES = (-66.0, -77.0, -88.0, -99.0, -99.99, -999.0, -9999.0)


@public
def read(
    path: PathLike | Sequence[PathLike],
    *,
    unit: str | None,
    time: str | None,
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
    store: PathLike | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Make a panel from CSV, Parquet, Stata, SAS or Excel files, in any row order, without loading them whole.

    `unit`, `time`, `freq`, `date_format`, `duplicates` and `calendar` are those of `from_frame`.

    Args:
        path: A file, folder, glob or fsspec URL, or a list of them; plain, gzip, bzip2, xz, zstd or zip.
        columns: The columns to read besides `unit` and `time`; all by default.
        text: Columns to keep as text although they look like numbers.
        numbers: Columns to read as numbers although they look like text.
        missing: Codes that mean "missing" besides the usual ones, such as `[-99, "R"]`.
        invalid: Any other text in a number column is an "error", or is counted and left "missing".
        encoding: Of a CSV or SAS file; detected by default.
        delimiter: Of a CSV file; comma, semicolon, tab and bar are detected.
        decimal: "." or ","; detected by default.
        wide: The variable in a wide table. With `unit=None` each other column is a unit, and with
            `time=None` a period. Several names pick columns such as ret1990 and tna1990.
        sheet: Of a workbook: one or more names; by default the only one that has `unit` and `time`.
        store: Save the panel here while reading, and return it loaded from there. Without it, a panel
            too large for memory goes to a temporary store that lasts as long as the process.
        overwrite: Replace an existing `store`.
        storage_options: For fsspec, with a `path` or a `store` that is a URL.
    """
    unit, time = ("column_1" if name in ("", "Unnamed: 0") else name for name in (unit, time))
    melt = Melt.asked(wide, unit, time)
    options = ReadOptions(
        None if melt else unit,
        str(unit if time is None else time),
        None if columns is None else as_tuple(columns),
        as_tuple(text),
        as_tuple(numbers),
        as_tuple(missing),
        invalid,
        encoding,
        delimiter,
        decimal,
        () if sheet is None else tuple(map(str, as_tuple(sheet))),
        melt.holds_values if melt else None,
    )
    layout = Layout(
        unit or ("the header" if melt else None),
        time or "the header",
        freq,
        date_format,
        duplicates,
        calendar=calendar,
    )
    return read_panel(
        path, options, layout, Destination.asked(store, overwrite, storage_options), melt, storage_options
    )


def read_panel(
    path: PathLike | Sequence[PathLike],
    options: ReadOptions,
    layout: Layout,
    destination: Destination | None = None,
    melt: Melt | None = None,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    sources = {source: source.kind() for source in find_sources(path, storage_options)}
    spelt = all(
        kind in ("csv", "excel") or f"/{layout.unit}=".casefold() in source.path.casefold()
        for source, kind in sources.items()
    )
    layout = replace(layout, text_ids=melt is not None or spelt)
    return build(_batches(sources, options, melt), layout, destination)


def read_table(path: PathLike | Sequence[PathLike], options: ReadOptions) -> pd.DataFrame:
    """Rows that are not a panel. `options.time` names a column that is never blank, and is kept as "key"."""

    def values(column: Any) -> Any:
        if not isinstance(column, Coded):
            return np.nan if column is None else column
        return np.append(column.labels.to_numpy(dtype=object), np.nan)[column.codes]

    frames = [
        pd.DataFrame(
            {"key": values(batch.time)} | {name: values(column) for name, column in batch.columns.items()}
        )
        for batch in _batches({source: source.kind() for source in find_sources(path)}, options)
    ]
    if not frames:
        raise PanelError(f"{path} has no rows")
    return pd.concat(frames, ignore_index=True)


def _batches(sources: dict[Source, str], options: ReadOptions, melt: Melt | None = None) -> Iterator[Batch]:
    columns: dict[str, CellColumn] = {}
    codes = (
        pd.to_numeric(pd.Series(options.missing, dtype=object), errors="coerce")
        .dropna()
        .to_numpy(dtype=float)
    )
    suspects, workbooks = _SuspectCodes(), "excel" in sources.values()
    units: dict[str, set[str | None]] = {}
    first: tuple[Source, set[str]] | None = None
    for source, kind in sources.items():
        names: set[str] = set()
        for column in columns.values():
            column.start_file(options)
        batches = _READERS[kind](source, options, columns)
        for batch in melt.long(batches, source.name) if melt else batches:
            names |= set(batch.columns)
            for name, values in batch.columns.items():
                if isinstance(values, np.ndarray):
                    if len(codes):
                        batch.columns[name] = values = np.where(_is_code(values, codes), np.nan, values)
                    suspects.add(name, values)
                    if workbooks and (np.abs(values) > 0).any():
                        units.setdefault(name, set()).add(batch.attributes.get(name, {}).get("units"))
                    if len(units.get(name, ())) > 1:
                        batch.attributes[name] = batch.attributes.get(name, {}) | {"units": "mixed"}
            yield batch
        if names:
            first = first or (source, names)
            if names != first[1]:
                raise PanelError(
                    f"{source.name} and {first[0].name} differ in the columns "
                    f"{listing(sorted(names ^ first[1]))}; "
                    "choose common ones with columns="
                )
    warn_of_blanked(columns)
    suspects.report()
    if mixed := [repr(name) for name, found in units.items() if len(found) > 1]:
        warn(
            f"only some sheets or files show {listing(mixed)} as percentages, and a cell shown as 1.5% holds "
            "0.015; check that all are on one scale"
        )


def _is_code(values: np.ndarray, codes: Sequence[float] | np.ndarray) -> np.ndarray:
    """Also true of a code, such as -99.99, that was once held in single precision."""
    exact = np.asarray(codes)
    with np.errstate(over="ignore"):
        return np.isin(values, np.union1d(exact, exact.astype(np.float32)))


class _SuspectCodes:
    """Finds numbers such as -99 that lie far below the rest of their column."""

    def __init__(self) -> None:
        self._counts: dict[str, Counter[float]] = {}
        self._lowest: dict[str, float] = {}

    def add(self, name: str, values: np.ndarray) -> None:
        low = values[values < -30]
        coded = _is_code(low, _USUAL_CODES)
        self._counts.setdefault(name, Counter()).update(low[coded].round(2).tolist())
        self._lowest[name] = min(self._lowest.get(name, 0.0), low[~coded].min(initial=0.0))

    def report(self) -> None:
        for name, counts in self._counts.items():
            found = sorted(
                code
                for code in counts
                if code < self._lowest[name] - 5 or (counts[code] > 10 and code < self._lowest[name])
            )
            if found:
                codes = ", ".join(f"{code:g}" for code in found)
                warn(
                    f"column {name!r} holds {codes} in "
                    f"{counted(sum(counts[code] for code in found), 'row')}, below "
                    f"all its other values; if that means missing, give missing=[{codes}]"
                )
