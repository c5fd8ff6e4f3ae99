"""Pieces that wait on disk, where a step maps them into memory and reads only the arrays that it touches.

An array is written once: a later piece that keeps it refers to the same file. Dask's own spilling would write a
whole piece again after each step that read it.
"""

import mmap
import pickle
import tempfile
import uuid
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from daskpanel._errors import PanelError
from daskpanel.engine._memory import AsideOnDisk, crowded_folder
from daskpanel.engine._resources import byte_setting

_ALIGNMENT, _SURELY_FITS, _MOST_HELD = 64, 256 << 20, 400 << 20
# Below this size a piece is not worth a file, and an array is not worth keeping an older file for.
_SMALL = 1 << 16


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

    def __init__(self, places: list[Place]) -> None:
        self._places = places

    def __sizeof__(self) -> int:
        return sum(stop - start for _, start, stop in self._places)

    def __reduce__(self) -> Any:
        return _arrived, (self.load(),)

    def load(self) -> Any:
        """Its arrays are read-only."""
        maps = {file: memoryview(_mapped(file)) for file in {file for file, _, _ in self._places}}
        header, *buffers = (maps[file][start:stop] for file, start, stop in self._places)
        return pickle.loads(header, buffers=buffers)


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

            for piece in pieces:
                buffers: list[pickle.PickleBuffer] = []
                header = pickle.dumps(piece, protocol=5, buffer_callback=buffers.append)
                views = [memoryview(header), *(each.raw() for each in buffers)]
                found.append(OnDisk([_place_of(view) or placed(view) for view in views]))
    except OSError as error:
        raise PanelError(
            f"cannot keep rows in {folder}: {error.strerror}; set TMPDIR, or on a cluster Dask's "
            "temporary-directory, to a folder with room, or raise the setting daskpanel.table-memory"
        ) from error
    return found


class Room:
    """Holds the pieces of one table in memory up to the setting `daskpanel.table-memory`, and the rest on disk."""

    def __init__(self) -> None:
        self._used, self._limit = 0, byte_setting("table-memory", -1)

    def _folder(self, size: int) -> str | None:
        self._used += size
        if self._limit < 0 and self._used > _SURELY_FITS:
            self._limit = min(_memory() // 8, _MOST_HELD)
        return tempfile.gettempdir() if 0 <= self._limit < self._used else None

    def put(self, pieces: Sequence[Any]) -> list[Any]:
        """Each piece, or what stands for it on disk. No map is left open, since a process may have few."""
        arrays = [values for piece in pieces for values in piece.values() if hasattr(values, "nbytes")]
        folders = (str(each.file.path.parent) for each in map(_map_of, arrays) if each is not None)
        folder = self._folder(sum(each.nbytes for each in arrays)) or next(folders, None)
        return _written(folder, pieces) if folder else list(pieces)


class WorkerRoom(Room):
    """A cluster's worker holds pieces in memory until it is crowded, by whatever it holds."""

    def __init__(self) -> None:
        pass

    def _folder(self, size: int) -> str | None:
        return crowded_folder() if size >= _SMALL else None


def _arrived(piece: Any) -> Any:
    return WorkerRoom().put([piece])[0]


def _memory() -> int:
    """That of the machine, or of the container if it has less."""
    import psutil

    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if limit.exists() else ""
    return min(psutil.virtual_memory().total, int(text) if text.isdecimal() else 2**62)
