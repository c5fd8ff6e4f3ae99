"""Moving packed variables to another grid, and laying two over each other, without filling either."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskpanel.engine._arrays import lazy_blocks
from daskpanel.engine._blocks import Block, Blocks
from daskpanel.engine._cells import Cells, Ints
from daskpanel.engine._chunks import Chunks, Derived, Held, Stored
from daskpanel.engine._grids import contents, deferred_grid, lazy_grid
from daskpanel.engine._packed import Packed
from daskpanel.engine._run import task


def regridded(variable: xr.Variable, axis: int, sources: Ints) -> xr.Variable | None:
    """The variable with position `sources[i]` of an axis at i, and missing values where that is -1.

    None unless it is packed, can hold missing values, and keeps its order.
    """
    chunks, found = contents(variable), np.flatnonzero(sources >= 0)
    if not isinstance(chunks, Chunks) or chunks.dtype.kind in "biu" or (np.diff(sources[found]) <= 0).any():
        return None
    places = np.full(chunks.shape[axis], -1)
    places[sources[found]] = found
    shape, edges = (*chunks.shape[:axis], len(sources), *chunks.shape[axis + 1 :]), chunks.edges
    if axis == 0:
        edges = np.append(found, len(sources))[np.searchsorted(sources[found], edges)]
        edges[0], edges[-1] = 0, len(sources)
    moves = [
        partial(
            _moved, axis, places[slice(*chunks.edges[i : i + 2])] - edges[i], int(edges[i + 1] - edges[i])
        )
        if axis == 0
        else partial(_moved, axis, places, len(sources))
        for i in range(len(edges) - 1)
    ]
    changes: dict[str, Any] = {"shape": shape, "edges": edges}
    if isinstance(chunks, Held):
        chunks = Held.of(*(move(chunk) for move, chunk in zip(moves, chunks.chunks, strict=True)))
        return xr.Variable(
            variable.dims,
            lazy_grid("regrid", chunks) if variable.chunks else deferred_grid(chunks),
            variable.attrs,
        )
    if isinstance(chunks, Stored):
        changes["reads"] = [partial(_after, *pair) for pair in zip(chunks.reads, moves, strict=True)]
    elif isinstance(chunks, Derived):
        changes["tasks"] = [
            task("regrid", move, part) for move, part in zip(moves, chunks.tasks, strict=True)
        ]
    return xr.Variable(variable.dims, lazy_grid("regrid", replace(chunks, **changes)), variable.attrs)


def _after(read: Callable[[], Packed], move: Callable[[Packed], Packed]) -> Packed:
    return move(read())


def _moved(axis: int, places: Ints, size: int, packed: Packed) -> Packed:
    """A negative place drops a unit or a period."""
    cells = packed.cells
    if axis == 0:
        kept = packed.on(cells.of_units(places >= 0))
        starts = places[kept.cells.owners] * cells.shape[1] + kept.cells.firsts
        return replace(kept, cells=Cells((size, cells.shape[1]), starts, kept.cells.lengths))
    kept = packed.on(cells.where(cells.spread(places >= 0)))
    numbers = kept.cells.unit * size + kept.cells.spread(places)
    return replace(kept, cells=Cells.listed((cells.shape[0], size), numbers))


def overlaid(first: xr.Variable, second: xr.Variable) -> xr.Variable:
    """Lazily, the first variable's values, and the second's where it has none. Both are over one grid."""
    dtype = np.dtype(object) if first.dtype.kind in "OUT" else np.result_type(first.dtype, second.dtype)
    blocks = Blocks({"first": first, "second": second}, np.arange(first.shape[0]))
    return xr.Variable(
        first.dims, lazy_blocks("overlay", blocks, _overlaid, first.shape[1], dtype), first.attrs
    )


def _overlaid(block: Block) -> Packed:
    first, second = block.variables["first"], block.variables["second"]
    cells = first.cells | second.cells
    both, rows = Packed.stacked([first.on(cells), second.on(cells)]), len(cells)
    return replace(
        both, cells=cells, values=np.where(both.known[:rows], both.values[:rows], both.values[rows:])
    )
