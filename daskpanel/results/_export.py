"""Writing results to files. A file appears whole or not at all."""

import io
import json
import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel.engine._storage import Location, PathLike, explained
from daskpanel.store._save import chunk_rows, plain_attributes, write_panel
from daskpanel.store._staging import Destination

TABLE_SUFFIXES = (".csv", ".parquet")
FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".eps")
Target = PathLike | Location

_NEGATIVE = re.compile(r"-[0-9.]+")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_output(target: Target, suffixes: Collection[str], overwrite: bool) -> None:
    """Refuse a path before the work is done, not after."""
    location = Location.of(target)
    if location.suffix not in suffixes:
        raise PanelError(f"cannot tell how to write {location}; end its name in {', '.join(suffixes)}")
    if location.suffix == ".zarr":
        Destination.at(location, overwrite)
    if not location.is_local:
        with explained(f"write {location}"):
            probe = location.beside(f".{location.name}.probe")
            probe.write(b"")
            probe.discard()
        return
    path = Path(location.path)
    if location.suffix != ".zarr" and path.is_dir():
        raise PanelError(f"cannot write {path}: it is a folder")
    nearest = next(parent for parent in path.parents if parent.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise PanelError(f"cannot write {path}: {nearest} is not a folder that can be written to")


def _write(content: bytes, target: Target) -> None:
    with explained(f"write {target}"):
        Location.of(target).replace(content)


def write_table(table: pd.DataFrame, target: Target, record: Mapping[str, Any] | None = None) -> None:
    """The `record` of how it was made goes into a Parquet file's metadata, or into NAME.csv.json."""
    location, plain = Location.of(target), plain_attributes(record or {}, "the result")
    if location.suffix == ".parquet":
        table = table.copy(deep=False)
        table.attrs = plain
        return _write(table.to_parquet(index=False), location)
    inert = {name: table[name].map(_inert) for name in table.columns if table[name].dtype.kind == "O"}
    _write(table.assign(**inert).rename(columns=_inert).to_csv(index=False).encode(), location)
    return (
        _write(json.dumps(plain, indent=1).encode(), location.beside(f"{location.name}.json"))
        if plain
        else None
    )


def _inert(value: object) -> object:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    risky = isinstance(value, str) and value.startswith(_FORMULA_STARTS) and not _NEGATIVE.fullmatch(value)
    return f"'{value}" if risky else value


def write_text(text: str, target: Target) -> None:
    _write(text.encode(), target)


def write_figure(figure: Any, target: Target) -> None:
    from matplotlib import pyplot

    image = io.BytesIO()
    figure.savefig(image, format=Location.of(target).suffix[1:])
    pyplot.close(figure)
    _write(image.getvalue(), target)


def write_dataset(data: xr.Dataset, destination: Destination) -> None:
    """As a store that `load` opens."""
    data = data.reset_coords().drop_dims([name for name, size in data.sizes.items() if size == 0])
    cells = max(
        (variable.size // variable.shape[0] for variable in data.data_vars.values() if variable.ndim),
        default=1,
    )
    write_panel(data, destination, chunk_rows(max(data.sizes.values(), default=1), cells))
