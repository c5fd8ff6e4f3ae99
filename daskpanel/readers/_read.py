"""From users' files to a panel."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError, counted, listing, warn
from daskpanel.panel._build import Layout, build
from daskpanel.panel._rows import Batch
from daskpanel.panel._staging import Destination, PathLike
from daskpanel.readers._cells import CellColumn, warn_of_blanked
from daskpanel.readers._csv import csv_batches
from daskpanel.readers._options import ReadOptions, as_tuple
from daskpanel.readers._parquet import parquet_batches
from daskpanel.readers._sources import Source, find_sources

_USUAL_CODES = (-66.0, -77.0, -88.0, -99.0, -99.99, -999.0, -9999.0)


def read(
    path: PathLike | Sequence[PathLike],
    *,
    unit: str | None,
    time: str,
    freq: str | None = None,
    date_format: str | None = None,
    duplicates: str = "error",
    columns: str | Sequence[str] | None = None,
    text: str | Sequence[str] = (),
    numbers: str | Sequence[str] = (),
    missing: str | float | Sequence[str | float] = (),
    invalid: str = "error",
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    store: PathLike | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Make a panel from long CSV or Parquet files, in any row order, without loading them whole.

    `unit`, `time`, `freq`, `date_format` and `duplicates` are those of `from_frame`.

    Args:
        path: A file, folder, glob or fsspec URL, or a list of them; plain, gzip, bzip2, xz, zstd or zip.
        columns: The columns to read besides `unit` and `time`; all by default.
        text: Columns to keep as text although they look like numbers.
        numbers: Columns to read as numbers although they look like text.
        missing: Codes that mean "missing" besides the usual ones, such as `[-99, "R"]`.
        invalid: Any other text in a number column is an "error", or is counted and left "missing".
        encoding: Of a CSV file; detected by default.
        delimiter: Of a CSV file; comma, semicolon, tab and bar are detected.
        decimal: "." or ","; detected by default.
        store: Save the panel here while reading, and return it loaded from there. Without it, a panel
            too large for memory goes to a temporary store that lasts as long as the process.
        overwrite: Replace an existing `store`.
    """
    chosen = None if columns is None else as_tuple(columns)
    options = ReadOptions(
        unit,
        time,
        chosen,
        as_tuple(text),
        as_tuple(numbers),
        as_tuple(missing),
        invalid,
        encoding,
        delimiter,
        decimal,
    )
    layout = Layout(unit, time, freq, date_format, duplicates)
    destination = Destination.asked(store, overwrite)
    sources = {source: source.is_parquet() for source in find_sources(path)}
    return build(_batches(sources, options), replace(layout, text_ids=not any(sources.values())), destination)


def _batches(sources: dict[Source, bool], options: ReadOptions) -> Iterator[Batch]:
    columns: dict[str, CellColumn] = {}
    codes = (
        pd.to_numeric(pd.Series(options.missing, dtype=object), errors="coerce")
        .dropna()
        .to_numpy(dtype=float)
    )
    suspects = _SuspectCodes()
    first: tuple[Source, set[str]] | None = None
    for source, is_parquet in sources.items():
        names: set[str] = set()
        for batch in (parquet_batches if is_parquet else csv_batches)(source, options, columns):
            names |= set(batch.columns)
            for name, values in batch.columns.items():
                if isinstance(values, np.ndarray):
                    if len(codes):
                        batch.columns[name] = values = np.where(_is_code(values, codes), np.nan, values)
                    suspects.add(name, values)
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
