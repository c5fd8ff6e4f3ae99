"""Which files in a store's folder a save replaces. All others are the user's, and stay."""

import json
import re
from collections.abc import Collection
from contextlib import suppress

from daskpanel._errors import PanelError, listing
from daskpanel.engine._storage import Location
from daskpanel.store._format import MANIFEST, METADATA

_METADATA_NAMES = (METADATA, ".zgroup", ".zarray", ".zattrs", ".zmetadata")
_CHUNK = re.compile(r"(c|\d+)([./]\d+)*")


def is_array(root: Location, key: str) -> bool:
    """Whether the file is the metadata of a Zarr array at the top of the store."""
    name = key.partition("/")[2] or key
    if name == METADATA:
        with suppress(ValueError, TypeError, LookupError):
            return json.loads((root / key).read() or b"")["node_type"] != "group"
    return name in (METADATA, ".zarray")


def replaced_files(
    root: Location, old: Collection[str], new: Collection[str], settled: bool = True
) -> set[str]:
    """Of the `old` files, those that make way for the `new` ones.

    They are what the manifest lists. Where there is none to go by, as in another program's Zarr store or one
    whose last save is not `settled`, they are the metadata and the chunks of its arrays.
    """
    listed = _listed(root) if settled else None
    replaced = {key for key in old if key in _METADATA_NAMES or key == MANIFEST or key in (listed or ())}
    arrays = {
        key.rpartition("/")[0]
        for key in old
        if key not in (listed or ()) and key != MANIFEST and is_array(root, key)
    }
    names = {key.partition("/")[0].casefold() for key in new}
    obstacles = [name for name in arrays if listed is not None and name.casefold() not in names]
    for key in set(old) - replaced:
        folder, _, name = key.partition("/")
        within = name if folder in arrays else key if "" in arrays else ""  # a store may be a single array
        if within in _METADATA_NAMES or _CHUNK.fullmatch(within):
            replaced.add(key)
        elif folder.casefold() in names and name in ("", *_METADATA_NAMES):
            obstacles.append(folder)
        elif key in new:  # a chunk whose array has lost its metadata
            replaced.add(key)
    if obstacles:
        raise PanelError(
            f"cannot save {root}: the folder holds {listing(sorted(set(obstacles)))}, which daskpanel did not "
            "write and which cannot stay beside the new variables; move that out, or choose another path"
        )
    return replaced


def _listed(root: Location) -> set[str] | None:
    with suppress(ValueError, TypeError, LookupError):
        return set(json.loads((root / MANIFEST).read() or b"")["attributes"]["manifest"]["files"])
    return None
