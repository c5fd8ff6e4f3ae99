"""Opening a store, after checking that it is whole."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.storage import LocalStore

from daskpanel._errors import PanelError, counted, listing
from daskpanel.engine._arrays import lazy_rows
from daskpanel.panel import _format
from daskpanel.panel._staging import Destination, PathLike, local_path


def load(path: PathLike) -> xr.Dataset:
    """Open a store lazily: chunks are read by the tasks that need them.

    A store that is unfinished, newer than this version, or has a missing or cut file is refused here.
    Each chunk is also checked against its checksum whenever it is read.
    """
    root = local_path(path)
    manifest = _read_manifest(root)
    files = {key: (size, crc) for key, (size, crc) in manifest["files"].items()}
    _check_files(root, files)
    by_array: dict[str, _format.Files] = {}
    for key, fingerprint in files.items():
        by_array.setdefault(key.partition("/")[0], {})[key] = fingerprint

    coordinates: dict[str, Any] = {}
    variables: dict[str, Any] = {}
    for entry in manifest["variables"]:
        name, kind = entry["name"], entry["kind"]
        store = _format.VerifyingStore(LocalStore(root, read_only=True), by_array[entry["path"]])
        array = zarr.open_array(store, path=entry["path"], mode="r", zarr_format=3)
        dimensions = getattr(array.metadata, "dimension_names", None) or ()
        if dimensions in ((name,), ()):
            values = _format.decode(kind, array[...])  # type: ignore[arg-type]
            values = values.astype("datetime64[ns]") if kind == "datetime64[D]" else values
        else:
            values = lazy_rows(
                "read", _Chunks(array, kind), array.shape, array.chunks[0], _format.loaded_type(kind)
            )
        (coordinates if dimensions == (name,) else variables)[name] = (
            dimensions,
            values,
            entry["attributes"],
        )
    return xr.Dataset(variables, coordinates, manifest["attributes"])


@dataclass(frozen=True)
class _Chunks:
    array: Any
    kind: str

    def __call__(self, index: int) -> NDArray[Any]:
        rows = self.array.chunks[0]
        return _format.decode(self.kind, self.array[index * rows : (index + 1) * rows])


def _read_manifest(root: Path) -> dict[str, Any]:
    if not root.exists():
        aside = Destination(root, overwrite=False).set_aside()
        hint = f"; a save was cut short, and the old store is whole in {aside[0]}" if aside else ""
        raise PanelError(f"there is no store at {root}{hint}")
    if not root.is_dir():
        raise PanelError(f"{root} is a file, not a store; open it with read")
    top = _attributes(root, _format.METADATA)
    holder = _attributes(root, f"{_format.MANIFEST_GROUP}/{_format.METADATA}")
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
    return manifest


def _attributes(root: Path, key: str) -> dict[str, Any] | None:
    try:
        return dict(json.loads((root / key).read_bytes()).get("attributes", {}))
    except FileNotFoundError:
        return None
    except OSError as error:
        raise PanelError(f"cannot read the store {root}: {error.strerror}") from error
    except (ValueError, TypeError, AttributeError) as error:
        raise PanelError(f"the store {root} is damaged: {key} cannot be read; rebuild it") from error


def _check_files(root: Path, files: _format.Files) -> None:
    sizes = _format.file_sizes(root)
    known = {*files, f"{_format.MANIFEST_GROUP}/{_format.METADATA}"}
    faults = {
        "missing": [key for key in files if key not in sizes],
        "cut or changed": [key for key, (size, _) in files.items() if sizes.get(key, size) != size],
        "added by another program": [
            key for key in sizes if key.endswith(f"/{_format.METADATA}") and key not in known
        ],
    }
    for fault, keys in faults.items():
        if keys:
            raise PanelError(
                f"the store {root} is damaged: {counted(len(keys), 'file')} {fault} ({listing(keys)}); "
                "rebuild it"
            )
