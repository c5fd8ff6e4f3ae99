"""A folder that keeps a long job's finished tasks, so that the job can go on after its client dies.

A task's result is filed under a digest of all that it was computed from, so it can only ever be reused
rightly. The folder's header serves to refuse another job, and to cut the work the same way on another
cluster.
"""

import json
import os
import pickle
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from daskpanel._errors import PanelError, listing
from daskpanel._identity import IDENTITY
from daskpanel.engine._guard import guard
from daskpanel.engine._storage import Location, PathLike, explained, is_litter
from daskpanel.engine._tokens import token

_HEADER = "checkpoint.json"


@dataclass(frozen=True)
class Checkpoint:
    folder: Location
    threads: int
    block_bytes: int

    def finished(self, key: str) -> dict[int, Any]:
        """The results filed under a key, by position. One that is damaged is computed again."""
        found = {}
        with explained(f"read the checkpoint {self.folder}"):
            for name in filter(str.isdecimal, (self.folder / key).sizes()):
                content = (self.folder / key / name).read() or b""
                if content[:4] == zlib.crc32(content[4:]).to_bytes(4) and len(content) > 4:
                    found[int(name)] = pickle.loads(content[4:])
        return found

    def keep(self, key: str, position: int, result: Any) -> None:
        content = pickle.dumps(result, protocol=5)
        with explained(f"write to the checkpoint {self.folder}"):
            entry = self.folder / key / str(position)
            entry.replace(zlib.crc32(content).to_bytes(4) + content, durable=False)


ACTIVE: ContextVar[Checkpoint | None] = ContextVar("checkpoint", default=None)


@contextmanager
def checkpointed(path: PathLike, job: Mapping[str, Any], threads: int, block_bytes: int) -> Iterator[None]:
    """`job` names everything that the work depends on. Its digest takes the place of "{job}" in the path."""
    parts = {name: token(value) for name, value in job.items()}
    folder = Location.of(os.fspath(path).replace("{job}", token((IDENTITY, sorted(parts.items())))))
    guard(folder)
    header = {"daskpanel": IDENTITY, "job": parts, "threads": threads, "block_bytes": block_bytes}
    with explained(f"use the checkpoint {folder}"):
        if (content := (folder / _HEADER).read()) is not None:
            header = _matching(folder, content, parts)
        elif any(not (name.endswith(f".{_HEADER}") or is_litter(name)) for name in folder.sizes()):
            raise PanelError(f"{folder} holds other files; give checkpoint= a new folder")
        else:
            (folder / _HEADER).replace(json.dumps(header, indent=1).encode())
    previous = ACTIVE.set(Checkpoint(folder, header["threads"], header["block_bytes"]))  # type: ignore[arg-type]
    try:
        yield
    finally:
        ACTIVE.reset(previous)


def _matching(folder: Location, content: bytes, parts: Mapping[str, str]) -> dict[str, Any]:
    remedy = "delete it, or give checkpoint= another folder"
    try:
        header = json.loads(content)
        version, theirs = header["daskpanel"], header["job"]
    except (ValueError, LookupError, TypeError):
        raise PanelError(f"the checkpoint {folder} is damaged; {remedy}") from None
    if version != IDENTITY:
        raise PanelError(
            f"the checkpoint {folder} was made by daskpanel {version}, and this is {IDENTITY}; {remedy}"
        )
    if differing := [name for name in {**parts, **theirs} if parts.get(name) != theirs.get(name)]:
        raise PanelError(
            f"the checkpoint {folder} is from a job that differs in its {listing(differing)}; {remedy}"
        )
    return header
