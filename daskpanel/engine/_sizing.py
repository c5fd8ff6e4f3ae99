"""Where to cut the units into blocks, and how many pieces to make of a table."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from dask.base import is_dask_collection

from daskpanel.engine._chunks import Chunks, Held
from daskpanel.engine._resources import active_client, block_bytes, parallelism

_STRETCH_BYTES = 32
_LEAST_ROWS = 100_000  # that are worth a thread of their own
_SMALL_ROWS, _SMALL_PIECES = 150_000, 16


@dataclass(frozen=True)
class Sizing:
    """For work that outweighs its data: the memory that it takes for each row, and for each unit.

    `least` rows are worth a task of their own. By default that is where a task costs as much as a kernel on it.
    A stored chunk is read once for each block that it is cut into, so light work may `spare` it: it then stays whole
    up to that many times a block's size.
    """

    row_bytes: float = 0
    unit_bytes: float = 0
    least: int = 30_000
    per_thread: int = 1
    spare: int = 1


def rows_before(variable: Any, units: int) -> Any:
    """About how many rows come before each unit. Every cell of a rectangle counts, since it must be read."""
    if isinstance(variable, Chunks):
        return variable.rows_before()
    return np.arange(units + 1) * math.prod(variable.shape[1:2])


def _row_bytes(variable: Any) -> float:
    """With a share of what describes its stretch, which outweighs a lone row."""
    stretches = variable.stretches / max(variable.rows.sum(), 1) if isinstance(variable, Chunks) else 0
    return 8 * math.prod(variable.shape[2:]) + _STRETCH_BYTES * stretches


def block_edges(variables: list[Any], units: int, sizing: Sizing) -> list[int]:
    """Cut into blocks of about `block_bytes`, and into more if that leaves threads idle."""
    before = [rows_before(each, units) for each in variables] or [np.arange(units + 1)]
    sizes = [_row_bytes(each) * rows for each, rows in zip(variables, before, strict=False)]
    rows, threads = np.max(before, axis=0), parallelism()
    costs = np.maximum(sum(sizes), sizing.row_bytes * rows + (8 + sizing.unit_bytes) * np.arange(units + 1))
    count = max(-(-costs[-1] // block_bytes()), min(sizing.per_thread * threads, rows[-1] // sizing.least), 1)
    if count > threads:
        count = -(-count // threads) * threads
    share = costs[-1] / count
    even = np.searchsorted(costs, share * np.arange(1, count))
    lazy = [
        (size[-1], each.edges if isinstance(each, Chunks) else np.cumsum([0, *each.chunks[0]]))
        for each, size in zip(variables, sizes, strict=True)
        if is_dask_collection(each) or (isinstance(each, Chunks) and not isinstance(each, Held))
    ]
    if lazy and count > 1:
        even = _along_chunks(max(lazy, key=lambda pair: pair[0])[1].tolist(), costs, share, sizing.spare)
    return np.unique([0, *even, units]).tolist()


def _along_chunks(chunks: list[int], costs: Any, share: float, spare: int) -> list[int]:
    """Follow the chunks, so that none is read twice: join small ones, and cut only large ones."""
    edges = [0]
    for start, end in pairwise(chunks):
        if costs[end] - costs[edges[-1]] > share and start > edges[-1]:
            edges.append(start)
        if (parts := round((costs[end] - costs[start]) / share / spare)) > 1:
            edges += np.searchsorted(costs, np.linspace(costs[start], costs[end], parts + 1)[1:]).tolist()
    return edges


def piece_rows(columns: int) -> int:
    """The rows aimed at for a piece with this many columns of numbers."""
    return max(block_bytes() // (4 * (columns + 4)), 1)


def piece_count(rows: int, columns: int, copied: bool = False) -> int:
    """If a step will copy the pieces, and a piece costs no task, there are more, so that a copy needs less room."""
    threads, count = parallelism(), -(-rows // piece_rows(columns))
    if copied and active_client() is None:
        count = max(count, min(rows // _SMALL_ROWS, _SMALL_PIECES))
    return (
        -(-count // threads) * threads
        if count > threads
        else max(count, min(threads, rows // _LEAST_ROWS), 1)
    )
