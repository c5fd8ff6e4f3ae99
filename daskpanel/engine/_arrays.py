"""Dask arrays and frames, for the layers that may not import Dask."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from dask.base import is_dask_collection
from numpy.typing import NDArray

from daskpanel.engine._blocks import Block, Blocks


def is_lazy(value: object) -> bool:
    return is_dask_collection(value)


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
