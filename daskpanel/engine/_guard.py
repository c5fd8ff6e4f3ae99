"""The one check before anything is written or deleted."""

import os
import posixpath
import sys
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress

from daskpanel._errors import PanelError
from daskpanel.engine._storage import Location

# A store has its manifest, or at a URL at least its first commit.
_STORE_MARKS = ("_daskpanel/zarr.json", "_daskpanel/commits/00000001")
_inputs: dict[str, Location] = {}


def note_inputs(locations: Iterable[Location]) -> None:
    """Remember files and stores that were read. A panel loses track of its sources as it is worked on."""
    _inputs.update((str(place), place) for place in map(Location.backing, locations))


def guard(output: Location, inputs: Iterable[Location] = (), *, over_sources: bool = False) -> None:
    """Refuse an output that is an input, holds one, or lies inside a store.

    The inputs are those given, and all that this process has read. With `over_sources` the output may take
    the very place of one of the latter, as a panel does that is saved to its own store.
    """
    place = output.backing()
    for folder in _above(place):
        if holds_store(folder):
            raise PanelError(f"cannot write {output}: it lies inside the store {folder}; choose another path")
    if (identity := _identity(place)) is None:
        return
    is_folder = not place.is_local or os.path.isdir(place.path)
    known = [(each.backing(), True) for each in inputs]
    known += [(each, not over_sources) for each in list(_inputs.values())]
    for source, protected in known:
        if source.is_local != place.is_local:
            continue
        same = _identity(source) == identity
        endangered = protected if same else is_folder and identity in map(_identity, _above(source))
        if endangered and _exists(source):
            raise PanelError(
                f"cannot write {output}: it {'is' if same else 'holds'} the input {source}; "
                "choose another path"
            )


def overlap(first: Location, second: Location) -> bool:
    """Whether two paths, which need not exist yet, are the same or one holds the other."""
    a, b = first.backing(), second.backing()
    return _spelling(a) == _spelling(b) or lies_in(a, b) or lies_in(b, a)


def lies_in(inner: Location, folder: Location) -> bool:
    inner, folder = inner.backing(), folder.backing()
    name = _spelling if _identity(folder) is None else _identity
    return name(folder) in map(name, _above(inner))


def holds_store(folder: Location) -> bool:
    """A folder that may not be looked into holds none."""
    with suppress(OSError):
        return any((folder / mark).read() is not None for mark in _STORE_MARKS)
    return False


def _above(location: Location) -> Iterator[Location]:
    while (parent := location.parent) is not None:
        yield (location := parent)


def _identity(location: Location) -> Hashable:
    """What all spellings of a path share, hard links included; None if there is no such file on the disk."""
    if not location.is_local:
        return _spelling(location)
    try:
        found = os.stat(location.path)
    except (OSError, ValueError):
        return None
    return (found.st_dev, found.st_ino) if found.st_ino else _spelling(location)


def _spelling(location: Location) -> str:
    if location.is_local:
        return location.path if sys.platform == "linux" else location.path.casefold()
    options = location.filesystem.storage_options
    return f"{options.get('host', '')}:{options.get('port', '')} {posixpath.normpath(str(location))}"


def _exists(location: Location) -> bool:
    with suppress(OSError), location.reaching():
        location.filesystem.invalidate_cache()
        return location.filesystem.exists(location.path)
    return True
