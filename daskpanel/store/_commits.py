"""All-or-nothing saves where a folder cannot be renamed, as in object storage.

A new store is written to a hidden folder inside the old one. Creating the next numbered commit file, which
only one writer can do, then makes that folder the store. Last, its files are copied to the top for other
Zarr readers, and one more commit says so.
"""

import errno
import json
import re
import time
import uuid
from bisect import bisect_left
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

from daskpanel._errors import PanelError
from daskpanel.engine._storage import Location
from daskpanel.store._format import MANIFEST_GROUP, METADATA

_COMMITS, _STAGED = f"{MANIFEST_GROUP}/commits", f"{MANIFEST_GROUP}/staged"
# After this long, a writer that never finished its copy to the top is taken to be dead.
_ABANDONED_SECONDS = 86_400


@dataclass(frozen=True)
class Commit:
    """`folder` holds the store, and is "" for the top."""

    number: int = 0
    folder: str = ""
    time: float = 0.0


def _last_number(root: Location) -> int:
    if not root.is_web:
        return max(map(int, filter(str.isdecimal, (root / _COMMITS).sizes())), default=0)

    def absent(number: int) -> bool:
        try:
            return (root / _COMMITS / f"{number:08d}").read() is None
        except PermissionError:  # a bucket's answer to those who may not list it
            return True

    # There is no listing, but the numbers have no gaps.
    beyond = next((2**power for power in range(27) if absent(2**power)), 1)
    return bisect_left(range(beyond), True, beyond // 2 + 1, key=absent) - 1


def latest_commit(root: Location) -> Commit:
    number = _last_number(root)
    if number == 0:
        return Commit()
    try:
        found = Commit(number, **json.loads((root / _COMMITS / f"{number:08d}").read() or b""))
    except (ValueError, TypeError):
        found = None
    if found is None or not (found.folder == "" or found.folder.removeprefix(f"{_STAGED}/").isalnum()):
        raise PanelError(f"the store {root} is damaged: {_COMMITS}/{number:08d} cannot be read; rebuild it")
    return found


def is_leftover(key: str) -> bool:
    """Whether the file is part of an unfinished save."""
    return key.startswith(f"{_STAGED}/")


def is_bookkeeping(key: str) -> bool:
    return is_leftover(key) or key.startswith(f"{_COMMITS}/")


def new_folder(root: Location) -> Location:
    return root / _STAGED / uuid.uuid4().hex


def _claim(root: Location, number: int, folder: str) -> bool:
    content = json.dumps({"folder": folder, "time": time.time()}).encode()
    target = root / _COMMITS / f"{number:08d}"
    try:
        target.write(content, mode="create")
    except OSError as error:
        # A request that was sent twice, or whose answer was lost, may have succeeded all the same.
        if (found := target.read()) is None and not isinstance(error, FileExistsError):
            if not _is_unsupported(error):
                raise
            target.write(content)
            found = target.read()
        return found == content
    return True


def _is_unsupported(error: OSError) -> bool:
    """Whether the storage has no conditional writes."""
    return error.errno == errno.ENOSYS or bool(
        re.search(r"\b501\b|not ?implemented", str(error), re.IGNORECASE)
    )


def commit(root: Location, staged: Location, base: Commit) -> bool:
    """Make `staged` the store, unless another writer has replaced `base`."""
    return _claim(root, base.number + 1, staged.path[len(root.path) + 1 :])


def settle(root: Location, staged: Location, base: Commit, old: Collection[str]) -> None:
    """Copy a committed folder to the top, in place of the `old` files.

    The store is whole whether or not this gets to its end.
    """
    with suppress(OSError):
        if base.folder:
            (root / base.folder).discard()
        # Other readers find no group while its arrays are in flux.
        top, arrays, chunks = _by_kind(old)
        for keys in (top, chunks, arrays):
            root.remove(keys)
        top, arrays, chunks = _by_kind(staged.sizes())
        for keys in (arrays, chunks, top):
            staged.copy(keys, root)
        alone = not base.folder or time.time() - base.time > _ABANDONED_SECONDS
        if alone and _claim(root, base.number + 2, ""):
            staged.discard()


def _by_kind(keys: Collection[str]) -> tuple[list[str], list[str], list[str]]:
    """A chunk is never without its array's metadata, by which the next save knows it from a user's file."""
    arrays = [key for key in keys if key.endswith((f"/{METADATA}", "/.zarray"))]
    return [key for key in keys if key == METADATA], arrays, sorted(set(keys) - {METADATA, *arrays})
