"""Finding the files behind a path, a glob or a URL, and opening them whatever their compression."""

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

import fsspec
import pyarrow as pa

from daskpanel._errors import PanelError
from daskpanel._public._limits import MOST_HELD_BYTES, MOST_UNPACKING, UNPACKED_ALLOWANCE
from daskpanel.engine._guard import note_inputs
from daskpanel.engine._storage import Location, PathLike, StorageOptions, explained, hushed

# A file's first bytes say how it is packed. Its name often does not.
_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(pa.PythonFile(file, "r"), "zstd"),
} | {b"BZh%d1AY" % level: bz2.open for level in range(1, 9)}
_COMPANIONS = ("thumbs.db", "desktop.ini", "icon\r", "__macosx", "_success", "_metadata", "_common_metadata")
_READ_AHEAD = 1 << 18
_READ_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)


@dataclass(frozen=True)
class Source:
    """One table: a file, or a member of a zip archive."""

    filesystem: Any
    path: str
    member: str | None = None

    @property
    def location(self) -> Location:
        return Location(self.filesystem, self.path)

    @property
    def name(self) -> str:
        return self.location.name + (f"/{self.member}" if self.member else "")

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The unpacked bytes. A failure to read them, there or in the caller, becomes a `PanelError`."""
        try:
            with ExitStack() as stack:
                if not self.location.is_local:  # errors of these kinds are the parser's, not the storage's
                    stack.enter_context(self.location.reaching((ValueError, LookupError, TypeError)))
                file = stack.enter_context(self.filesystem.open(self.path, "rb"))
                if isinstance(file, fsspec.spec.AbstractBufferedFile):  # its `readline` takes no limit
                    # A web server that gives no size sends a stream, in which one cannot go back.
                    file = io.BufferedReader(file) if file.size else io.BytesIO(file.read())
                if self.member is not None:
                    archive = stack.enter_context(zipfile.ZipFile(file))
                    member = archive.getinfo(self.member)
                    check_unpacked(self.name, member.file_size, member.compress_size)
                    if member.flag_bits & 1:
                        raise PanelError(f"{self.name} is protected by a password; unpack it first")
                    file = stack.enter_context(archive.open(self.member))
                magic = file.read(8)
                file.seek(0)
                unpack = next(
                    (unpack for start, unpack in _UNPACKERS.items() if magic.startswith(start)), None
                )
                if unpack is not None:
                    file = io.BufferedReader(_Unpacking(self.name, stack.enter_context(unpack(file)), file))
                yield file
        except _READ_ERRORS as error:
            raise PanelError(f"cannot read {self.name}: {' '.join(str(error).split())[:300]}") from error

    def head(self, size: int) -> bytes:
        with self.open() as file:
            found = io.BytesIO()  # in steps, because some readers set aside all that is asked for
            while found.tell() < size and found.write(file.read(min(size - found.tell(), 1 << 24))):
                pass
            return found.getvalue()

    def whole(self, kind: str, remedy: str) -> bytes:
        """For a format that can only be read from memory."""
        too_large = self.member is None and (self.filesystem.size(self.path) or 0) > MOST_HELD_BYTES
        if too_large or len(content := self.head(MOST_HELD_BYTES + 1)) > MOST_HELD_BYTES:
            raise PanelError(
                f"{self.name} is {kind} of over {MOST_HELD_BYTES >> 30} GiB; save it as {remedy}"
            )
        return content

    def check_packing(self) -> None:
        """Refuse a file that unpacks beyond the limit now, since parsing its way there would take far longer."""
        with self.open() as file:
            raw = getattr(file, "raw", None)
            while isinstance(raw, _Unpacking) and raw.suspect and file.read(1 << 20):
                pass


def check_unpacked(name: str, unpacked: int, packed: int) -> None:
    """Panels pack 3 to 30 times."""
    if unpacked > max(UNPACKED_ALLOWANCE, MOST_UNPACKING * packed):
        raise PanelError(
            f"{name} unpacks to over {UNPACKED_ALLOWANCE >> 20} MB and {MOST_UNPACKING} times its size, "
            "which real data "
            "seldom do; if it is right, unpack it first"
        )


class _Unpacking(io.RawIOBase):
    """A compressed file's bytes, for as long as their number is believable."""

    def __init__(self, name: str, stream: Any, packed: IO[bytes]) -> None:
        self._name, self._stream, self._packed = name, stream, packed
        self._position = 0

    @property
    def suspect(self) -> bool:
        """Whether the file may still turn out to exceed the limit. Unpackers read some way ahead."""
        return self._position > MOST_UNPACKING * (self._packed.tell() - _READ_AHEAD)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._stream.seekable()

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = self._stream.seek(offset, whence)
        return self._position

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        count = self._stream.readinto(buffer)
        self._position += count
        check_unpacked(self._name, self._position, self._packed.tell())
        return count


def find_sources(paths: PathLike | Sequence[PathLike], options: StorageOptions = None) -> list[Source]:
    if isinstance(paths, list | tuple):
        return [source for path in paths for source in find_sources(path, options)]
    if not isinstance(paths, str | os.PathLike):
        raise PanelError(
            f"read takes a path, a glob or a URL, not a {type(paths).__name__}; a frame goes to from_frame"
        )
    text = os.fspath(paths)
    with explained(f"open {text}"), hushed(text, options):
        filesystem, path = fsspec.url_to_fs(text, **dict(options or {}) if "://" in text else {})
        filesystem.invalidate_cache()
        if filesystem.isdir(path):
            found = _folder_files(filesystem, path, text)
        elif filesystem.exists(path):
            found = [path]
        else:
            found = _glob_files(filesystem, path) if glob.has_magic(path) else []
    if not found:
        raise PanelError(f"no file matches {text}")
    note_inputs(Location(filesystem, file) for file in found)
    return [source for file in found for source in _tables(Source(filesystem, file))]


def _visible(path: str, hidden: tuple[str, ...] = (".", "_", "~$")) -> bool:
    """Not a companion of the data, such as macOS's `._a.csv`, Excel's lock `~$a.xlsx` or Spark's `_SUCCESS`."""
    parts = path.split("/")
    return not any(part.startswith(hidden) or part.casefold() in _COMPANIONS for part in parts)


def _glob_files(filesystem: Any, pattern: str) -> list[str]:
    """As in a shell, a hidden name matches only where the pattern spells out its start."""
    fixed = re.split(r"[*?[]", pattern)[0].rfind("/") + 1
    hidden = tuple(start for start in (".", "~$") if f"/{start}" not in f"/{pattern[fixed:]}")
    found = sorted(filter(filesystem.isfile, filesystem.glob(pattern)))
    return [file for file in found if _visible(file[fixed:], hidden)]


def _folder_files(filesystem: Any, path: str, shown: str) -> list[str]:
    """The parts of a table that was written as a folder."""
    if filesystem.exists(f"{path}/zarr.json"):
        raise PanelError(f"{shown} is a Zarr store; open it with load")
    return [file for file in sorted(filesystem.find(path)) if _visible(file[len(path) :])]


def _tables(source: Source) -> list[Source]:
    if source.head(4) != b"PK\x03\x04":
        source.check_packing()
        return [source]
    with source.open() as file, zipfile.ZipFile(file) as archive:
        members = [member.filename for member in archive.infolist() if not member.is_dir()]
    if "[Content_Types].xml" in members or "META-INF/manifest.xml" in members:
        return [source]  # a workbook
    return [Source(source.filesystem, source.path, member) for member in sorted(filter(_visible, members))]
