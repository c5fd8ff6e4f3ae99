"""The store's format: how values are laid out in Zarr, and the manifest that vouches for them.

docs/store-format.md describes it. Any change here needs a new version, and a way to read the old ones.
"""

import json
import zlib
from typing import Any

import google_crc32c
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskpanel._errors import PanelError

FORMAT_VERSION = 2
VERSION_ATTRIBUTE = "daskpanel_format"
MANIFEST_GROUP = "_daskpanel"
METADATA = "zarr.json"
MANIFEST = f"{MANIFEST_GROUP}/{METADATA}"

Files = dict[str, tuple[int, int]]  # key: (size, checksum)

_TIME_UNITS = {"D": "days", "s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def fingerprint(content: bytes, version: int = FORMAT_VERSION) -> tuple[int, int]:
    """Processors have an instruction for CRC-32C."""
    return len(content), zlib.crc32(content) if version == 1 else google_crc32c.value(bytes(content))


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


def manifest_file(manifest: dict[str, Any]) -> bytes:
    """The manifest is the attributes of an empty group, which other Zarr readers pass over."""
    return group_file({"manifest": manifest, "crc32": manifest_checksum(manifest)})


def group_file(attributes: dict[str, Any]) -> bytes:
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()


def manifest_checksum(manifest: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True).encode())


def array_in_memory(files: dict[str, bytes]) -> tuple[Any, dict[str, Any]]:
    """A Zarr array over these files of it, and its store's contents. Zarr only codes; we do all reading and writing."""
    import zarr
    from zarr.buffer import cpu
    from zarr.storage import MemoryStore, StorePath

    contents: dict[str, Any] = {key: cpu.Buffer.from_bytes(content) for key, content in files.items()}
    array = zarr.Array.from_dict(StorePath(MemoryStore(contents)), json.loads(files[METADATA]))
    array = array.with_config({"write_empty_chunks": True})
    return array, contents


def chunk_key(index: int, dimensions: int) -> str:
    """Arrays are chunked along their first axis alone."""
    return "/".join(["c", str(index), *"0" * (dimensions - 1)][: dimensions + 1])
