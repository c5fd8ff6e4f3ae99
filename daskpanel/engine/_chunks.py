"""Dask arrays whose chunks are read from a store. A task can read them itself, which spares a task for each."""

import uuid
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Blocks that share a chunk each read it. Beyond this many reads of a chunk, tasks of their own are cheaper.
_MOST_READS = 3


@dataclass(frozen=True, eq=False)
class _Reader:
    read: Callable[[int], NDArray[Any]]
    rows: int

    def __call__(self, block_id: tuple[int, ...] = ()) -> NDArray[Any]:
        return self.read(block_id[0])


# By the array's name, which any operation on it changes. Its graph keeps the reader alive.
_READERS: weakref.WeakValueDictionary[str, _Reader] = weakref.WeakValueDictionary()


def lazy_rows(
    name: str, read: Callable[[int], NDArray[Any]], shape: tuple[int, ...], rows: int, dtype: np.dtype[Any]
) -> Any:
    """A Dask array in chunks of `rows` along its first axis; `read(i)` gives chunk i."""
    import dask.array

    chunks, reader = dask.array.core.normalize_chunks((rows, *shape[1:]), shape), _Reader(read, rows)
    meta, label = np.empty((0,) * len(shape), dtype), f"{name}-{uuid.uuid4().hex}"
    array = dask.array.map_blocks(reader, chunks=chunks, dtype=dtype, meta=meta, name=label)
    _READERS[array.name] = reader
    return array


@dataclass(frozen=True)
class StoredRows:
    reader: _Reader
    start: int
    stop: int

    @property
    def chunks(self) -> range:
        return range(self.start // self.reader.rows, -(-self.stop // self.reader.rows))

    def read(self) -> NDArray[Any]:
        size = self.reader.rows
        parts = [
            self.reader.read(i)[max(self.start - i * size, 0) : self.stop - i * size] for i in self.chunks
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def stored_rows(array: Any, edges: Sequence[int]) -> list[StoredRows] | None:
    """The array's rows between these edges, if it comes straight from a store."""
    if (reader := _READERS.get(array.name)) is None:
        return None
    parts = [StoredRows(reader, start, stop) for start, stop in pairwise(edges)]
    return parts if sum(len(part.chunks) for part in parts) <= _MOST_READS * array.numblocks[0] else None
