"""All-or-nothing writes of a folder: build it beside its place, then move it there in one step."""

import atexit
import ctypes
import os
import shutil
import sys
import tempfile
import uuid
from dataclasses import dataclass
from pathlib import Path

from daskpanel._errors import PanelError

PathLike = str | os.PathLike[str]

_AT_WORKING_FOLDER = -100
_RENAME_EXCHANGE = 2


def local_path(path: PathLike) -> Path:
    """An absolute path, so that workers with another working folder find it."""
    if not isinstance(path, str | os.PathLike):
        raise PanelError(f"a store's path is text or a Path, not a {type(path).__name__}")
    text = os.fspath(path).removeprefix("file://")
    if "://" in text:
        raise PanelError(f"{text} is a URL; a store must be on a local or mounted disk")
    return Path(text).expanduser().resolve()


@dataclass(frozen=True)
class Destination:
    """Where a Zarr store is to go."""

    path: Path
    overwrite: bool

    @classmethod
    def asked(cls, store: PathLike | None, overwrite: bool) -> "Destination | None":
        """A reader's `store` option, checked before the reading starts."""
        if store is None:
            return None
        destination = cls(local_path(store), overwrite)
        destination.check()
        return destination

    @classmethod
    def temporary(cls) -> "Destination":
        """For a store that lasts as long as the process."""
        folder = tempfile.mkdtemp(prefix="daskpanel-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        return cls(Path(folder, "panel.zarr"), overwrite=False)

    def check(self) -> None:
        if not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir())):
            return
        if not any((self.path / name).is_file() for name in ("zarr.json", ".zgroup", "_daskpanel/zarr.json")):
            raise PanelError(
                f"{self.path} exists and is not a Zarr store, so it is never replaced; choose another path"
            )
        if not self.overwrite:
            raise PanelError(
                f"{self.path} already exists; choose another path, or replace it with overwrite=True"
            )

    def stage(self) -> Path:
        """A new, empty folder on the same disk."""
        self.check()
        folder = self.path.with_name(f".{self.path.name}.{uuid.uuid4().hex[:8]}.unfinished")
        try:
            folder.mkdir(parents=True)
        except OSError as error:
            raise PanelError(f"cannot write in {self.path.parent}: {error.strerror}") from error
        return folder

    def commit(self, staged: Path) -> None:
        """Put `staged` in place. What stood there is deleted only afterwards."""
        self.check()
        _flush(staged)
        try:
            staged.rename(self.path)  # fails if a store is there, even one that has just appeared
        except OSError:
            self.check()
            if not _exchange(staged, self.path):
                aside = staged.with_suffix(".replaced")
                self.path.rename(aside)
                try:
                    staged.rename(self.path)
                except BaseException:
                    aside.rename(self.path)
                    raise
                staged = aside
            shutil.rmtree(staged, ignore_errors=True)

    def set_aside(self) -> list[Path]:
        """Old stores left beside the path by a replacement that was killed between its two renames."""
        siblings = self.path.parent.iterdir() if self.path.parent.is_dir() else ()
        return [
            path
            for path in siblings
            if path.name.startswith(f".{self.path.name}.") and path.suffix == ".replaced"
        ]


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
