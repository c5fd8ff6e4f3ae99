"""Opening a store, after checking that it is whole."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, counted, listing
from daskpanel._public import public
from daskpanel.engine._arrays import lazy_value
from daskpanel.engine._chunks import Stored
from daskpanel.engine._grids import lazy_grid
from daskpanel.engine._guard import note_inputs
from daskpanel.engine._packed import Packed
from daskpanel.engine._storage import Location, PathLike, StorageOptions, explained
from daskpanel.panel._attributes import with_records
from daskpanel.store import _format
from daskpanel.store._commits import is_leftover, latest_commit
from daskpanel.store._contents import is_array
from daskpanel.store._manifest import describes, is_well_formed
from daskpanel.store._ragged import RaggedCodec
from daskpanel.store._staging import set_aside


@public
def load(path: PathLike | Location, *, storage_options: StorageOptions = None) -> xr.Dataset:
    """Open a store lazily, from a folder or any fsspec URL: chunks are read by the tasks that need them.

    A store that is unfinished, newer than this version, or has a missing or cut file is refused here.
    Each chunk is also checked against its checksum whenever it is read.

    Example:
        >>> dp.save(dp.simulate.clustered_panel(), "funds.zarr")
        >>> dp.describe(dp.load("funds.zarr"), "ret")
    """
    return load_with_attachment(Location.of(path, storage_options))[0]


def load_with_attachment(store: Location, attachment: str | None = None) -> tuple[xr.Dataset, bytes | None]:
    """Also the file of this name beside the manifest, if the store has one."""
    with explained(f"read the store {store}"):
        root = store / latest_commit(store).folder
        sizes = None if root.is_web else root.sizes()
        manifest = _read_manifest(root, sizes)
        files = {key: (size, crc) for key, (size, crc) in manifest["files"].items()}
        if sizes is not None:
            _check_files(root, files, sizes, manifest["attributes"])
    note_inputs([store])
    store.lend()

    coordinates: dict[str, Any] = {}
    variables: dict[str, Any] = {}
    for entry in manifest["variables"]:
        name, (dimensions, values) = entry["name"], _array(root, entry, files, manifest["format"])
        (coordinates if dimensions == (name,) else variables)[name] = (
            dimensions,
            values,
            entry["attributes"],
        )
    panel = xr.Dataset(variables, coordinates, with_records(manifest["attributes"]))
    panel.encoding["source"] = str(store)
    key = f"{_format.MANIFEST_GROUP}/{attachment}"
    return panel, _verified(root, key, files[key], manifest["format"]) if key in files else None


def _array(
    root: Location, entry: dict[str, Any], files: _format.Files, version: int
) -> tuple[tuple[str, ...], Any]:
    """A variable's dimensions and data. Only coordinates and single values are read now."""
    kind, key = entry["kind"], f"{entry['path']}/{_format.METADATA}"
    metadata = _verified(root, key, files[key], version)
    layout = json.loads(metadata)
    if not describes(entry, layout, version):
        raise _senseless(root)
    dtype = _format.loaded_type(kind)
    shape, dimensions = tuple(layout["shape"]), tuple(layout.get("dimension_names") or ())
    chunk = tuple(layout["chunk_grid"]["configuration"]["chunk_shape"])
    edges = np.append(np.arange(0, shape[0], chunk[0]), shape[0]) if shape else np.arange(2)
    keys = [f"{entry['path']}/{_format.chunk_key(index, len(shape))}" for index in range(len(edges) - 1)]
    if not files.keys() >= set(keys):
        raise _senseless(root)
    codec = RaggedCodec(entry["name"], kind, chunk, entry["blank"]) if "rows" in entry else None
    chunks = [
        _Chunk(root, key, files[key], version, kind, codec or metadata, units)
        for key, units in zip(keys, np.diff(edges).tolist(), strict=True)
    ]
    if dimensions in ((entry["name"],), ()):
        values = chunks[0].values()
        return dimensions, values.astype("datetime64[ns]") if kind == "datetime64[D]" else values
    if len(shape) == 1:
        return dimensions, lazy_value("read", chunks[0].values, shape, dtype)
    rows = np.array(entry["rows"], np.int64).reshape(len(chunks)) if codec else np.diff(edges) * shape[1]
    stretches = int(entry["stretches"]) if codec else shape[0]
    return dimensions, lazy_grid("read", Stored(shape, dtype, edges, rows, stretches, chunks))


def _verified(root: Location, key: str, fingerprint: Any, version: int) -> bytes:
    """Zarr itself would read a missing chunk as NaN."""
    with explained(f"read the store {root}"):
        content = (root / key).read()
    if content is None and root.is_local and not Path(root.path).exists():
        raise PanelError(
            f"the store {root} is gone, or a worker does not share its disk; use a URL that all reach"
        )
    if content is None or _format.fingerprint(content, version) != tuple(fingerprint):
        raise PanelError(
            f"the store {root} is damaged, or was replaced after it was loaded: {key} "
            f"{'is missing' if content is None else 'fails its checksum'}; load it again, or rebuild it"
        )
    return content


@dataclass(frozen=True)
class _Chunk:
    """`coding` is the array's own codec, or its metadata if Zarr is to decode it."""

    root: Location
    key: str
    fingerprint: tuple[int, int]
    version: int
    kind: str
    coding: RaggedCodec | bytes
    units: int

    def values(self) -> NDArray[Any]:
        assert isinstance(self.coding, bytes)
        first = _format.chunk_key(0, len(json.loads(self.coding)["shape"]))
        content = _verified(self.root, self.key, self.fingerprint, self.version)
        array, _ = _format.array_in_memory({_format.METADATA: self.coding, first: content})
        return _format.decode(self.kind, np.asarray(array[: self.units] if array.ndim else array[...]))

    def __call__(self) -> Packed:
        if isinstance(self.coding, bytes):
            return Packed.of(self.values())
        content = _verified(self.root, self.key, self.fingerprint, self.version)
        try:
            return self.coding.decode(content, self.units)
        except (ValueError, RuntimeError) as error:
            raise PanelError(
                f"the store {self.root} is damaged: {self.key} cannot be read; rebuild it"
            ) from error


def _read_manifest(root: Location, sizes: dict[str, int] | None) -> dict[str, Any]:
    if (root / _format.METADATA).read() is None if sizes is None else all(map(is_leftover, sizes)):
        aside = set_aside(Path(root.path)) if root.is_local else []
        hint = f"; a save was cut short, and the old store is whole in {aside[0]}" if aside else ""
        raise PanelError(f"there is no store at {root}{hint}")
    if "" in (sizes or ()):
        raise PanelError(f"{root} is a file, not a store; open it with read")
    top = _attributes(root, _format.METADATA)
    holder = _attributes(root, _format.MANIFEST)
    manifest = (holder or {}).get("manifest")
    for version in (
        (top or {}).get(_format.VERSION_ATTRIBUTE),
        manifest.get("format") if isinstance(manifest, dict) else None,
    ):
        if isinstance(version, int) and version > _format.FORMAT_VERSION:
            raise PanelError(
                f"the store {root} has format version {version}, which is newer than this daskpanel reads "
                f"(up to {_format.FORMAT_VERSION}); upgrade daskpanel"
            )
    if holder is None and _format.VERSION_ATTRIBUTE in (top or {}):
        raise PanelError(
            f"the store {root} is unfinished: it has no manifest, which is written last; save it again"
        )
    if holder is None:
        raise PanelError(
            f"{root} is not a daskpanel store; if it is other Zarr data, open it with xarray.open_zarr"
        )
    if not isinstance(manifest, dict) or _format.manifest_checksum(manifest) != holder.get("crc32"):
        raise PanelError(f"the store {root} is damaged: its manifest fails its checksum; rebuild it")
    if not is_well_formed(manifest):
        raise _senseless(root)
    return manifest


def _senseless(root: Location) -> PanelError:
    return PanelError(f"the store {root} is damaged: its manifest does not describe its arrays; rebuild it")


def _attributes(root: Location, key: str) -> dict[str, Any] | None:
    content = (root / key).read()
    try:
        return None if content is None else dict(json.loads(content).get("attributes", {}))
    except (ValueError, TypeError, AttributeError) as error:
        raise PanelError(f"the store {root} is damaged: {key} cannot be read; rebuild it") from error


def _check_files(root: Location, files: _format.Files, sizes: dict[str, int], attributes: Any) -> None:
    known = {*files, _format.MANIFEST}
    changed = [key for key, (size, _) in files.items() if sizes.get(key, size) != size]
    if _format.METADATA in changed:  # consolidating a store's metadata rewrites this file
        top = _attributes(root, _format.METADATA) or {}
        top.pop(_format.VERSION_ATTRIBUTE, None)
        if json.dumps(top, sort_keys=True) == json.dumps(attributes, sort_keys=True):
            changed.remove(_format.METADATA)
    faults = {
        "missing": [key for key in files if key not in sizes],
        "cut or changed": changed,
        "added by another program": [
            key
            for key in sizes
            if key.endswith(f"/{_format.METADATA}") and key not in known and is_array(root, key)
        ],
    }
    for fault, keys in faults.items():
        if keys:
            raise PanelError(
                f"the store {root} is damaged: {counted(len(keys), 'file')} {fault} ({listing(keys)}); "
                "rebuild it"
            )
