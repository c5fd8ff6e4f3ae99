"""What the commands share: their panel, their cluster and their output files."""

from argparse import Namespace
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import xarray as xr

import daskpanel
from daskpanel._errors import PanelError
from daskpanel._secrets import redacted, redacted_values
from daskpanel.cli.options._shared import READ_OPTIONS
from daskpanel.engine._cluster import connect, local_cluster
from daskpanel.engine._guard import guard, lies_in, overlap
from daskpanel.engine._resumable import resuming
from daskpanel.engine._storage import Location, explained
from daskpanel.readers._sources import find_sources
from daskpanel.readers._time_parts import part_named
from daskpanel.results import _base, _export
from daskpanel.results._base import recorded

# Options that may change between a job and its resumption.
_NO_BEARING = ("source", "workers", "scheduler", "memory_limit", "checkpoint", "out", "plot", "overwrite")


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """The options among these that have a value."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def is_store(source: str) -> bool:
    if redacted(source).rstrip("/").endswith(".zarr"):
        return True
    if "::" in source:
        return False
    if source.startswith(("http:", "https:")):
        location = Location.of(source)
        return not location.suffix and b"daskpanel_format" in _top_group(location)
    with explained(f"reach {source}"):
        return (Location.of(source) / "zarr.json").read() is not None


def _top_group(location: Location) -> bytes:
    """A web server may answer anything to a path that it does not have."""
    with suppress(OSError):
        return (location / "zarr.json").read() or b""
    return b""


def file_name(path: str) -> str:
    """For a title."""
    return Path(redacted(path)).name


@contextmanager
def cluster(arguments: Namespace, data: object = None, workers: int | None = None) -> Iterator[None]:
    """Where the command's work runs, and its checkpoint."""
    options = vars(arguments)
    workers = workers if options.get("workers") is None else arguments.workers
    with ExitStack() as stack:
        if options.get("scheduler") is not None:
            stack.enter_context(connect(arguments.scheduler, warm=False))
        elif workers is not None:
            stack.enter_context(local_cluster(workers, **given(arguments, "memory_limit")))
        elif options.get("memory_limit"):
            raise PanelError("--memory-limit needs --workers")
        job = {name: value for name, value in options.items() if name not in _NO_BEARING}
        stack.enter_context(
            resuming(options.get("checkpoint"), arguments.command, data, redacted_values(job))
        )
        yield


def read_options(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, *READ_OPTIONS)
    parts = [part.strip() for part in options.get("time", "").split(",")]
    # One column's name may hold a comma too.
    return options | ({"time": parts} if parts[1:] and "year" in map(part_named, parts) else {})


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


def output_paths(arguments: Namespace, **suffixes: Collection[str]) -> dict[str, Location]:
    """The output paths that were given, checked before any work starts."""
    options = vars(arguments)
    paths = {name: Location.of(path) for name in suffixes if (path := options.get(name))}
    folders = {"checkpoint": Location.of(options["checkpoint"])} if options.get("checkpoint") else {}
    if not paths and not folders:
        return paths
    sources = [
        *map(options.get, ("source", "daily", "liquidity", "deflator")),
        *(options.get("french") or ()),
    ]
    named = [path for path in sources if path]
    inputs, taken = input_files(named), list(folders.items())
    for name, path in paths.items():
        _export.check_output(path, suffixes[name], options.get("overwrite", False), inputs)
        for output in (path, *_export.record_of(path)):
            for other, place in taken:
                if overlap(output, place):
                    raise PanelError(f"{name}= and {other}= would write over each other; choose another path")
            taken.append((name, output))
    for folder in folders.values():
        guard(folder, inputs)
    for name, path in paths.items():
        for source in named:
            if lies_in(path, Location.of(source)):
                raise PanelError(f"{name}= lies inside the input {source}; choose another path")
    return paths


def input_files(paths: Iterable[str]) -> list[Location]:
    """The stores and files behind the paths. One that cannot be found is reported when it is read."""
    found = []
    for path in paths:
        with suppress(PanelError):
            if is_store(path):
                found.append(Location.of(path))
            else:
                found += [source.location for source in find_sources(path)]
    return found


def command_record(arguments: Namespace) -> dict[str, Any]:
    options = {
        name: value for name, value in vars(arguments).items() if value is not None and name != "scheduler"
    }
    return recorded({"command_line": redacted_values(options)})


def write_result(result: Any, path: Location, arguments: Namespace) -> None:
    """As a Zarr store or a table, by the path's suffix."""
    _base.write_result(result, path, arguments.overwrite, command_record(arguments))
