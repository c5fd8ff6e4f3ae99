"""Dask arrays and frames, for the layers that may not import Dask."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from dask.base import is_dask_collection
from numpy.typing import NDArray

from daskpanel.engine._blocks import Block, Blocks, reduce_blocks
from daskpanel.engine._chunks import Derived, Held
from daskpanel.engine._grids import contents, lazy_grid
from daskpanel.engine._packed import Packed
from daskpanel.engine._run import task
from daskpanel.engine._threads import ahead


def is_lazy(value: object) -> bool:
    return is_dask_collection(value)


def lazy_blocks(
    name: str, blocks: Blocks, step: Callable[[Block], Packed], periods: int, dtype: Any = float
) -> Any:
    """The Dask array over units and periods that holds `step(block)`, block after block."""
    extent = np.array(blocks.edges), blocks.rows, blocks.stretches
    return lazy_grid(
        name, Derived((blocks.edges[-1], periods), np.dtype(dtype), *extent, blocks.tasks(name, step))
    )


def lazy_frame(name: str, blocks: Blocks, step: Callable[[Block], Any], empty: Any) -> Any:
    """The Dask frame with the partitions `step(block)`, whose columns are those of `empty`."""
    import dask.dataframe

    return dask.dataframe.from_delayed(blocks.tasks(name, step), meta=empty)


def lazy_value(
    name: str, read: Callable[[], NDArray[Any]], shape: tuple[int, ...], dtype: np.dtype[Any]
) -> Any:
    """A Dask array of one chunk."""
    import dask.array

    return dask.array.from_delayed(task(name, read), shape, dtype, np.empty((0,) * len(shape), dtype))


def each_chunk(name: str, data: xr.Dataset, step: Callable[[Mapping[str, Packed]], Any]) -> list[Any]:
    """`step` of the variables' packed values, for successive runs of units. What is held here stays here."""
    found = {str(key): contents(each) for key, each in data.data_vars.items()}
    if all(isinstance(each, Held) for each in found.values()):
        edges = pairwise(next(iter(found.values())).edges.tolist())
        return list(ahead(lambda units: step({key: each.part(*units) for key, each in found.items()}), edges))
    return reduce_blocks(name, Blocks(found, np.arange(data.sizes["unit"])), partial(_listed, step))


def _listed(step: Callable[[Mapping[str, Packed]], Any], block: Block) -> list[Any]:
    return [step(block.variables)]


def partitions(frame: Any) -> Iterator[Any]:
    """The pandas partitions of a Dask frame, computed one at a time."""
    for part in frame.to_delayed():
        yield part.compute()
