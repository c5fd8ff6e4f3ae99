"""What a storage location becomes in a pickle.

Workers need a location whole, with its passwords and options. A pickle that a user keeps must hold none of
them, and must not point to a temporary folder. Only the caller of `pickle` tells the two apart, because Dask
pickles a lazy panel's graph by itself. A caller that is not known gets the pickle for keeping.
"""

import atexit
import shutil
import sys
import tempfile
from pathlib import Path
from types import FrameType
from typing import Any

from daskpanel._errors import PanelError

_PICKLERS = ("pickle", "cloudpickle", "joblib.externals.cloudpickle", "copyreg", "daskpanel.engine._storage")
_CARRIERS = (
    "dask",
    "distributed",
    "multiprocessing",
    "joblib.externals.loky",
    "copy",
    "daskpanel.engine._tokens",
)
_temporary_folders: set[Path] = set()


def in_transit() -> bool:
    """Whether the pickle being made goes straight to another process of this job, or into a digest."""

    def within(frame: FrameType, packages: tuple[str, ...]) -> bool:
        return f"{frame.f_globals.get('__name__')}.".startswith(tuple(f"{name}." for name in packages))

    frame: FrameType | None = sys._getframe(1)
    while frame is not None and within(frame, _PICKLERS):
        frame = frame.f_back
    # A task's own function may be `pickle.dumps`.
    return frame is not None and within(frame, _CARRIERS) and not within(frame, ("dask._task_spec",))


def temporary_folder() -> Path:
    """A folder that lasts as long as the process."""
    folder = Path(tempfile.mkdtemp(prefix="daskpanel-")).resolve()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    _temporary_folders.add(folder)
    return folder


def is_temporary(path: Path) -> bool:
    return not _temporary_folders.isdisjoint(path.parents)


def packed(folder: Path) -> dict[str, bytes]:
    """A temporary store's files, for a pickle to carry."""
    from distributed.system import MEMORY_LIMIT

    files = [file for file in folder.rglob("*") if file.is_file()]
    if (size := sum(file.stat().st_size for file in files)) > MEMORY_LIMIT // 4:
        raise PanelError(
            f"these data are in a temporary store of {size >> 20:,} MB, which is too large to pickle; "
            "keep them with save, in a .zarr store"
        )
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def unpacked(files: dict[str, bytes]) -> Path:
    folder = temporary_folder() / "panel.zarr"
    for key, content in files.items():
        (folder / key).parent.mkdir(parents=True, exist_ok=True)
        (folder / key).write_bytes(content)
    return folder


class Withheld:
    """Stands for a file system whose credentials were left out of a pickle.

    It reads through the store of the same URL, once this process has loaded that.
    """

    protocol = "withheld"
    storage_options: dict[str, Any] = {}  # noqa: RUF012
    lenders: dict[str, Any] = {}  # noqa: RUF012

    def unstrip_protocol(self, path: str) -> str:
        return path

    def cat_file(self, path: str) -> bytes:
        for url, location in reversed(list(self.lenders.items())):
            if path.startswith(f"{url}/"):
                if (content := (location / path[len(url) + 1 :]).read()) is None:
                    raise FileNotFoundError(path)
                return content
        raise PermissionError(
            "a pickle holds no passwords or storage options; first load the store again, with them"
        )
