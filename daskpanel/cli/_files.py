"""What the commands share: their panel, their cluster and their output files."""

from argparse import Namespace
from collections.abc import Collection
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import xarray as xr

import daskpanel
from daskpanel._errors import PanelError
from daskpanel.cli._arguments import READ_OPTIONS
from daskpanel.engine._cluster import local_cluster, remote_cluster
from daskpanel.panel._staging import Destination, local_path
from daskpanel.results import _export


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """The options among these that have a value."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def is_store(source: str) -> bool:
    return source.rstrip("/").endswith(".zarr") or Path(source, "zarr.json").exists()


def cluster(arguments: Namespace, workers: int | None = None) -> AbstractContextManager[Any]:
    if "scheduler" not in arguments:
        return nullcontext()
    if arguments.scheduler is not None:
        return remote_cluster(arguments.scheduler)
    workers = workers if arguments.workers is None else arguments.workers
    return nullcontext() if workers is None else local_cluster(workers)


def read_options(arguments: Namespace) -> dict[str, Any]:
    return given(arguments, *READ_OPTIONS)


def read_file(path: Any, options: dict[str, Any]) -> xr.Dataset:
    return daskpanel.read(path, unit=options.pop("unit", None), time=options.pop("time", None), **options)


def open_panel(arguments: Namespace) -> xr.Dataset:
    """The store, or the file, that the command names, with any factor files joined."""
    panel = _source(arguments)
    for path in getattr(arguments, "french", None) or ():
        panel = daskpanel.join(panel, daskpanel.read_french(path))
    return panel


def _source(arguments: Namespace) -> xr.Dataset:
    source, options = arguments.source, read_options(arguments)
    if is_store(source):
        if unused := sorted(set(options) - {"unit", "time"}):
            raise PanelError(f"{unused[0]}= concerns reading a file, and {source} is a store")
        return daskpanel.load(source)
    if "time" not in options and "wide" not in options:
        known = Path(source).exists() or "://" in source or "*" in source
        raise PanelError(
            f"{source} is not a store; to read it as a file, give --unit and --time"
            if known
            else f"there is no {source}"
        )
    return read_file(source, options)


def output_paths(arguments: Namespace, **suffixes: Collection[str]) -> dict[str, Path]:
    """The output paths that were given, checked before any work starts."""
    paths = {name: Path(path).expanduser() for name in suffixes if (path := getattr(arguments, name, None))}
    inputs = [
        *filter(None, map(vars(arguments).get, ("source", "daily", "liquidity", "deflator"))),
        *(getattr(arguments, "french", None) or ()),
    ]
    taken = [Path(path).expanduser().resolve() for path in inputs]
    for name, path in paths.items():
        if any(path.resolve().is_relative_to(other) for other in taken):
            raise PanelError(
                f"{name}={path} would write over the input or another output; choose another path"
            )
        taken.append(path.resolve())
        _export.check_output(path, suffixes[name], getattr(arguments, "overwrite", False))
    return paths


def write_result(result: Any, path: Path, arguments: Namespace) -> None:
    """As a Zarr store or a table, by the path's suffix."""
    if path.suffix.lower() == ".zarr":
        _export.write_dataset(result.to_xarray(), Destination(local_path(path), arguments.overwrite))
    else:
        _export.write_table(result.tidy(), path)
