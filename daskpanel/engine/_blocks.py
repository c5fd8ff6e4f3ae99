"""Blocks of units with their whole histories, and the block, merge and finish pattern on them."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np
from dask.base import is_dask_collection
from dask.delayed import Delayed
from numpy.typing import NDArray

from daskpanel.engine._chunks import StoredRows, stored_rows
from daskpanel.engine._resources import active_checkpoint, block_bytes, cut, parallelism
from daskpanel.engine._run import merge, merge_tree, run, task
from daskpanel.engine._shared import Shared, references
from daskpanel.engine._tokens import array_bytes, token

# Below this many cells, a block's task costs more than its kernel.
_SMALLEST_BLOCK_CELLS = 100_000
_REPLICATE_BATCH = 640
_CHECKPOINTED_GROUPS = 8


def rows_for(units: int, unit_bytes: int, least: int, per_thread: int = 1) -> int:
    """The units in a block when each needs `unit_bytes` of working memory, and `least` are worth a task."""
    threads = parallelism()
    count = max(-(-units * unit_bytes // (2 * block_bytes())), min(per_thread * threads, units // least), 1)
    count = -(-count // threads) * threads if count > threads else count
    return -(-units // count)


@dataclass(frozen=True)
class Block:
    """Consecutive units from position `start` on, with each one's key to the random streams."""

    start: int
    keys: NDArray[np.int64]
    variables: Mapping[str, NDArray[Any]]


class Blocks:
    """Variables cut along their first axis, which runs over units.

    `arrays` are NumPy or Dask arrays; `shared` are small ones that every block gets whole. A task
    reads its own part of a Dask array. The parts of a NumPy array are sent to a cluster's workers once,
    beside the graph. With `whole_keys` the keys are sorted groups, and no group is cut.
    """

    def __init__(
        self,
        arrays: Mapping[str, Any],
        keys: NDArray[np.int64],
        shared: Mapping[str, Any] | None = None,
        rows: int | None = None,
        whole_keys: bool = False,
    ) -> None:
        units = len(keys)
        self.edges = [*range(0, units, rows), units] if rows else _edges(list(arrays.values()), units)
        if whole_keys:
            self.edges = [*np.unique(np.searchsorted(keys, keys[self.edges[:-1]])).tolist(), units]
        self._keys, self._shared = keys, tuple(shared or ())
        self._parts: dict[str, list[Any]] = {
            name: (is_dask_collection(array) and stored_rows(array, self.edges)) or _cut(array, self.edges)
            for name, array in arrays.items()
        }
        for name, array in (shared or {}).items():
            self._parts[name] = _cut(array, [0, len(array)]) * len(self)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def largest(self) -> int:
        return int(np.diff(self.edges).max())

    @cached_property
    def digest(self) -> str:
        """Of the values, however they are cut."""
        found = reduce_blocks("checksum", self, _digests)
        own = {name: parts[:1] if name in self._shared else parts for name, parts in found.items()}
        return token([(name, np.concatenate(own[name])) for name in sorted(own)])

    def _recipe(self) -> tuple[Any, ...]:
        return self.digest, self.edges, self._keys

    def tasks(self, name: str, step: Callable[[Block], Any]) -> list[Delayed]:
        stored = {key: parts for key, parts in self._parts.items() if isinstance(parts[0], StoredRows)}
        inputs = {key: _inputs(parts) for key, parts in self._parts.items() if key not in stored}
        return [
            task(
                name,
                partial(
                    _apply,
                    step,
                    start,
                    self.keys(i),
                    {key: stored[key][i] if key in stored else None for key in self._parts},
                ),
                *(parts[i] for parts in inputs.values()),
            )
            for i, start in enumerate(self.edges[:-1])
        ]

    def keys(self, block: int) -> NDArray[np.int64]:
        return self._keys[self.edges[block] : self.edges[block + 1]]


def _apply(
    step: Callable[[Block], Any],
    start: int,
    keys: NDArray[np.int64],
    stored: Mapping[str, StoredRows | None],
    *parts: NDArray[Any],
) -> Any:
    given = iter(parts)
    return step(
        Block(
            start, keys, {name: next(given) if rows is None else rows.read() for name, rows in stored.items()}
        )
    )


def _edges(arrays: list[Any], units: int) -> list[int]:
    """Cut into blocks of about `block_bytes`, and into more if that leaves threads idle."""
    cells = sum(array.size for array in arrays)
    threads = parallelism()
    count = max(-(-8 * cells // block_bytes()), min(threads, cells // _SMALLEST_BLOCK_CELLS), 1)
    if count > threads:
        count = -(-count // threads) * threads
    rows = -(-units // count)
    lazy = [array for array in arrays if is_dask_collection(array)]
    if not lazy:
        return [*range(0, units, rows), units]
    # Follow the stored chunks, so that none is read twice: join small ones, and cut only huge ones.
    edges, end = [0], 0
    for size in max(lazy, key=lambda array: array.size).chunks[0]:
        if end + size - edges[-1] > rows and end > edges[-1]:
            edges.append(end)
        end += size
        if size > 4 * rows:
            edges.extend(range(edges[-1] + rows, end, rows))
    return [*edges, units] if edges[-1] < units else edges


def _cut(array: Any, edges: list[int]) -> list[Any]:
    if is_dask_collection(array):
        chunks = (tuple(np.diff(edges).tolist()), *array.shape[1:])
        return list(array.rechunk(chunks).to_delayed().ravel())
    return [Shared(array[start:stop]) for start, stop in pairwise(edges)]


def _inputs(parts: list[Any]) -> list[Any]:
    if not isinstance(parts[0], Shared):
        return parts
    return (
        references(parts[:1], broadcast=True) * len(parts)
        if parts[0] is parts[-1]
        else references(parts, broadcast=False)
    )


def _digests(block: Block) -> dict[str, list[NDArray[np.uint32]]]:
    """A checksum of each unit's history."""
    return {
        name: [np.array([zlib.crc32(array_bytes(row)) for row in values.reshape(len(values), -1)], np.uint32)]
        for name, values in block.variables.items()
    }


def reduce_blocks(name: str, blocks: Blocks, step: Callable[[Block], Any]) -> Any:
    """Merge `step(block)` over all blocks. A step returns anything that `_run.merge` can add."""

    def graph() -> Any:
        steps = blocks.tasks(name, step)
        return [merge_tree(name, steps)], steps

    return run(name, graph)[0]


def bootstrap_blocks(
    name: str,
    blocks: Blocks,
    step: Callable[[Block], tuple[Any, Any]],
    *,
    weigh: Callable[[Any, NDArray[np.int64], range], NDArray[np.float64]],
    finish: Callable[[Any, NDArray[np.float64]], NDArray[np.float64]],
    reps: int | None,
) -> tuple[Any, NDArray[np.float64] | None]:
    """A reduction and its bootstrap, from one pass over the data.

    `step(block)` gives (totals, unit statistics). `weigh(statistics, keys, replicates)` sums the
    statistics under a batch of replicates' weights. `finish(totals, sums)` turns both, merged over
    blocks, into draws. Returns the totals and the draws, with replicates on the last axis.
    """
    if reps is None:
        return reduce_blocks(name, blocks, partial(_totals_only, step)), None
    threads = parallelism()
    count = -(-reps // _REPLICATE_BATCH)
    if count > 1:
        count = min(-(-count // threads) * threads, reps // 64)
    batches = cut(range(reps), count)
    recipe = (blocks, step, weigh, finish, batches)

    def by_block() -> Any:
        """One task takes a block through all replicates, so that its unit statistics never wait in memory."""
        steps = blocks.tasks(name, partial(_step_and_weigh, step, weigh, batches))
        groups = cut(range(len(steps)), _CHECKPOINTED_GROUPS if active_checkpoint() else 1)
        return [merge_tree(name, steps[group.start : group.stop]) for group in groups], steps

    def by_batch() -> Any:
        steps = blocks.tasks(name, step)
        merged = merge_tree(name, [task(f"{name}-totals", itemgetter(0), part) for part in steps])
        outputs, watched = [merged], list(steps)
        for batch in batches:
            sums = [
                task(f"{name}-replicates", partial(_weigh, weigh, blocks.keys(i), batch), part)
                for i, part in enumerate(steps)
            ]
            watched += sums
            outputs.append(task(f"{name}-finish", finish, merged, merge_tree(name, sums)))
        return outputs, watched

    if len(blocks) > 4 * threads:
        merged = merge(*run(name, by_block, recipe))
        totals, draws = merged["totals"], [finish(merged["totals"], sums) for sums in merged["sums"].values()]
    else:
        totals, *draws = run(name, by_batch, recipe)
    return totals, np.concatenate(draws, axis=-1)


def _totals_only(step: Callable[[Block], tuple[Any, Any]], block: Block) -> Any:
    return step(block)[0]


def _weigh(weigh: Callable[..., Any], keys: NDArray[np.int64], batch: range, stepped: tuple[Any, Any]) -> Any:
    return weigh(stepped[1], keys, batch)


def _step_and_weigh(
    step: Callable[[Block], tuple[Any, Any]], weigh: Callable[..., Any], batches: list[range], block: Block
) -> dict[str, Any]:
    totals, statistics = step(block)
    return {
        "totals": totals,
        "sums": {batch.start: weigh(statistics, block.keys, batch) for batch in batches},
    }
