"""The store's format: how values are laid out in Zarr, and the manifest that vouches for them.

docs/store-format.md describes it. Any change here needs a new version, and a way to read the old ones.
"""

import json
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from zarr.storage import LocalStore, WrapperStore

from daskpanel._errors import PanelError

FORMAT_VERSION = 1
VERSION_ATTRIBUTE = "daskpanel_format"
MANIFEST_GROUP = "_daskpanel"
METADATA = "zarr.json"

Files = dict[str, tuple[int, int]]  # key: (size, CRC-32)

_TIME_UNITS = {"D": "days", "s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def fingerprint(content: Any) -> tuple[int, int]:
    return len(content), zlib.crc32(content)


def kind_of(name: str, dtype: np.dtype[Any]) -> str:
    """The manifest's name for a type: "text", or NumPy's name."""
    if dtype.kind in "OUT":
        return "text"
    if dtype.kind in "biuf" or (dtype.kind == "M" and np.datetime_data(dtype)[0] in _TIME_UNITS):
        return dtype.name
    raise PanelError(f"variable {name!r} has type {dtype}; a store holds numbers, booleans, text and dates")


def stored_type(kind: str) -> Any:
    return (
        str if kind in ("text", "digits") else np.int64 if kind.startswith("datetime64") else np.dtype(kind)
    )


def loaded_type(kind: str) -> np.dtype[Any]:
    return np.dtype(object if kind in ("text", "digits") else kind)


def date_attributes(kind: str) -> dict[str, str]:
    """What xarray needs to read a date variable back."""
    if not kind.startswith("datetime64"):
        return {}
    step = _TIME_UNITS[np.datetime_data(np.dtype(kind))[0]]
    return {"units": f"{step} since 1970-01-01", "calendar": "proleptic_gregorian"}


def encode(name: str, kind: str, values: NDArray[Any]) -> NDArray[Any]:
    if kind.startswith("datetime64"):
        return values.astype(kind).view(np.int64)
    if kind == "text":
        values = np.where(pd.isna(values), "", values.astype(object))
        if pd.api.types.infer_dtype(values.ravel()) != "string":
            raise PanelError(
                f"variable {name!r} holds objects that are not text; convert it to numbers or to text"
            )
    return values.astype(np.dtypes.StringDType()) if kind in ("text", "digits") else values


def decode(kind: str, values: NDArray[Any]) -> NDArray[Any]:
    if kind.startswith("datetime64"):
        return values.view(kind)
    if kind == "digits":
        return np.array([int(text) for text in values], dtype=object)
    return np.where(values == "", np.nan, values.astype(object)) if kind == "text" else values


def write_manifest(root: Path, manifest: dict[str, Any]) -> None:
    """The manifest is the attributes of an empty group, which other Zarr readers pass over."""
    attributes = {"manifest": manifest, "crc32": manifest_checksum(manifest)}
    (root / MANIFEST_GROUP).mkdir()
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    (root / MANIFEST_GROUP / METADATA).write_text(json.dumps(group), encoding="utf-8")


def manifest_checksum(manifest: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True).encode())


def file_sizes(root: Path) -> dict[str, int]:
    return {
        path.relative_to(root).as_posix(): path.stat().st_size
        for folder, _, names in os.walk(root)
        for path in (Path(folder, name) for name in names)
    }


class RecordingStore(WrapperStore[LocalStore]):
    """Notes the fingerprint of everything written through it."""

    def __init__(self, store: LocalStore) -> None:
        super().__init__(store)
        self.files: Files = {}

    async def set(self, key: str, value: Any) -> None:
        await self._store.set(key, value)
        self.files[key] = fingerprint(value.as_numpy_array())


class VerifyingStore(WrapperStore[LocalStore]):
    """Refuses any file that is not as the manifest recorded it. Zarr would read a missing chunk as NaN."""

    def __init__(self, store: LocalStore, files: Files) -> None:
        super().__init__(store)
        self._files = files

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await self._store.get(key, prototype)
        if value is None or fingerprint(value.as_numpy_array()) != self._files.get(key):
            raise PanelError(
                f"the store {self._store.root} is damaged, or was replaced after it was loaded: {key} "
                f"{'is missing' if value is None else 'fails its checksum'}; load it again, or rebuild it"
            )
        return value if byte_range is None else await self._store.get(key, prototype, byte_range)
