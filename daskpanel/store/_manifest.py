"""Whether a manifest makes sense. Its checksum shows that it is whole, not that its writer was right."""

import math
from typing import Any

import numpy as np

from daskpanel.store import _format
from daskpanel.store._ragged import is_ragged


def is_well_formed(manifest: dict[str, Any]) -> bool:
    """Every part has its type, and there is one entry, with a name of its own, for each array."""
    files, entries = manifest.get("files"), manifest.get("variables")
    if not (
        _is_count(manifest.get("format"))
        and manifest["format"] > 0
        and isinstance(manifest.get("attributes"), dict)
        and isinstance(files, dict)
        and all(
            isinstance(each, list) and len(each) == 2 and all(map(_is_count, each)) for each in files.values()
        )
        and isinstance(entries, list)
        and all(isinstance(entry, dict) and isinstance(entry.get("attributes"), dict) for entry in entries)
        and all(isinstance(entry.get(key), str) for entry in entries for key in ("name", "path", "kind"))
    ):
        return False
    arrays = sorted(key for key in files if key.endswith(f"/{_format.METADATA}"))
    listed = sorted(f"{entry['path']}/{_format.METADATA}" for entry in entries)
    return listed == arrays and len({entry["name"] for entry in entries}) == len(entries)


def describes(entry: dict[str, Any], layout: dict[str, Any], version: int) -> bool:
    """Whether an entry agrees with its array's own metadata."""
    kind, shape, dimensions = entry["kind"], layout["shape"], layout.get("dimension_names") or []
    try:
        named = kind == "digits" or _format.kind_of("", _format.loaded_type(kind)) == kind
    except (TypeError, ValueError, SyntaxError):
        return False
    if not named:
        return False
    stored, units = _format.stored_type(kind), layout["attributes"].get("units")
    dated = _format.date_attributes(kind).get("units")
    if layout["data_type"] != ("string" if stored is str else np.dtype(stored).name):
        return False
    if (
        (units != dated)
        if dated
        else (
            kind == "int64"
            and str(units).endswith(" since 1970-01-01")
            and "units" not in entry["attributes"]
        )
    ):
        return False
    coordinate = dimensions == [entry["name"]]
    if (entry["name"] in dimensions or dimensions == [entry["path"]] or kind == "digits") and not coordinate:
        return False
    if version == 1 or not is_ragged(kind, len(shape)):
        return "rows" not in entry
    rows, chunk = entry.get("rows"), layout["chunk_grid"]["configuration"]["chunk_shape"]
    return (
        isinstance(rows, list)
        and len(rows) == -(-shape[0] // chunk[0])
        and all(_is_count(count) and count <= math.prod(chunk[:2]) for count in rows)
        and _is_count(entry.get("stretches"))
        and isinstance(entry.get("blank"), int)
        and 0 <= entry["blank"] < 256
    )


def _is_count(value: object) -> bool:
    return isinstance(value, int) and 0 <= value < 2**63
