"""Putting one folder in the place of another, on a disk."""

import ctypes
import os
import shutil
import stat
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from daskpanel.engine._storage import sync

_AT_WORKING_FOLDER = -100
_RENAME_EXCHANGE = 2


def files_in(folder: Path) -> list[str]:
    """All below the folder but its folders. Links count as files, and are not followed."""
    return [key for key, entry in _walk(folder) if not entry.is_dir(follow_symlinks=False)]


def _walk(folder: str | Path, prefix: str = "") -> Iterator[tuple[str, os.DirEntry[str]]]:
    for entry in list(os.scandir(folder)):
        yield prefix + entry.name, entry
        if entry.is_dir(follow_symlinks=False):
            yield from _walk(entry.path, f"{prefix}{entry.name}/")


def flush(folder: Path) -> None:
    """Get all within the folder onto the disk, so that a power cut cannot leave a store with holes."""
    for _, entry in _walk(folder):
        sync(entry.path)
    sync(folder)


def copy_permissions(source: Path, target: Path) -> None:
    """The group, the mode and any access lists, as far as the disk has them."""
    with suppress(OSError, AttributeError):
        os.chown(target, -1, source.stat().st_gid)
    with suppress(OSError):
        shutil.copystat(source, target)
        os.utime(target)


def make_writable(folder: Path) -> None:
    with suppress(OSError):
        folder.chmod(folder.stat().st_mode | stat.S_IRWXU)


def replace_folder(path: Path, new: Path, replaced: Collection[str]) -> None:
    """Put `new` at `path`, together with all that is there now but the `replaced` files.

    What stays is linked into the new folder first, so that it is at its path whenever the process dies.
    """
    carried: dict[str, object] = {}
    _carry(path, new, replaced, carried)
    copy_permissions(path, new)
    old = new
    if not _exchange(new, path):
        old = new.with_suffix(".replaced")
        path.rename(old)
        try:
            new.rename(path)
        except BaseException:
            old.rename(path)
            raise
    sync(path.parent)
    _carry(old, path, replaced, carried)  # whatever was written meanwhile
    remove_folder(old)


def _carry(source: Path, target: Path, replaced: Collection[str], carried: dict[str, object]) -> None:
    skipped = {*replaced, *(str(parent) for key in replaced for parent in PurePosixPath(key).parents)}
    folders: list[str] = []
    touched: set[Path] = set()
    for key, entry in _walk(source):
        if key in skipped:
            continue
        found, copy = entry.stat(follow_symlinks=False), target / key
        state = entry.is_dir(follow_symlinks=False) or (found.st_ino, found.st_size, found.st_mtime_ns)
        if carried.get(key) == state:
            continue
        carried[key] = state
        copy.parent.mkdir(parents=True, exist_ok=True)
        touched.update(target / parent for parent in Path(key).parents)
        if state is True:
            copy.mkdir(exist_ok=True)
            folders.append(key)
        elif not (os.path.lexists(copy) and os.path.samestat(copy.lstat(), found)):
            _link(entry.path, copy)
    for folder in touched:
        sync(folder)
    for key in reversed(folders):
        copy_permissions(source / key, target / key)


def _link(source: str, target: Path) -> None:
    target.unlink(missing_ok=True)
    try:
        os.link(source, target, follow_symlinks=False)
    except (OSError, NotImplementedError):
        shutil.copy2(source, target, follow_symlinks=False)
        if not target.is_symlink():
            with suppress(PermissionError):
                sync(target)


def remove_folder(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    if folder.exists():
        make_writable(folder)
        with suppress(OSError):
            for _, entry in _walk(folder):
                if entry.is_dir(follow_symlinks=False):
                    make_writable(Path(entry.path))
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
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


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders atomically, where the system can. Python has no call for it."""
    a, b = os.fsencode(first), os.fsencode(second)
    if sys.platform == "linux" and hasattr(system := ctypes.CDLL(None), "renameat2"):
        return system.renameat2(_AT_WORKING_FOLDER, a, _AT_WORKING_FOLDER, b, _RENAME_EXCHANGE) == 0
    return False
