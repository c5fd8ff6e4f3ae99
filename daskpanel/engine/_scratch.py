"""Results of blocks that wait in the temporary folder, so that they are neither held nor computed again."""

import os
import pickle
import sys
import uuid
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from daskpanel._errors import PanelError
from daskpanel.engine._blocks import Block, Blocks
from daskpanel.engine._cells import running
from daskpanel.engine._chunks import Derived, Held, Stored
from daskpanel.engine._grids import as_grid, lazy_grid
from daskpanel.engine._packed import Packed
from daskpanel.engine._pickling import temporary_folder
from daskpanel.engine._resources import active_client, read_memory
from daskpanel.engine._run import merge, run, task
from daskpanel.engine._storage import Location

Place = tuple[str, int]  # a file, and a position in it
Outcome = tuple[Mapping[str, Packed], Any]  # a block's new variables, and notes that `merge` can add

_SHARES_DISK: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def _reachable(folder: Location) -> bool:
    """Whether all who run tasks see the folder, which exists here."""
    client = active_client()
    if client is None:
        return True
    if client not in _SHARES_DISK:
        if not (answers := client.run(os.path.isdir, folder.path)):
            return False
        _SHARES_DISK[client] = all(answers.values())
    return _SHARES_DISK[client]


def scratch() -> Location | None:
    """A new folder that lasts as long as the process, or None if the cluster's workers do not share this disk."""
    path = temporary_folder() / "blocks"
    path.mkdir()
    return folder if _reachable(folder := Location.of(path)) else None


def put_aside(folder: Location, values: Mapping[Any, Any]) -> dict[Any, Place]:
    name, places = uuid.uuid4().hex, {}
    try:
        with Path(folder.path, name).open("xb") as file:
            for key, value in values.items():
                places[key] = name, file.tell()
                pickle.dump(value, file, protocol=5)
    except OSError as error:
        raise PanelError(
            f"cannot keep blocks in {folder}: {error.strerror}; set TMPDIR to a folder with room"
        ) from error
    return places


def taken_back(folder: Location, place: Place) -> Any:
    try:
        with Path(folder.path, place[0]).open("rb") as file:
            file.seek(place[1])
            return pickle.load(file)
    except (OSError, EOFError, pickle.UnpicklingError) as error:
        raise PanelError(
            f"the temporary files in {folder} are gone, or a worker does not share their disk; "
            "save the panel at a URL that all reach"
        ) from error


@dataclass(frozen=True, eq=False)
class _Aside(Stored):
    folder: Location

    def part(self, start: int, stop: int) -> Any:
        """A cluster that came later and cannot read the files is sent their values."""
        reading = super().part(start, stop)
        return reading if _reachable(self.folder) else reading()


def kept(name: str, tasks: Callable[[], Sequence[Delayed]], lazy: bool) -> tuple[dict[str, Any], Any]:
    """Run tasks that each give the `Outcome` of the next units. Returns data for variables, and the merged notes.

    The variables are in memory unless they are `lazy` and outgrow the setting `daskpanel.read-memory`. Then they
    are read from the temporary folder, or, where the workers cannot reach that, computed again when needed.
    """
    folder = scratch() if lazy else None
    keep = partial(put_aside, folder) if folder else dict.fromkeys if lazy else dict

    def graph() -> Any:
        steps = [task(f"{name}-keep", partial(_measured, keep), each) for each in tasks()]
        return steps, steps

    parts, extents, notes = zip(*run(name, graph), strict=True)
    found, again = {}, tasks() if lazy and not folder else []
    for key in parts[0]:
        own = [part[key] for part in parts]
        shapes, dtypes, rows, stretches = zip(*(extent[key] for extent in extents), strict=True)
        edges = running(np.array([shape[0] for shape in shapes]))
        extent = (int(edges[-1]), *shapes[0][1:]), dtypes[0], edges, np.array(rows), sum(stretches)
        if folder:
            reads = [partial(taken_back, folder, place) for place in own]
            found[key] = lazy_grid(name, _Aside(*extent, reads, folder))
        elif lazy:
            picks = [task(f"{name}-pick", partial(_picked, key), each) for each in again]
            found[key] = lazy_grid(name, Derived(*extent, picks))
        else:
            found[key] = as_grid(name, Held.of(*own), sys.maxsize)
    total = sum(count for extent in extents for _, _, count, _ in extent.values())
    if lazy and 8 * total <= read_memory():
        found = {key: held(name, xr.Variable(("unit", "time"), data)) for key, data in found.items()}
    return found, merge(*notes)


def held(name: str, variable: Any) -> Any:
    """A lazy variable over units and periods as data in memory, without filling its rectangle."""
    blocks = Blocks({name: variable}, np.arange(variable.shape[0]))
    return kept(name, partial(blocks.tasks, name, _unchanged), lazy=False)[0][name]


def _unchanged(block: Block) -> Outcome:
    return block.variables, 0


def _measured(keep: Callable[[Any], Any], outcome: Outcome) -> tuple[Any, ...]:
    variables, notes = outcome
    extents = {
        key: (each.shape, each.dtype, len(each.cells), len(each.cells.starts))
        for key, each in variables.items()
    }
    return keep(variables), extents, notes


def _picked(key: str, outcome: Outcome) -> Packed:
    return outcome[0][key]
