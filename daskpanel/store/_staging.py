"""All-or-nothing writes of a folder: build it aside, then put it in place in one step."""

import atexit
import ctypes
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

import xarray as xr

from daskpanel._errors import PanelError
from daskpanel.engine._storage import Location, PathLike, StorageOptions, explained
from daskpanel.store import _commits

_AT_WORKING_FOLDER = -100
_RENAME_EXCHANGE = 2
_MARKS = ("zarr.json", ".zgroup", "_daskpanel/zarr.json")


class Destination:
    """Where a Zarr store is to go. It notes what is there now, and replaces nothing else."""

    def __init__(self, location: Location, overwrite: bool) -> None:
        self.location, self._overwrite = location, overwrite

    @staticmethod
    def at(path: PathLike | Location, overwrite: bool, options: StorageOptions = None) -> "Destination":
        location = Location.of(path, options)
        with explained(f"reach {location}"):
            return (_OnDisk if location.is_local else _AtUrl)(location, overwrite)

    @staticmethod
    def asked(
        store: PathLike | None, overwrite: bool, options: StorageOptions = None
    ) -> "Destination | None":
        """A `store` option, checked before the work starts."""
        return None if store is None else Destination.at(store, overwrite, options)

    @staticmethod
    def for_result(store: PathLike | None, overwrite: bool, panel: xr.Dataset) -> "Destination | None":
        """An estimator's `store` option. A result never takes the place of its panel."""
        destination = Destination.asked(store, overwrite)
        if destination is not None and str(destination.location) == panel.encoding.get("source"):
            raise PanelError(f"cannot write {destination.location}: it is an input; choose another path")
        return destination

    @staticmethod
    def temporary() -> "Destination":
        """For a store that lasts as long as the process."""
        folder = tempfile.mkdtemp(prefix="daskpanel-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        return Destination.at(Path(folder, "panel.zarr"), overwrite=False)

    def _refuse_unless_replaceable(self, is_store: bool) -> None:
        if not is_store:
            raise PanelError(
                f"{self.location} exists and is not a Zarr store, so it is never replaced; "
                "choose another path"
            )
        if not self._overwrite:
            raise PanelError(
                f"{self.location} already exists; choose another path, or replace it with overwrite=True"
            )

    def _refuse_overtaken(self) -> NoReturn:
        raise PanelError(
            f"another writer saved {self.location} during this save, and its store was kept; save again, "
            "or elsewhere"
        )

    def stage(self) -> Location:
        """A new, empty folder."""
        raise NotImplementedError

    def commit(self, staged: Location) -> None:
        """Put `staged` in place. What stood there is deleted only afterwards."""
        raise NotImplementedError

    def abandon(self, staged: Location) -> None:
        staged.discard()


class _AtUrl(Destination):
    def __init__(self, location: Location, overwrite: bool) -> None:
        super().__init__(location, overwrite)
        self._base = _commits.latest_commit(location)
        if keys := [key for key in location.sizes() if not _commits.is_leftover(key)]:
            self._refuse_unless_replaceable(self._base.number > 0 or any(mark in keys for mark in _MARKS))

    def stage(self) -> Location:
        return _commits.new_folder(self.location)

    def commit(self, staged: Location) -> None:
        if not _commits.commit(self.location, staged, self._base):
            self._refuse_overtaken()
        _commits.settle(self.location, staged, self._base)

    def abandon(self, staged: Location) -> None:
        with suppress(OSError):  # an interrupt may come after the commit
            if self.location / _commits.latest_commit(self.location).folder != staged:
                staged.discard()


class _OnDisk(Destination):
    def __init__(self, location: Location, overwrite: bool) -> None:
        super().__init__(location, overwrite)
        self._path = Path(location.path)
        self._seen = self._look()
        if self._seen is not None:
            self._refuse_unless_replaceable(any((self._path / mark).is_file() for mark in _MARKS))

    def _look(self) -> tuple[int, int] | None:
        """What tells one folder at the path from the next; None if there is nothing to lose."""
        if not self._path.exists() or (self._path.is_dir() and not any(self._path.iterdir())):
            return None
        found = next(
            each for each in (*(self._path / mark for mark in _MARKS), self._path) if each.exists()
        ).stat()
        return found.st_ino, found.st_mtime_ns

    def stage(self) -> Location:
        folder = self.location.beside(f".{self._path.name}.{uuid.uuid4().hex[:8]}.unfinished")
        with explained(f"write in {self._path.parent}"):
            Path(folder.path).mkdir(parents=True)
        return folder

    def commit(self, staged: Location) -> None:
        folder = Path(staged.path)
        _flush(folder)
        with _locked(self._path.parent):
            if self._look() != self._seen:
                self._refuse_overtaken()
            if self._seen is None:
                folder.rename(self._path)  # fails if a store has just appeared
            elif not _exchange(folder, self._path):
                aside = folder.with_suffix(".replaced")
                self._path.rename(aside)
                try:
                    folder.rename(self._path)
                except BaseException:
                    aside.rename(self._path)
                    raise
                folder = aside
        shutil.rmtree(folder, ignore_errors=True)

    def abandon(self, staged: Location) -> None:
        shutil.rmtree(staged.path, ignore_errors=True)


def set_aside(path: Path) -> list[Path]:
    """Old stores left beside the path by a replacement that was killed between its two renames."""
    siblings = path.parent.iterdir() if path.parent.is_dir() else ()
    return [
        each for each in siblings if each.name.startswith(f".{path.name}.") and each.suffix == ".replaced"
    ]


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """One writer at a time, where the file system has locks. A lock dies with its process."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)


def _flush(folder: Path) -> None:
    """Get the files onto the disk, so that a power cut cannot leave a store of empty files."""
    for parent, _, names in os.walk(folder):
        for name in names:
            with open(os.path.join(parent, name), "r+b") as file:
                os.fsync(file.fileno())


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders atomically, where the system can. Python has no call for it."""
    a, b = os.fsencode(first), os.fsencode(second)
    if sys.platform == "linux" and hasattr(system := ctypes.CDLL(None), "renameat2"):
        return system.renameat2(_AT_WORKING_FOLDER, a, _AT_WORKING_FOLDER, b, _RENAME_EXCHANGE) == 0
    return False
