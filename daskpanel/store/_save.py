"""Writing a panel to a Zarr store."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from types import TracebackType
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError
from daskpanel._public import public
from daskpanel._version import __version__
from daskpanel.engine._blocks import Block, Blocks, reduce_blocks
from daskpanel.engine._grids import contents
from daskpanel.engine._packed import Packed
from daskpanel.engine._resources import chunk_bytes
from daskpanel.engine._sizing import rows_before
from daskpanel.engine._storage import Location, PathLike, StorageOptions
from daskpanel.panel._attributes import Flag
from daskpanel.panel._checks import DIMENSIONS, checked, require_dataset
from daskpanel.store import _format
from daskpanel.store._ragged import RaggedCodec, is_ragged
from daskpanel.store._staging import Destination

# Other Zarr readers fill a chunk's whole rectangle, so that is at most this many times the size aimed at.
_SPARSEST = 32
# The last part finds the first letter of Windows' device names.
_UNPORTABLE = re.compile(
    r'[\x00-\x1f\\/:*?"<>|%]|^[._ ]|[. ]$|^(?=(?:con|prn|aux|nul|conin\$|conout\$|(?:com|lpt)[0-9¹²³]) *(?:\.|$)).',
    re.IGNORECASE,
)


@public
def save(
    panel: xr.Dataset, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
) -> None:
    """Write a panel to a Zarr store, chunked along `unit`.

    The save is all or nothing: until it is complete, `path` holds what it held before. Of two writers at
    once, the slower is refused.

    Args:
        panel: A panel in memory or a lazy one, which may be read from `path` itself.
        path: A folder, or any fsspec URL.
        overwrite: Replace a store at `path`. Anything that is not a Zarr store is never replaced, and
            other files in the store's folder are kept.
        storage_options: For fsspec. They travel to the workers, but are never written anywhere.

    Example:
        >>> dp.save(dp.simulate.clustered_panel(), "funds.zarr")
        >>> dict(dp.load("funds.zarr").sizes)
    """
    write_panel(checked(require_dataset(panel, needs=())), Destination.at(path, overwrite, storage_options))


def write_panel(
    data: xr.Dataset, destination: Destination, attachments: Mapping[str, bytes] | None = None
) -> None:
    """Also for results, which have other dimensions. Large variables with `unit` first are written by tasks.

    `attachments` are files to keep beside the manifest.
    """
    sources = {name: contents(variable) for name, variable in data.data_vars.items()}
    sizes = [
        chunk_units(rows_before(each, each.shape[0]), each.shape[1], math.prod(each.shape[2:]))
        for each in sources.values()
        if len(each.shape) > 1
    ]
    with StoreWriter(destination, data, min(sizes, default=1)) as writer:
        wide = {}
        for name, variable in data.data_vars.items():
            if not isinstance(name, str):
                raise PanelError(f"variable {name!r} needs a name that is text; rename it")
            array = writer.declare(name, tuple(map(str, variable.dims)), sources[name].dtype, variable.attrs)
            if variable.ndim > 1 and variable.dims[0] == "unit":
                wide[name] = array
            else:
                writer.record(array.write(0, variable.to_numpy()))
        if wide:
            blocks = Blocks({name: sources[name] for name in wide}, np.arange(data.sizes["unit"]))
            blocks = blocks.cut_at(np.array(blocks.edges[:-1]) // writer.units * writer.units)
            for written in reduce_blocks("save", blocks, partial(_write_block, wide)):
                writer.record(written)
        writer.attach(attachments or {})
        writer.commit(data.attrs)


@dataclass(frozen=True)
class Written:
    """Files, and for those that are ragged chunks their numbers of rows and of stretches."""

    files: _format.Files
    extents: dict[str, tuple[int, int]] = field(default_factory=dict)


@dataclass(frozen=True)
class ArrayWriter:
    """Writes whole chunks of one variable, from any process that reaches the storage."""

    root: Location
    path: str
    name: str
    kind: str
    metadata: bytes
    codec: RaggedCodec | None

    def write(self, start: int, values: NDArray[Any] | Packed) -> Written:
        if self.codec is None:
            return self._through_zarr(start, values.dense() if isinstance(values, Packed) else values)
        packed = values if isinstance(values, Packed) else Packed.of(values)
        if (packed.blank or 0) != self.codec.blank:
            packed = packed.on(packed.support)
        (size, *rest), written = self.codec.shape, Written({})
        for first in range(0, packed.shape[0], size):
            key = f"{self.path}/{_format.chunk_key((start + first) // size, 1 + len(rest))}"
            chunk = packed.between(first, min(first + size, packed.shape[0]))
            written.files.update(_put(self.root, {key: self.codec.encode(chunk)}).files)
            written.extents[key] = len(chunk.cells), len(chunk.cells.starts)
        return written

    def _through_zarr(self, start: int, values: NDArray[Any]) -> Written:
        array, files = _format.array_in_memory({_format.METADATA: self.metadata})
        del files[_format.METADATA]
        array[slice(start, start + len(values)) if values.ndim else ()] = _format.encode(
            self.name, self.kind, values
        )
        return _put(self.root, {f"{self.path}/{key}": buffer.to_bytes() for key, buffer in files.items()})


def _put(root: Location, files: Mapping[str, bytes]) -> Written:
    for key, content in files.items():
        (root / key).write(content)
    return Written({key: _format.fingerprint(content) for key, content in files.items()})


def _write_block(arrays: Mapping[str, ArrayWriter], block: Block) -> list[Written]:
    return [array.write(block.start, block.variables[name]) for name, array in arrays.items()]


def chunk_units(before: NDArray[Any], periods: int, width: int = 1) -> int:
    """The units in a chunk, given the rows `before` each unit and in all, and the values in a row."""
    units, rows = len(before) - 1, max(chunk_bytes() // (8 * width), 1)
    size = min(rows * units // max(before[-1], 1), _SPARSEST * rows // periods, units)
    while size > 1 and np.diff(before[np.append(np.arange(0, units, int(size)), units)]).max() > 4 * rows:
        size //= 2
    return max(int(size), 1)


class StoreWriter:
    """A store in the making, with the coordinates of `skeleton`. Only `commit` makes it appear.

    A chunk has `units` positions of its variable's first dimension.
    """

    def __init__(self, destination: Destination, skeleton: xr.Dataset, units: int) -> None:
        self._destination, self._skeleton = destination, skeleton
        self._variables: dict[str, dict[str, Any]] = {}
        self._files: _format.Files = {}
        self._committed = False
        self._ragged: dict[str, list[str]] = {}
        self._extents: dict[str, tuple[int, int]] = {}
        self.units = units

    def __enter__(self) -> "StoreWriter":
        self._root = self._destination.stage()
        try:
            self._write_group({})
            for name in sorted(
                map(str, self._skeleton.dims), key=lambda name: (*DIMENSIONS, name).index(name)
            ):
                self._write_coordinate(name)
        except BaseException as error:
            self.__exit__(type(error), error, None)
            raise
        return self

    def __exit__(self, _: type | None, error: BaseException | None, __: TracebackType | None) -> None:
        if not self._committed:
            self._destination.abandon(self._root)
        if isinstance(error, OSError):
            raise PanelError(
                f"cannot save {self._destination.location}: {error.strerror or error}"
            ) from error

    def _write_group(self, attributes: dict[str, Any]) -> None:
        content = _format.group_file(attributes | {_format.VERSION_ATTRIBUTE: _format.FORMAT_VERSION})
        self.record(_put(self._root, {_format.METADATA: content}))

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
        blank: int = 0,
    ) -> ArrayWriter:
        import zarr
        from zarr.codecs import BloscCodec
        from zarr.storage import MemoryStore

        kind = kind or _format.kind_of(name, dtype)
        path = self._path(name)
        shape = tuple(self._skeleton.sizes[dimension] for dimension in dimensions)
        plain = plain_attributes(attributes, f"variable {name!r}")
        chunk = (min(self.units, shape[0]), *shape[1:]) if len(shape) > 1 else shape
        codec = RaggedCodec(name, kind, chunk, blank) if is_ragged(kind, len(shape)) else None
        files: dict[str, Any] = {}
        zarr.create_array(
            MemoryStore(files),
            zarr_format=3,
            shape=shape,
            chunks=chunk,
            dtype=_format.stored_type(kind),
            fill_value=np.nan if dtype.kind == "f" else None,
            compressors=codec.compressors if codec else BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"),
            dimension_names=dimensions,
            attributes=plain | _format.date_attributes(kind) | (codec.attributes if codec else {}),
        )
        self._variables[name] = {"name": name, "path": path, "kind": kind, "attributes": plain}
        if codec:
            keys = [f"{path}/{_format.chunk_key(i, len(shape))}" for i in range(-(-shape[0] // chunk[0]))]
            self._ragged[name], self._variables[name]["blank"] = keys, blank
        metadata = files[_format.METADATA].to_bytes()
        self.record(_put(self._root, {f"{path}/{_format.METADATA}": metadata}))
        return ArrayWriter(self._root, path, name, kind, metadata, codec)

    def _path(self, name: str) -> str:
        """The name itself where every file system takes it, also one that ignores letter case."""
        path = _UNPORTABLE.sub(lambda found: f"%{ord(found[0]):02X}", name)[:80].rstrip(". ")
        taken = {
            "",
            _format.METADATA,
            *(variable["path"].casefold() for variable in self._variables.values()),
        }
        while path.casefold() in taken:
            path += "~"
        return path

    def attach(self, files: Mapping[str, bytes]) -> None:
        self.record(_put(self._root, {f"{_format.MANIFEST_GROUP}/{name}": files[name] for name in files}))

    def record(self, written: Written) -> None:
        self._files.update(written.files)
        self._extents.update(written.extents)

    def commit(self, attributes: Mapping[Any, Any]) -> None:
        plain = plain_attributes(
            {key: value for key, value in attributes.items() if key != _format.VERSION_ATTRIBUTE}, "the panel"
        )
        self._write_group(plain)
        sizes = self._root.sizes()
        if any(sizes.get(key) != size for key, (size, _) in self._files.items()):
            raise PanelError(
                f"cannot save {self._destination.location}: the cluster's workers do not share this disk; "
                "use a URL that all reach"
            )
        for name, keys in self._ragged.items():
            rows, stretches = zip(*(self._extents[key] for key in keys), strict=True)
            self._variables[name] |= {"rows": rows, "stretches": sum(stretches)}
        manifest = {
            "format": _format.FORMAT_VERSION,
            "written_by": __version__,
            "attributes": plain,
            "variables": list(self._variables.values()),
            "files": self._files,
        }
        (self._root / _format.MANIFEST).write(_format.manifest_file(manifest))
        self._destination.commit(self._root)
        self._committed = True


def plain_attributes(attributes: Mapping[Any, Any], owner: str) -> dict[str, Any]:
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
    plain = {key: bool(value) if isinstance(value, Flag) else value for key, value in attributes.items()}
    return json.loads(json.dumps(plain, default=convert))
