"""Writing a panel to a Zarr store."""

import json
import re
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec
from zarr.storage import LocalStore

from daskpanel._errors import PanelError
from daskpanel._version import __version__
from daskpanel.engine._blocks import Block, Blocks, reduce_blocks
from daskpanel.engine._run import byte_setting
from daskpanel.panel import _format
from daskpanel.panel._checks import DIMENSIONS, checked, require_dataset
from daskpanel.panel._staging import Destination, PathLike, local_path


def save(panel: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a panel to a Zarr store, chunked along `unit`.

    The save is all or nothing: until it is complete, `path` holds what it held before.

    Args:
        panel: A panel in memory or a lazy one, which may be read from `path` itself.
        path: A folder on a local or mounted disk.
        overwrite: Replace a store at `path`. Anything that is not a Zarr store is never replaced.
    """
    panel = checked(require_dataset(panel, needs=()))
    with StoreWriter(Destination(local_path(path), overwrite), panel) as writer:
        wide = {}
        for name, variable in panel.data_vars.items():
            if not isinstance(name, str):
                raise PanelError(f"variable {name!r} needs a name that is text; rename it")
            values = variable.data if isinstance(variable.dtype, np.dtype) else variable.to_numpy()
            array = writer.declare(name, tuple(map(str, variable.dims)), values.dtype, variable.attrs)
            if variable.ndim == 2:
                wide[name] = array
            else:
                writer.record(array.write(0, np.asarray(values)))
        if wide:
            arrays = {name: panel[name].data for name in wide}
            blocks = Blocks(arrays, np.arange(panel.sizes["unit"]), rows=writer.rows)
            for files in reduce_blocks("save", blocks, partial(_write_block, wide)):
                writer.record(files)
        writer.commit(panel.attrs)


@dataclass(frozen=True)
class ArrayWriter:
    """Writes whole chunks of one variable, from any process that sees the disk."""

    root: Path
    path: str
    name: str
    kind: str

    def write(self, start: int, values: NDArray[Any]) -> _format.Files:
        store = _format.RecordingStore(LocalStore(self.root))
        array = zarr.open_array(store, path=self.path, mode="r+", zarr_format=3)
        array = array.with_config({"write_empty_chunks": True})
        array[slice(start, start + len(values)) if values.ndim else ()] = _format.encode(
            self.name, self.kind, values
        )
        return store.files


def _write_block(arrays: Mapping[str, ArrayWriter], block: Block) -> list[_format.Files]:
    return [array.write(block.start, block.variables[name]) for name, array in arrays.items()]


def chunk_rows(units: int, cells: int) -> int:
    """The units in a chunk, when each has this many cells."""
    return max(1, min(byte_setting("chunk-size", "4MiB") // (8 * cells), units))


class StoreWriter:
    """A store in the making, with the coordinates of `skeleton`. Only `commit` makes it appear."""

    def __init__(self, destination: Destination, skeleton: xr.Dataset, rows: int | None = None) -> None:
        self._destination, self._skeleton = destination, skeleton
        self._variables: dict[str, dict[str, Any]] = {}
        self._files: _format.Files = {}
        self.rows = rows or chunk_rows(skeleton.sizes.get("unit", 1), skeleton.sizes.get("time", 1))

    def __enter__(self) -> "StoreWriter":
        self._root = self._destination.stage()
        try:
            version = {_format.VERSION_ATTRIBUTE: _format.FORMAT_VERSION}
            self._group = zarr.create_group(LocalStore(self._root), zarr_format=3, attributes=version)
            for name in sorted(
                map(str, self._skeleton.dims), key=lambda name: (*DIMENSIONS, name).index(name)
            ):
                self._write_coordinate(name)
        except BaseException as error:
            self.__exit__(type(error), error, None)
            raise
        return self

    def __exit__(self, _: type | None, error: BaseException | None, __: TracebackType | None) -> None:
        shutil.rmtree(self._root, ignore_errors=True)
        if isinstance(error, OSError):
            raise PanelError(f"cannot save {self._destination.path}: {error.strerror or error}") from error

    def _write_coordinate(self, name: str) -> None:
        values = self._skeleton[name].to_numpy()
        if values.dtype.kind == "M":
            values = values.astype("datetime64[D]")
        huge = values.dtype == object and isinstance(values[0], int)  # integers beyond 64 bits
        array = self.declare(
            name, (name,), values.dtype, self._skeleton[name].attrs, "digits" if huge else None
        )
        self.record(array.write(0, values))

    def declare(
        self,
        name: str,
        dimensions: tuple[str, ...],
        dtype: np.dtype[Any],
        attributes: Mapping[Any, Any],
        kind: str | None = None,
    ) -> ArrayWriter:
        kind = kind or _format.kind_of(name, dtype)
        path = self._path(name)
        shape = tuple(self._skeleton.sizes[dimension] for dimension in dimensions)
        plain = _plain(attributes, f"variable {name!r}")
        self._group.create_array(
            path,
            shape=shape,
            chunks=(self.rows, *shape[1:]) if len(shape) > 1 else shape,
            dtype=_format.stored_type(kind),
            fill_value=np.nan if dtype.kind == "f" else None,
            compressors=BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"),
            dimension_names=dimensions,
            attributes=plain | _format.date_attributes(kind),
        )
        self._variables[name] = {"name": name, "path": path, "kind": kind, "attributes": plain}
        return ArrayWriter(self._root, path, name, kind)

    def _path(self, name: str) -> str:
        """The name itself where every file system takes it, also one that ignores letter case."""
        path = re.sub(r'[\x00-\x1f\\/:*?"<>|%]|^[._ ]|[. ]$', lambda found: f"%{ord(found[0]):02X}", name)[
            :80
        ]
        taken = {
            "",
            _format.METADATA,
            *(variable["path"].casefold() for variable in self._variables.values()),
        }
        while path.casefold() in taken:
            path += "~"
        return path

    def record(self, files: _format.Files) -> None:
        self._files.update(files)

    def commit(self, attributes: Mapping[Any, Any]) -> None:
        plain = _plain(
            {key: value for key, value in attributes.items() if key != _format.VERSION_ATTRIBUTE}, "the panel"
        )
        self._group.update_attributes(plain)
        for key in (_format.METADATA, *(f"{v['path']}/{_format.METADATA}" for v in self._variables.values())):
            self._files[key] = _format.fingerprint((self._root / key).read_bytes())
        sizes = _format.file_sizes(self._root)
        if any(sizes.get(key) != size for key, (size, _) in self._files.items()):
            raise PanelError(
                f"cannot save {self._destination.path}: the cluster's workers do not share this disk"
            )
        manifest = {
            "format": _format.FORMAT_VERSION,
            "written_by": __version__,
            "attributes": plain,
            "variables": list(self._variables.values()),
            "files": self._files,
        }
        _format.write_manifest(self._root, manifest)
        self._destination.commit(self._root)


def _plain(attributes: Mapping[Any, Any], owner: str) -> dict[str, Any]:
    """Attributes as JSON holds them."""

    def convert(value: object) -> object:
        if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufU":
            return value.tolist()
        raise TypeError

    for key, value in attributes.items():
        try:
            json.dumps({key: value}, default=convert)
        except (TypeError, ValueError):
            raise PanelError(
                f"attribute {key!r} of {owner} cannot be stored; make it text, a number or a list"
            ) from None
    return json.loads(json.dumps(dict(attributes), default=convert))
