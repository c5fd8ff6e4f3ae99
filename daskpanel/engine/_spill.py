"""Pieces that wait on disk, where a step maps them into memory and reads only the arrays that it touches.

An array is written once: a later piece that keeps it refers to the same file. Dask's own spilling would write a
whole piece again after each step that read it. Codes that rise or repeat in long runs, as units and periods do, are
written as those runs.
"""

import io
import mmap
import pickle
import tempfile
import uuid
import weakref
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from daskpanel._errors import PanelError
from daskpanel.engine._memory import FILLED, AsideOnDisk, crowded_folder
from daskpanel.engine._resources import RESIDENT, active_client, byte_setting
from daskpanel.engine._workers import checked_workers
from daskpanel.kernels._codes import fill_runs, find_runs

_ALIGNMENT, _SURELY_FITS, _MOST_HELD = 64, 256 << 20, 400 << 20
# Below this size a piece is not worth a file, and an array is not worth keeping an older file for.
_SMALL = 1 << 16
_LEAST_RUN = 16  # on average


class Recipe(partial[Any]):
    """A function in a piece. What it refers to is elsewhere anyway, so it is neither counted nor written to disk."""


class _File:
    """It lasts as long as any piece has a place in it."""

    def __init__(self, folder: str) -> None:
        self.path = Path(folder, f"daskpanel-{uuid.uuid4().hex}")
        weakref.finalize(self, self.path.unlink, missing_ok=True)


class _Map(mmap.mmap):
    file: _File
    address: int


Place = tuple[_File, int, int]  # with a start and a stop


class OnDisk(AsideOnDisk):
    """A pickle and its buffers. Sent to another worker, it arrives as that worker has room for it."""

    def __init__(self, places: list[Place], recipes: list[Recipe]) -> None:
        self._places, self._recipes = places, recipes

    def __sizeof__(self) -> int:
        return sum(stop - start for _, start, stop in self._places)

    def __reduce__(self) -> Any:
        return _arrived, ([np.frombuffer(each, np.uint8) for each in self._buffers()], self._recipes)

    def _buffers(self) -> list[memoryview]:
        maps = {file: memoryview(_mapped(file)) for file in {file for file, _, _ in self._places}}
        return [maps[file][start:stop] for file, start, stop in self._places]

    def load(self) -> Any:
        """Its arrays may be read-only."""
        return _Unpickler(self._buffers(), self._recipes).load()


class _Pickler(pickle.Pickler):
    def __init__(self, piece: Any) -> None:
        self.header, self.buffers, self.recipes = io.BytesIO(), list[pickle.PickleBuffer](), list[Recipe]()
        super().__init__(self.header, protocol=5, buffer_callback=self.buffers.append)
        self.dump(piece)

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, Recipe):
            return None
        self.recipes.append(value)
        return len(self.recipes) - 1

    def reducer_override(self, value: Any) -> Any:
        if type(value) is not np.ndarray or value.dtype != np.int32 or value.size < _LEAST_RUN**2:
            return NotImplemented
        runs = np.empty((value.size // _LEAST_RUN, 3), np.int32)
        count = find_runs(np.ascontiguousarray(value).reshape(-1), runs) if _map_of(value) is None else -1
        return NotImplemented if count < 0 else (_from_runs, (value.shape, runs[:count]))


class _Unpickler(pickle.Unpickler):
    def __init__(self, buffers: list[Any], recipes: list[Recipe]) -> None:
        super().__init__(io.BytesIO(buffers[0]), buffers=buffers[1:])
        self._recipes = recipes

    def persistent_load(self, number: int) -> Recipe:
        return self._recipes[number]


def _from_runs(shape: tuple[int, ...], runs: Any) -> Any:
    codes = np.empty(shape, np.int32)
    fill_runs(runs, codes.reshape(-1))
    return codes


def loaded(piece: Any) -> Any:
    return piece.load() if isinstance(piece, OnDisk) else piece


def _mapped(file: _File) -> _Map:
    with file.path.open("rb") as opened:
        found = _Map(opened.fileno(), 0, access=mmap.ACCESS_READ)
    found.file, found.address = file, _address(found)
    return found


def _address(buffer: Any) -> int:
    return int(np.frombuffer(buffer, np.uint8).ctypes.data)


def _map_of(owner: Any) -> _Map | None:
    while isinstance(owner, memoryview | np.ndarray):
        owner = owner.obj if isinstance(owner, memoryview) else owner.base
    return owner if isinstance(owner, _Map) else None


def _place_of(buffer: memoryview) -> Place | None:
    """Where the buffer is on disk already."""
    if buffer.nbytes < _SMALL or (owner := _map_of(buffer)) is None:
        return None
    start = _address(buffer) - owner.address
    return owner.file, start, start + buffer.nbytes


def _written(folder: str, pieces: Sequence[Any]) -> list[Any]:
    file, found = _File(folder), []
    try:
        file.path.touch(0o600, exist_ok=False)
        with file.path.open("wb") as out:

            def placed(buffer: memoryview) -> Place:
                out.write(bytes(-out.tell() % _ALIGNMENT))
                return file, out.tell(), out.tell() + out.write(buffer)

            for pickled in map(_Pickler, pieces):
                views = [pickled.header.getbuffer(), *(each.raw() for each in pickled.buffers)]
                found.append(OnDisk([_place_of(view) or placed(view) for view in views], pickled.recipes))
    except OSError as error:
        raise PanelError(
            f"cannot keep rows in {folder}: {error.strerror}; set TMPDIR, or on a cluster Dask's "
            "temporary-directory, to a folder with room, or raise the setting daskpanel.table-memory"
        ) from error
    return found


class Room:
    """Holds the pieces of one table in memory up to the setting `daskpanel.table-memory`, and the rest on disk."""

    def __init__(self) -> None:
        self._used, self._setting = 0, byte_setting("table-memory", -1)

    def _folder(self, size: int, large: bool = False) -> str | None:
        self._used += size
        return None if _fits_here(self._used, self._setting) else tempfile.gettempdir()

    def put(self, pieces: Sequence[Any]) -> list[Any]:
        """Each piece, or what stands for it on disk. No map is left open, since a process may have few."""
        leaves = list(_leaves(list(pieces)))
        arrays = [each for each in leaves if hasattr(each, "nbytes")]
        large = any(isinstance(each, Recipe) for each in leaves)
        folders = (str(each.file.path.parent) for each in map(_map_of, arrays) if each is not None)
        folder = self._folder(sum(each.nbytes for each in arrays), large) or next(folders, None)
        return _written(folder, pieces) if folder else list(pieces)


class WorkerRoom(Room):
    """A cluster's worker holds pieces in memory until it is crowded, by whatever it holds.

    A table with recipes is known not to fit, so its codes go to disk at once and leave the memory to its passes.
    """

    def _folder(self, size: int, large: bool = False) -> str | None:
        return crowded_folder(large) if size >= _SMALL else None


def _arrived(buffers: list[Any], recipes: list[Recipe]) -> Any:
    return WorkerRoom().put([_Unpickler(buffers, recipes).load()])[0]


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _leaves(each)
    else:
        yield value


def fits(size: float) -> bool:
    """Whether a table of this many bytes would stay in memory: this process's, or that of a cluster's workers."""
    client, setting = active_client(), byte_setting("table-memory", -1)
    if client is None or setting >= 0:
        return _fits_here(size, setting)
    return size <= sum(max(FILLED * limit - RESIDENT, 0) for _, limit in checked_workers(client).values())


def _fits_here(size: float, setting: int) -> bool:
    if setting >= 0:
        return size <= setting
    return size <= _SURELY_FITS or size <= min(_memory() // 8, _MOST_HELD)


def _memory() -> int:
    """That of the machine, or of the container if it has less."""
    import psutil

    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if limit.exists() else ""
    return min(psutil.virtual_memory().total, int(text) if text.isdecimal() else 2**62)
