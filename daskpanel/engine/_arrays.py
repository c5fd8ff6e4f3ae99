"""Dask arrays and frames, for the layers that may not import Dask."""

import uuid
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from dask.base import is_dask_collection
from numpy.typing import NDArray

from daskpanel.engine._blocks import Block, Blocks


def is_lazy(value: object) -> bool:
    return is_dask_collection(value)


def lazy_rows(
    name: str, read: Callable[[int], NDArray[Any]], shape: tuple[int, ...], rows: int, dtype: np.dtype[Any]
) -> Any:
    """A Dask array in chunks of `rows` along its first axis; `read(i)` gives chunk i."""
    import dask.array

    chunks = dask.array.core.normalize_chunks((rows, *shape[1:]), shape)
    meta = np.empty((0,) * len(shape), dtype)
    label = f"{name}-{uuid.uuid4().hex}"
    return dask.array.map_blocks(_ChunkReader(read), chunks=chunks, dtype=dtype, meta=meta, name=label)


class _ChunkReader:
    def __init__(self, read: Callable[[int], NDArray[Any]]) -> None:
        self._read = read

    def __call__(self, block_id: tuple[int, ...] = ()) -> NDArray[Any]:
        return self._read(block_id[0])


def lazy_blocks(name: str, blocks: Blocks, step: Callable[[Block], NDArray[np.float64]], columns: int) -> Any:
    """The Dask array whose rows are `step(block)`, block after block."""
    import dask.array

    shapes = [(int(rows), columns) for rows in np.diff(blocks.edges)]
    parts = map(partial(dask.array.from_delayed, dtype=np.float64), blocks.tasks(name, step), shapes)
    return dask.array.concatenate(list(parts))


def partitions(frame: Any) -> Iterator[Any]:
    """The pandas partitions of a Dask frame, computed one at a time."""
    for part in frame.to_delayed():
        yield part.compute()
