"""A file or a folder, on a disk or at any fsspec URL."""

import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import fsspec

from daskpanel._errors import PanelError
from daskpanel.engine._threads import ahead

PathLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None

# Where one request replaces a file whole.
_OBJECT_STORES = {"s3", "gs", "abfs", "memory"}
_REQUESTS = 16


@dataclass(frozen=True)
class Location:
    """Every failure to reach it is an `OSError`. A local path is absolute, so that workers find it."""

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
        try:
            filesystem, inner = fsspec.url_to_fs(text, **(options or {}))
        except ImportError as error:
            raise PanelError(
                f"cannot open {text}: {error} (daskpanel's s3 extra installs what S3 needs)"
            ) from error
        except (ValueError, TypeError, OSError) as error:
            raise PanelError(f"cannot open {text}: {error}") from error
        return cls(filesystem, inner.rstrip("/"))

    @property
    def _protocols(self) -> set[str]:
        protocol = self.filesystem.protocol
        return {protocol} if isinstance(protocol, str) else set(protocol)

    @property
    def is_local(self) -> bool:
        return "file" in self._protocols

    @property
    def name(self) -> str:
        return PurePosixPath(self.path).name

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.path).suffix.lower()

    def __str__(self) -> str:
        return self.path if self.is_local else self.filesystem.unstrip_protocol(self.path)

    def __truediv__(self, key: str) -> "Location":
        return Location(self.filesystem, f"{self.path}/{key}") if key else self

    def beside(self, name: str) -> "Location":
        return Location(self.filesystem, f"{self.path.rpartition('/')[0]}/{name}")

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except OSError:
            raise
        except Exception as error:  # each storage library has its own kinds
            raise OSError(f"{type(error).__name__}: {error}") from error

    def read(self) -> bytes | None:
        with self._reaching(), suppress(FileNotFoundError, NotADirectoryError):
            return self.filesystem.cat_file(self.path)
        return None

    def write(self, content: bytes, mode: str = "overwrite") -> None:
        """With mode "create", raises `FileExistsError` if the file is there."""
        with self._reaching():
            if not self._protocols & _OBJECT_STORES:
                self.filesystem.makedirs(self.path.rpartition("/")[0], exist_ok=True)
            self.filesystem.pipe_file(self.path, content, mode=mode)

    def replace(self, content: bytes) -> None:
        """Write the file whole or not at all."""
        if self._protocols & _OBJECT_STORES:
            return self.write(content)
        draft = self.beside(f".{uuid.uuid4().hex[:8]}.{self.name}")
        try:
            draft.write(content)
            with self._reaching():
                (os.replace if self.is_local else self.filesystem.mv)(draft.path, self.path)
        except BaseException:
            draft.discard()
            raise
        return None

    def sizes(self) -> dict[str, int]:
        """The files in the folder and below it. A file itself has the key ""."""
        with self._reaching():
            self.filesystem.invalidate_cache()
            found = self.filesystem.find(self.path, detail=True)
        return {
            path[len(self.path) + 1 :]: info["size"] for path, info in found.items() if not path.endswith("/")
        }

    def copy(self, keys: list[str], target: "Location") -> None:
        with self._reaching():
            for parent in (
                ()
                if self._protocols & _OBJECT_STORES
                else {(target / key).path.rpartition("/")[0] for key in keys}
            ):
                self.filesystem.makedirs(parent, exist_ok=True)
            pairs = [((self / key).path, (target / key).path) for key in keys]
            list(ahead(lambda pair: self.filesystem.cp_file(*pair), pairs, _REQUESTS))

    def remove(self, keys: list[str]) -> None:
        with self._reaching():
            list(ahead(self.filesystem.rm_file, [(self / key).path for key in keys], _REQUESTS))

    def discard(self) -> None:
        """Remove the file or folder, if that can be done."""
        with suppress(OSError), self._reaching():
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
