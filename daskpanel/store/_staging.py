"""All-or-nothing writes of a folder: build it aside, then put it in place in one step."""

import json
import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import xarray as xr

from daskpanel._errors import PanelError
from daskpanel.engine._guard import guard
from daskpanel.engine._pickling import temporary_folder
from daskpanel.engine._storage import (
    Location,
    PathLike,
    StorageOptions,
    explained,
    is_litter,
    make_folder,
    sync,
)
from daskpanel.store import _commits, _folders
from daskpanel.store._contents import replaced_files

_MARKS = ("zarr.json", ".zgroup", "_daskpanel/zarr.json")


class Destination:
    """Where a Zarr store is to go. It notes what is there now, and replaces nothing else."""

    def __init__(self, location: Location, overwrite: bool) -> None:
        self.location, self._overwrite = location, overwrite

    @staticmethod
    def at(path: PathLike | Location, overwrite: bool, options: StorageOptions = None) -> "Destination":
        location = Location.of(path, options)
        with explained(f"reach {location}"):
            destination = (_OnDisk if location.is_local else _AtUrl)(location, overwrite)
        guard(location, over_sources=True)
        return destination

    @staticmethod
    def asked(
        store: PathLike | None, overwrite: bool, options: StorageOptions = None
    ) -> "Destination | None":
        """A `store` option, checked before the work starts."""
        return None if store is None else Destination.at(store, overwrite, options)

    @staticmethod
    def for_result(store: PathLike | None, overwrite: bool, panel: xr.Dataset) -> "Destination | None":
        """An estimator's `store` option. A result never takes the place of a panel that was read."""
        if store is None:
            return None
        location, source = Location.of(store), panel.encoding.get("source")
        # xarray notes where its own readers found a Dataset, and so does `load`.
        inputs = [Location.of(source)] if isinstance(source, str) and "://" not in source else []
        inputs += [location] * (source == str(location))
        guard(location, inputs, over_sources=holds_result(location))
        return Destination.at(location, overwrite)

    @staticmethod
    def temporary() -> "Destination":
        """For a store that lasts as long as the process."""
        return Destination.at(temporary_folder() / "panel.zarr", overwrite=False)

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
        """A new, empty folder. The inputs may have been found only since the path was first checked."""
        guard(self.location, over_sources=True)
        return self._new_folder()

    def _new_folder(self) -> Location:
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
        if keys := [key for key in location.sizes() if not (_commits.is_leftover(key) or is_litter(key))]:
            self._refuse_unless_replaceable(self._base.number > 0 or any(mark in keys for mark in _MARKS))

    def _new_folder(self) -> Location:
        return _commits.new_folder(self.location)

    def commit(self, staged: Location) -> None:
        old = [key for key in self.location.sizes() if not _commits.is_bookkeeping(key)]
        replaced = replaced_files(self.location, old, staged.sizes(), settled=not self._base.folder)
        if not _commits.commit(self.location, staged, self._base):
            self._refuse_overtaken()
        _commits.settle(self.location, staged, self._base, replaced)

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
        if not self._path.exists() or (self._path.is_dir() and all(map(is_litter, os.listdir(self._path)))):
            return None
        found = next(
            each for each in (*(self._path / mark for mark in _MARKS), self._path) if each.exists()
        ).stat()
        return found.st_ino, found.st_mtime_ns

    def _new_folder(self) -> Location:
        folder = self.location.beside(f".{self._path.name}.{uuid.uuid4().hex[:8]}.unfinished")
        with explained(f"write in {self._path.parent}"):
            make_folder(self._path.parent)
            Path(folder.path).mkdir()
            if self._path.is_dir():  # a private store is private while it is written, too
                _folders.copy_permissions(self._path, Path(folder.path))
                _folders.make_writable(Path(folder.path))
        return folder

    def commit(self, staged: Location) -> None:
        folder = Path(staged.path)
        _folders.flush(folder)
        with _folders.locked(self._path.parent):
            if self._look() != self._seen:
                self._refuse_overtaken()
            if self._path.exists():
                old, new = _folders.files_in(self._path), set(_folders.files_in(folder))
                # A copy of a store from a URL has commits, which would point away from the new one.
                replaced = replaced_files(self.location, old, new) | set(filter(_commits.is_bookkeeping, old))
                _folders.replace_folder(self._path, folder, replaced)
            else:
                folder.rename(self._path)  # fails if a store has just appeared
                sync(self._path.parent)

    def abandon(self, staged: Location) -> None:
        _folders.remove_folder(Path(staged.path))


def holds_result(location: Location) -> bool:
    """Whether the store is a saved result, which another may replace even after it has been read."""
    with suppress(OSError, ValueError, TypeError, LookupError):
        return "daskpanel_version" in json.loads((location / "zarr.json").read() or b"")["attributes"]
    return False


def set_aside(path: Path) -> list[Path]:
    """Old stores left beside the path by a replacement that was killed between its two renames."""
    siblings = path.parent.iterdir() if path.parent.is_dir() else ()
    return [
        each for each in siblings if each.name.startswith(f".{path.name}.") and each.suffix == ".replaced"
    ]
