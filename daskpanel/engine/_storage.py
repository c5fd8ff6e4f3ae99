"""A file or a folder, on a disk or at any fsspec URL."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import quote

import fsspec
from fsspec.implementations.dirfs import DirFileSystem

from daskpanel._errors import PanelError
from daskpanel._secrets import masked, redacted
from daskpanel.engine import _pickling
from daskpanel.engine._threads import ahead

PathLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None
Spared = tuple[type[Exception], ...]

# Where one request replaces a file whole.
_OBJECT_STORES = {"s3", "gs", "abfs", "memory"}
_REQUESTS = 16


@contextmanager
def hushed(url: str, options: Any, spared: Spared = ()) -> Iterator[None]:
    """Turn a storage library's failure into an `OSError` that repeats no part of the credentials.

    The original is cut off, because its text and its attributes may hold them. The `spared` kinds pass.
    """
    try:
        yield
    except Exception as error:  # each storage library has its own kinds
        if isinstance(error, (PanelError, *spared)):
            raise
        if isinstance(error, OSError):
            kind = next(each for each in type(error).__mro__ if each.__module__ == "builtins")
            number, text = error.errno, str(error.strerror or error)
        else:
            number = errno.EACCES if getattr(error, "status", None) in (401, 403) else None
            kind, text = OSError, f"{type(error).__name__}: {error}"
            text += " (daskpanel's s3 extra installs what S3 needs)" * isinstance(error, ImportError)
        text = masked(text, url, options)
        clean = kind(text) if number is None else kind(number, text)
        try:
            raise clean from None
        finally:
            clean.__context__ = None


@dataclass(frozen=True, repr=False)
class Location:
    """Every failure to reach it is an `OSError`. A local path is absolute, so that workers find it.

    Its credentials show neither in its text nor in a pickle that a user makes.
    """

    filesystem: Any
    path: str

    @classmethod
    def of(cls, path: "PathLike | Location", options: StorageOptions = None) -> "Location":
        if isinstance(path, Location):
            return path
        if not isinstance(path, str | os.PathLike):
            raise PanelError(f"a path is text or a Path, not a {type(path).__name__}")
        text = os.fspath(path).removeprefix("file://")
        if "://" not in text:
            return cls(fsspec.filesystem("file"), Path(text).expanduser().resolve().as_posix())
        with explained(f"open {text}"), hushed(text, options):
            filesystem, inner = fsspec.url_to_fs(text, **(options or {}))
        return cls(filesystem, inner.rstrip("/"))

    @property
    def _protocols(self) -> set[str]:
        protocol = self.filesystem.protocol
        return {protocol} if isinstance(protocol, str) else set(protocol)

    @property
    def is_local(self) -> bool:
        return "file" in self._protocols and not hasattr(self.filesystem, "fs")

    @property
    def is_web(self) -> bool:
        """A web server lists no folders, and its paths are whole URLs."""
        return self.path.startswith(("http://", "https://"))

    @property
    def _parts(self) -> tuple[str, str]:
        """The path, and the query that follows it."""
        path, mark, query = self.path.partition("?") if self.is_web else (self.path, "", "")
        return path.rstrip("/"), mark + query

    @property
    def name(self) -> str:
        return PurePosixPath(redacted(self._parts[0])).name

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix.lower()

    @property
    def parent(self) -> "Location | None":
        path, query = self._parts
        folder = path.rpartition("/")[0]
        return Location(self.filesystem, folder + query) if folder and not folder.endswith(":/") else None

    def backing(self) -> "Location":
        """Where the bytes lie, behind any link, cache or archive."""
        filesystem = self.filesystem
        if isinstance(filesystem, DirFileSystem):
            return Location(filesystem.fs, f"{filesystem.path}/{self.path}").backing()
        if hasattr(filesystem, "fs"):
            return Location(filesystem.fs, self.path).backing()
        if isinstance(archive := getattr(filesystem, "of", None), fsspec.core.OpenFile):
            return Location(archive.fs, archive.path).backing()
        return Location(filesystem, Path(os.path.realpath(self.path)).as_posix()) if self.is_local else self

    def __str__(self) -> str:
        if self.is_local:
            return self.path
        return redacted(self._parts[0] if self.is_web else self.filesystem.unstrip_protocol(self.path))

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        if _pickling.in_transit():
            return Location, (self.filesystem, self.path)
        if self.is_local and _pickling.is_temporary(Path(self.path)):
            return _unpacked, (_pickling.packed(Path(self.path)),)
        if self.is_local or not self._has_credentials():
            return _reopened, (self.filesystem.protocol, self.path)
        return Location, (_pickling.Withheld(), str(self))

    def _has_credentials(self) -> bool:
        """Any storage option counts, unless fsspec's own configuration will supply it again."""
        filesystem = self.filesystem
        if isinstance(filesystem, _pickling.Withheld) or filesystem.storage_args:
            return True
        configured = fsspec.config.apply_config(type(filesystem), {})
        return filesystem.storage_options != configured or (self.is_web and str(self) != self.path)

    def lend(self) -> None:
        """Let unpickled locations within this one use its credentials."""
        if not self.is_local:
            _pickling.Withheld.lenders[str(self)] = self

    def __truediv__(self, key: str) -> "Location":
        path, query = self._parts
        return (
            Location(self.filesystem, f"{path}/{quote(key) if self.is_web else key}{query}") if key else self
        )

    def beside(self, name: str) -> "Location":
        path, query = self._parts
        return Location(self.filesystem, f"{path.rpartition('/')[0]}/{name}{query}")

    def reaching(self, spared: Spared = ()) -> AbstractContextManager[None]:
        return hushed(self.path, self.filesystem.storage_options, spared)

    def read(self) -> bytes | None:
        with self.reaching(), suppress(FileNotFoundError, NotADirectoryError):
            return self.filesystem.cat_file(self.path)
        return None

    def write(self, content: bytes, mode: str = "overwrite") -> None:
        """With mode "create", raises `FileExistsError` if the file is there."""
        with self.reaching():
            if not self._protocols & _OBJECT_STORES:
                self.filesystem.makedirs(self.path.rpartition("/")[0], exist_ok=True)
            self.filesystem.pipe_file(self.path, content, mode=mode)

    def replace(self, content: bytes, durable: bool = True) -> None:
        """Write the file whole or not at all. On a disk it keeps the mode of the one that it replaces."""
        if self._protocols & _OBJECT_STORES:
            return self.write(content)
        draft = self.beside(f".{uuid.uuid4().hex[:8]}.{self.name}")
        try:
            if self.is_local:
                self._replace_on_disk(Path(draft.path), content, durable)
            else:
                draft.write(content)
                with self.reaching():
                    self.filesystem.mv(draft.path, self.path)
        except BaseException:
            draft.discard()
            raise
        return None

    def _replace_on_disk(self, draft: Path, content: bytes, durable: bool) -> None:
        make_folder(draft.parent)
        with draft.open("xb") as file:
            with suppress(OSError):
                shutil.copymode(self.path, draft)
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(self.path)
        if durable:
            sync(draft.parent)

    def sizes(self) -> dict[str, int]:
        """The files in the folder and below it. A file itself has the key ""."""
        with self.reaching():
            self.filesystem.invalidate_cache()
            found = self.filesystem.find(self.path, detail=True)
        return {
            path[len(self.path) + 1 :]: info["size"] for path, info in found.items() if not path.endswith("/")
        }

    def copy(self, keys: list[str], target: "Location") -> None:
        with self.reaching():
            for parent in (
                ()
                if self._protocols & _OBJECT_STORES
                else {(target / key).path.rpartition("/")[0] for key in keys}
            ):
                self.filesystem.makedirs(parent, exist_ok=True)
            pairs = [((self / key).path, (target / key).path) for key in keys]
            list(ahead(lambda pair: self.filesystem.cp_file(*pair), pairs, _REQUESTS))

    def remove(self, keys: list[str]) -> None:
        with self.reaching():
            list(ahead(self.filesystem.rm_file, [(self / key).path for key in keys], _REQUESTS))

    def discard(self) -> None:
        """Remove the file or folder, if that can be done."""
        with suppress(OSError), self.reaching():
            if self._protocols & _OBJECT_STORES:
                self.remove(list(self.sizes()))
            else:
                self.filesystem.rm(self.path, recursive=True)


@contextmanager
def explained(action: str) -> Iterator[None]:
    """Turn a failure of the storage into an error that says what was being done."""
    try:
        yield
    except OSError as error:
        raise PanelError(f"cannot {action}: {error.strerror or error}") from error


def _reopened(protocol: str | tuple[str, ...], path: str) -> Location:
    return Location(fsspec.filesystem(protocol if isinstance(protocol, str) else protocol[0]), path)


def _unpacked(files: dict[str, bytes]) -> Location:
    return Location.of(_pickling.unpacked(files))


def is_litter(key: str) -> bool:
    """Whether a file is one that Finder or Explorer leaves in any folder that it shows."""
    name = key.rpartition("/")[2]
    return name.startswith("._") or name.casefold() in (".ds_store", "thumbs.db", "desktop.ini")


def sync(path: PathLike) -> None:
    """Get a file's contents, or a folder's names, onto the disk, so that they outlast a power cut."""
    if os.path.isdir(path):
        with suppress(OSError):  # Windows, and some network disks, have no such call for folders
            _sync(path, os.O_RDONLY)
    else:
        _sync(path, os.O_RDWR)


def _sync(path: PathLike, flags: int) -> None:
    handle = os.open(path, flags)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


def make_folder(folder: Path) -> None:
    """With any missing parents, and so that it outlasts a power cut."""
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        sync(folder.parent)
