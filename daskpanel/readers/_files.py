"""Files of any formats as one stream of batches."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError, listing, silenced, warn
from daskpanel.readers._build import Layout, build
from daskpanel.readers._codes import SuspectCodes, is_code
from daskpanel.readers._columns import Known
from daskpanel.readers._csv import csv_batches
from daskpanel.readers._excel import excel_batches
from daskpanel.readers._formats import format_of
from daskpanel.readers._options import ReadOptions
from daskpanel.readers._r import r_batches
from daskpanel.readers._reading import ReadAgain, Reading
from daskpanel.readers._rows import Batch, Coded
from daskpanel.readers._sieve import SECTION
from daskpanel.readers._sources import Source
from daskpanel.readers._time_parts import TimeParts
from daskpanel.readers._typed import parquet_batches, sas_batches, stata_batches
from daskpanel.readers._wide import Melt
from daskpanel.store._staging import Destination

READERS = {
    "csv": csv_batches,
    "parquet": parquet_batches,
    "stata": stata_batches,
    "sas7bdat": sas_batches,
    "xport": sas_batches,
    "r": r_batches,
    "excel": excel_batches,
}

Result = TypeVar("Result")


@dataclass(frozen=True)
class Files:
    sources: Sequence[Source]
    options: ReadOptions
    melt: Melt | None = None
    parts: TimeParts | None = None

    def __post_init__(self) -> None:
        if self.options.skipped_lines and (len(self.sources) > 1 or len(self.options.sheet) > 1):
            raise PanelError(
                "skip takes line numbers for one file or sheet only; for several, give the rows' labels"
            )

    @cached_property
    def _formats(self) -> list[str]:
        return [format_of(source) for source in self.sources]

    def panel(self, layout: Layout, destination: Destination | None = None) -> xr.Dataset:
        spelt = all(
            kind in ("csv", "excel") or f"/{layout.unit}=".casefold() in source.path.casefold()
            for source, kind in zip(self.sources, self._formats, strict=True)
        )
        layout = replace(layout, text_ids=self.melt is not None or spelt)
        return self.consumed(lambda batches: build(batches, layout, destination))

    def by_variables(self) -> list["Files"]:
        """For files that hold different variables of the same rows: each set of variables, with its files."""
        if len(self.sources) == 1:
            return [self]
        holders: dict[str, list[Source]] = {}
        for source, kind in zip(self.sources, self._formats, strict=True):
            with silenced():
                first = next(READERS[kind](source, Reading(replace(self.options, sample=True))), None)
            for name in first.columns if first else ():
                holders.setdefault(name.casefold(), []).append(source)
        groups: dict[tuple[Source, ...], list[str]] = {}
        for name, sources in holders.items():
            groups.setdefault(tuple(sources), []).append(name)
        return [
            replace(self, sources=sources, options=replace(self.options, columns=tuple(names)))
            for sources, names in groups.items()
        ] or [self]

    def table(self) -> pd.DataFrame:
        """Rows that are not a panel. `options.time` names a column that is never blank, and is kept as "key"."""

        def values(column: Any) -> Any:
            if not isinstance(column, Coded):
                return np.nan if column is None else column
            return np.append(column.labels.to_numpy(dtype=object), np.nan)[column.codes]

        def frame(batch: Batch) -> pd.DataFrame:
            return pd.DataFrame(
                {name: values(each) for name, each in ({"key": batch.time} | batch.columns).items()}
            )

        frames = self.consumed(lambda batches: list(map(frame, batches)))
        if not frames:
            raise PanelError(f"{self.sources[0].name} has no rows")
        return pd.concat(frames, ignore_index=True)

    def consumed(self, consume: Callable[[Iterator[Batch]], Result]) -> Result:
        """`consume` starts anew if a column's later cells overturn its first. It must not act before the last."""
        known: dict[str, Known] = {}
        options = self.options
        if len(self.sources) > 1 or len(options.sheet) > 1:
            options = replace(options, lenient=True, unoffered=(*options.unoffered, "skip lines"))
        while True:
            try:
                return consume(self._batches(Reading(options, known), again=bool(known)))
            except ReadAgain:
                continue

    def _batches(self, reading: Reading, again: bool) -> Iterator[Batch]:
        missing = pd.to_numeric(pd.Series(self.options.missing, dtype=object), errors="coerce")
        codes, suspects = missing.dropna().to_numpy(dtype=float), SuspectCodes()
        units: dict[str, set[str | None]] = {}
        found: dict[Source, dict[str, None]] = {}
        for number, (source, kind) in enumerate(zip(self.sources, self._formats, strict=True)):
            reading.start_file(number)
            batches: Iterator[Batch] = READERS[kind](source, reading)
            batches = islice(batches, 1) if self.options.sample and kind != "csv" else batches
            batches = map(self.parts.combined, batches) if self.parts else batches
            for batch in _unwarned(self.melt.long(batches, source.name) if self.melt else batches, again):
                found.setdefault(source, {}).update(dict.fromkeys(batch.columns))
                for name, values in batch.columns.items():
                    if isinstance(values, np.ndarray):
                        if len(codes):
                            batch.columns[name] = values = np.where(is_code(values, codes), np.nan, values)
                        suspects.add(name, values)
                        if "excel" in self._formats and (np.abs(values) > 0).any():
                            units.setdefault(name, set()).add(batch.attributes.get(name, {}).get("units"))
                        if len(units.get(name, ())) > 1:
                            batch.attributes[name] = batch.attributes.get(name, {}) | {"units": "mixed"}
                yield batch
        if not self.options.lenient:
            reading.require_named_columns()
        reading.finish()
        if self.parts:
            self.parts.finish()
        _warn_of_unlike_columns(found)
        suspects.report()
        if mixed := [repr(name) for name, shown in units.items() if len(shown) > 1]:
            warn(
                f"only some sheets or files show {listing(mixed)} as percentages, and a cell shown as 1.5% holds "
                "0.015; check that all are on one scale"
            )


def _unwarned(batches: Iterator[Batch], again: bool) -> Iterator[Batch]:
    """What a file has to say of itself was said on the first pass."""
    while True:
        with silenced() if again else nullcontext():
            batch = next(batches, None)
        if batch is None:
            return
        yield batch


def _warn_of_unlike_columns(found: dict[Source, dict[str, None]]) -> None:
    names = {name: None for columns in found.values() for name in columns if name != SECTION}
    lacking = {
        name: source for name in names for source, columns in reversed(found.items()) if name not in columns
    }
    if lacking:
        warn(
            f"the files differ in {len(lacking):,} of their {len(names):,} columns, which are all kept, and are "
            f"missing where a file lacks them: {listing(f'{name!r} in {each.name}' for name, each in lacking.items())}"
        )
