"""Packed variables as the rectangles that xarray expects, filled in only when a user's code looks at them.

`lazy_grid` is a Dask array, and `deferred_grid` turns into a NumPy array. While either is untouched,
`contents` finds the chunks behind it, and our own work never sees the rectangle.
"""

import math
import threading
import uuid
import weakref
from collections.abc import Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import xarray as xr
from dask.base import is_dask_collection
from dask.delayed import Delayed
from numpy.typing import NDArray
from xarray.core import indexing
from xarray.core.formatting import format_array_flat

from daskpanel.engine._chunks import Chunks, Held
from daskpanel.engine._packed import Packed
from daskpanel.engine._resources import chunk_bytes

_LARGEST_RECTANGLE = 64 << 20


class _Origin:
    """A Dask array's graph keeps this alive, and so its entry in `_ORIGINS`. It reaches a worker empty."""

    def __init__(self, chunks: Chunks | None = None) -> None:
        self.chunks = chunks

    def __reduce__(self) -> Any:
        return _Origin, ()


# By the array's name, which any operation on it changes.
_ORIGINS: weakref.WeakValueDictionary[str, _Origin] = weakref.WeakValueDictionary()


def _filled(_: _Origin, part: Any) -> NDArray[Any]:
    packed = part if isinstance(part, Packed) else part()
    grid = packed.dense()
    return grid.copy() if np.may_share_memory(grid, packed.values) else grid


def _filling_edges(chunks: Chunks) -> list[int]:
    """The chunks' edges, and more where a sparse chunk would be a large rectangle."""
    most = max(1, _LARGEST_RECTANGLE // (8 * math.prod(chunks.shape[1:])))
    starts = (start for low, high in pairwise(chunks.edges.tolist()) for start in range(low, high, most))
    return [*starts, chunks.shape[0]]


def lazy_grid(name: str, chunks: Chunks, edges: Sequence[int] = ()) -> Any:
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    label, origin, edges = f"{name}-{uuid.uuid4().hex}", _Origin(chunks), edges or _filling_edges(chunks)
    parts, rest = [chunks.part(*units) for units in pairwise(edges)], (0,) * (len(chunks.shape) - 1)
    layer: dict[Any, Any] = {
        (label, i, *rest): (partial(_filled, origin), part.key)
        if isinstance(part, Delayed)
        else (partial(_filled, origin, part),)
        for i, part in enumerate(parts)
    }
    inputs: list[Any] = [part for part in parts if isinstance(part, Delayed)]
    graph = HighLevelGraph.from_collections(label, layer, inputs)
    sizes = (tuple(np.diff(edges).tolist()), *((size,) for size in chunks.shape[1:]))
    _ORIGINS[label] = origin
    return dask.array.Array(graph, label, sizes, meta=np.empty((0,) * len(chunks.shape), chunks.dtype))


class _Deferred(indexing.ExplicitlyIndexedNDArrayMixin):
    """Any use fills the rectangle for good, so that views of it and assignments to it work as in NumPy."""

    def __init__(self, chunks: Held) -> None:
        self.held: Held | None = chunks
        self._shape, self._dtype, self._lock = chunks.shape, chunks.dtype, threading.Lock()

    def __reduce__(self) -> Any:
        return (_Deferred, (self.held,)) if self.held else (np.array, (self._grid,))

    def __copy__(self) -> "_Deferred":
        return self

    def __deepcopy__(self, _: object) -> Any:
        return _Deferred(self.held) if self.held else self._grid.copy()

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._dtype

    def get_duck_array(self) -> NDArray[Any]:
        with self._lock:
            if self.held:
                grid = np.empty(self._shape, self._dtype)
                for start, stop in pairwise(_filling_edges(self.held)):
                    grid[start:stop] = self.held.part(start, stop).dense()
                self._grid, self.held = grid, None
        return self._grid

    async def async_get_duck_array(self) -> NDArray[Any]:
        return self.get_duck_array()

    @property
    def array(self) -> Any:
        return indexing.NumpyIndexingAdapter(self.get_duck_array())

    def __getitem__(self, key: Any) -> Any:
        return self.array[key]

    def _oindex_get(self, key: Any) -> Any:
        return self.array.oindex[key]

    def _vindex_get(self, key: Any) -> Any:
        return self.array.vindex[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self.array[key] = value

    def _oindex_set(self, key: Any, value: Any) -> None:
        self.array.oindex[key] = value

    def _vindex_set(self, key: Any, value: Any) -> None:
        self.array.vindex[key] = value

    def transpose(self, order: Sequence[int]) -> Any:
        return self.get_duck_array().transpose(order)

    def _repr_inline_(self, width: int) -> str:
        """What a Dataset shows, from the first cells and the last."""
        if not self.held:
            return format_array_flat(self._grid, width)
        ends = [self.held.part(unit, unit + 1).dense().ravel() for unit in (0, self._shape[0] - 1)]
        return format_array_flat(np.concatenate(ends), min(width, 2 * len(ends[0])))


def deferred_grid(chunks: Held) -> Any:
    """Data for an `xarray.Variable`."""
    return _Deferred(chunks)


def as_grid(name: str, chunks: Held, most_bytes: int) -> Any:
    """Data for an `xarray.Variable`: a Dask array beyond `most_bytes`, and a plain one if it is small."""
    size = 8 * math.prod(chunks.shape)
    if size > most_bytes:
        return lazy_grid(name, chunks)
    return _Deferred(chunks).get_duck_array() if size <= chunk_bytes() else _Deferred(chunks)


def contents(variable: xr.Variable | xr.DataArray) -> Any:
    """The `Chunks` behind a variable if it has any, and otherwise its Dask or NumPy array."""
    variable = variable.variable if isinstance(variable, xr.DataArray) else variable
    data = variable._data
    if isinstance(data, _Deferred):
        return data.held or data.get_duck_array()
    if is_dask_collection(data):
        origin = _ORIGINS.get(data.name)  # type: ignore[union-attr]
        return data if origin is None else origin.chunks
    return variable.data if isinstance(variable.dtype, np.dtype) else variable.to_numpy()


def chunked_alike(data: xr.Dataset) -> xr.Dataset:
    """With one cut of the units in all lazy rectangles, which `Dataset.chunks` and `map_blocks` demand."""
    lazy = {name: each.variable for name, each in data.data_vars.items() if each.ndim == 2 and each.chunks}
    packed = {name: each for name, each in lazy.items() if isinstance(contents(each), Chunks)}
    if not packed:
        return data
    model: Any = next(iter([lazy[name] for name in lazy if name not in packed] or packed.values()))
    edges = [0, *accumulate(model.chunks[0])]
    return data.assign(
        {
            name: each.copy(deep=False, data=lazy_grid("rechunk", contents(each), edges))
            for name, each in packed.items()
            if each.chunksizes["unit"] != model.chunks[0]
        }
    )


def some_units(variable: xr.Variable | xr.DataArray, start: int, stop: int) -> Packed:
    """These units of a variable over units and periods, computed now."""
    found, stop = contents(variable), min(stop, variable.shape[0])
    if not isinstance(found, Chunks):
        return Packed.of(np.asarray(found[start:stop]))
    part = found.part(start, stop)
    return part if isinstance(part, Packed) else part.compute() if isinstance(part, Delayed) else part()


def first_values(variable: xr.Variable | xr.DataArray, count: int) -> NDArray[Any]:
    """The values of the first units, or the first entries of a variable that has no more than one dimension."""
    if variable.ndim < 2:
        return np.asarray(np.atleast_1d(contents(variable))[:count])
    packed = some_units(variable, 0, count)
    return packed.decoded(packed.values)
