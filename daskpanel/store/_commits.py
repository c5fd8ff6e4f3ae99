"""All-or-nothing saves where a folder cannot be renamed, as in object storage.

A new store is written to a hidden folder inside the old one. Creating the next numbered commit file, which
only one writer can do, then makes that folder the store. Last, its files are copied to the top for other
Zarr readers, and one more commit says so.
"""

import json
import time
import uuid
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


def latest_commit(root: Location) -> Commit:
    number = max(map(int, filter(str.isdecimal, (root / _COMMITS).sizes())), default=0)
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
            raise
        return found == content
    return True


def commit(root: Location, staged: Location, base: Commit) -> bool:
    """Make `staged` the store, unless another writer has replaced `base`."""
    return _claim(root, base.number + 1, staged.path[len(root.path) + 1 :])


def settle(root: Location, staged: Location, base: Commit) -> None:
    """Copy a committed folder to the top. The store is whole whether or not this gets to its end."""
    with suppress(OSError):
        if base.folder:
            (root / base.folder).discard()
        # Other readers find no group while its arrays are in flux.
        old = [key for key in root.sizes() if not key.startswith((_COMMITS, _STAGED))]
        for keys in ([key for key in old if key == METADATA], [key for key in old if key != METADATA]):
            root.remove(keys)
        staged.copy([key for key in staged.sizes() if key != METADATA], root)
        staged.copy([METADATA], root)
        alone = not base.folder or time.time() - base.time > _ABANDONED_SECONDS
        if alone and _claim(root, base.number + 2, ""):
            staged.discard()
