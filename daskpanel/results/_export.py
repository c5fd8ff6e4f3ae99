"""Writing results to files. A file appears whole or not at all."""

import os
import re
import shutil
import uuid
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel.panel._staging import Destination

TABLE_SUFFIXES = (".csv", ".parquet")
FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".eps")

_NEGATIVE = re.compile(r"-[0-9.]+")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_output(path: Path, suffixes: Collection[str], overwrite: bool) -> None:
    """Refuse a path before the work is done, not after."""
    if path.suffix.lower() not in suffixes:
        raise PanelError(f"cannot tell how to write {path}; end its name in {', '.join(suffixes)}")
    if path.suffix.lower() == ".zarr":
        Destination(path, overwrite).check()
    elif path.is_dir():
        raise PanelError(f"cannot write {path}: it is a folder")
    nearest = next(parent for parent in path.absolute().parents if parent.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise PanelError(f"cannot write {path}: {nearest} is not a folder that can be written to")


def _write(path: Path, write: Callable[[Path], object]) -> None:
    draft = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write(draft)
        draft.replace(path)
    except OSError as error:
        raise PanelError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if draft.exists():
            draft.unlink()


def write_table(table: pd.DataFrame, path: Path) -> None:
    if path.suffix.lower() == ".parquet":
        _write(path, lambda draft: table.to_parquet(draft, index=False))
        return
    inert = {name: table[name].map(_inert) for name in table.columns if table[name].dtype.kind == "O"}
    _write(path, lambda draft: table.assign(**inert).to_csv(draft, index=False))


def _inert(value: object) -> object:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    risky = isinstance(value, str) and value.startswith(_FORMULA_STARTS) and not _NEGATIVE.fullmatch(value)
    return f"'{value}" if risky else value


def write_text(text: str, path: Path) -> None:
    _write(path, lambda draft: draft.write_text(text, encoding="utf-8"))


def write_figure(figure: Any, path: Path) -> None:
    from matplotlib import pyplot

    _write(path, figure.savefig)
    pyplot.close(figure)


def write_dataset(data: xr.Dataset, destination: Destination) -> None:
    staged = destination.stage()
    try:
        data.to_zarr(staged, mode="w", consolidated=False, zarr_format=3)
        destination.commit(staged)
    except OSError as error:
        raise PanelError(f"cannot write {destination.path}: {error.strerror or error}") from error
    finally:
        shutil.rmtree(staged, ignore_errors=True)
