"""Writing results to files. A file appears whole or not at all."""

import csv
import io
import json
import os
import re
import uuid
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel.engine._guard import guard
from daskpanel.engine._storage import Location, PathLike, explained
from daskpanel.store._save import plain_attributes, write_panel
from daskpanel.store._staging import Destination, holds_result

TABLE_SUFFIXES = (".csv", ".parquet")
FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".eps")
Target = PathLike | Location

_NEGATIVE = re.compile(r"-[0-9.]+")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def record_of(table: Location) -> list[Location]:
    """The file beside a table that says how it was made, if its kind has one."""
    return [table.beside(f"{table.name}.json")] if table.suffix == ".csv" else []


def _is_result(location: Location) -> bool:
    """An earlier result may be replaced even after it has been read."""
    from pyarrow import parquet

    with suppress(OSError, ValueError, TypeError, LookupError), location.reaching():
        if location.suffix == ".parquet":
            with location.filesystem.open(location.path) as file:
                return b"daskpanel_version" in parquet.read_metadata(file).metadata[b"PANDAS_ATTRS"]
        for record in record_of(location):
            return "daskpanel_version" in json.loads(record.read() or b"")
    return location.suffix == ".zarr" and holds_result(location)


def check_output(
    target: Target, suffixes: Collection[str], overwrite: bool, inputs: Collection[Location] = ()
) -> None:
    """Refuse a result's path before the work is done, not after."""
    location = Location.of(target)
    if location.suffix not in suffixes:
        raise PanelError(f"cannot tell how to write {location}; end its name in {', '.join(suffixes)}")
    for each in (location, *record_of(location)):
        guard(each, inputs, over_sources=_is_result(each))
    if location.suffix == ".zarr":
        Destination.at(location, overwrite)
    if not location.is_local:
        with explained(f"write {location}"):
            probe = location.beside(f".{uuid.uuid4().hex[:8]}.probe")
            probe.write(b"")
            probe.discard()
        return
    path = Path(location.path)
    if location.suffix != ".zarr" and path.is_dir():
        raise PanelError(f"cannot write {path}: it is a folder")
    nearest = next(parent for parent in path.parents if parent.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise PanelError(f"cannot write {path}: {nearest} is not a folder that can be written to")


def write_bytes(content: bytes, target: Target) -> None:
    location = Location.of(target)
    guard(location, over_sources=True)  # a result's path has had the stricter `check_output`
    with explained(f"write {location}"):
        location.replace(content)


def write_table(table: pd.DataFrame, target: Target, record: Mapping[str, Any] | None = None) -> None:
    """The `record` of how it was made goes into a Parquet file's metadata, or into NAME.csv.json."""
    location, plain = Location.of(target), plain_attributes(record or {}, "the result")
    if location.suffix == ".parquet":
        table = table.copy(deep=False)
        table.attrs = plain
        return write_bytes(table.to_parquet(index=False), location)
    inert = {name: table[name].map(_inert) for name in table.columns if table[name].dtype.kind in "OUT"}
    table = table.assign(**inert).rename(columns=_inert)
    text = table.to_csv(index=False, lineterminator="\n")
    if "\r" in text:  # it ends a row unless it is quoted, which Python before 3.13 does not see to
        text = table.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    write_bytes(text.encode(), location)
    for beside in record_of(location) if plain else ():
        write_bytes(json.dumps(plain, indent=1).encode(), beside)
    return None


def _inert(value: object) -> object:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    risky = isinstance(value, str) and value.startswith(_FORMULA_STARTS) and not _NEGATIVE.fullmatch(value)
    return f"'{value}" if risky else value


def write_text(text: str, target: Target) -> None:
    write_bytes(text.encode(), target)


def write_figure(figure: Any, target: Target) -> None:
    from matplotlib import pyplot

    image = io.BytesIO()
    figure.savefig(image, format=Location.of(target).suffix[1:])
    pyplot.close(figure)
    write_bytes(image.getvalue(), target)


def write_dataset(data: xr.Dataset, destination: Destination, attachments: Mapping[str, bytes]) -> None:
    """As a store that `load` opens."""
    data = data.reset_coords().drop_dims([name for name, size in data.sizes.items() if size == 0])
    write_panel(data, destination, attachments)
