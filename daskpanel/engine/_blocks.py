"""Blocks of units with their whole histories, and the block, merge and finish pattern on them."""

import copy
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from dask.base import is_dask_collection
from dask.delayed import Delayed
from numpy.typing import NDArray

from daskpanel.engine._chunks import Chunks, Held, Reading, Stored
from daskpanel.engine._grids import contents
from daskpanel.engine._packed import Packed
from daskpanel.engine._resources import active_client
from daskpanel.engine._run import merge_tree, run, task
from daskpanel.engine._shared import Shared, references
from daskpanel.engine._sizing import Sizing, block_edges, rows_before
from daskpanel.engine._tokens import array_bytes, token


@dataclass(frozen=True)
class Block:
    """Consecutive units from position `start` on, with each one's key to the random streams.

    A variable with two or more dimensions is `Packed`, and any other is a NumPy array.
    """

    start: int
    keys: NDArray[np.int64]
    variables: Mapping[str, Any]


@dataclass(frozen=True)
class Unread:
    """A block as its task gets it, before any variable has been read or packed."""

    start: int
    keys: NDArray[np.int64]
    parts: Mapping[str, Any]

    def read(self) -> Block:
        return Block(self.start, self.keys, {name: _read(part) for name, part in self.parts.items()})

    def on_demand(self) -> Block:
        """It reads only the variables that are asked for."""
        return Block(self.start, self.keys, _OnDemand(self.parts))


class _OnDemand(Mapping[str, Any]):
    def __init__(self, parts: Mapping[str, Any]) -> None:
        self._parts, self._found = parts, dict[str, Any]()

    def __getitem__(self, name: str) -> Any:
        if name not in self._found:
            self._found[name] = _read(self._parts[name])
        return self._found[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)


class Blocks:
    """Variables cut along their first axis, which runs over units, into blocks with about as many rows each.

    `variables` are xarray's, NumPy or Dask arrays, or `Chunks`; `shared` are small ones that every block gets
    whole. A task reads its own part of a store. The parts of what is in memory are sent to a cluster's workers
    once, beside the graph. With `periods`, each unit counts as that many rows whatever its variables hold.
    """

    def __init__(
        self,
        variables: Mapping[str, Any],
        keys: NDArray[np.int64],
        shared: Mapping[str, Any] | None = None,
        periods: int = 0,
    ) -> None:
        self._variables = {name: _contents(each) for name, each in variables.items()}
        self._shared = {name: _contents(each).reshape(-1) for name, each in (shared or {}).items()}
        self._keys = keys
        self._measured = [
            *self._variables.values(),
            *[np.broadcast_to(0, (len(keys), periods))] * bool(periods),
        ]
        self.edges = block_edges(self._measured, len(keys), Sizing())

    def __len__(self) -> int:
        return len(self.edges) - 1

    def cut_at(self, edges: Any) -> "Blocks":
        """The same variables, in blocks that start at these units."""
        other, units = copy.copy(self), len(self._keys)
        vars(other).pop("_parts", None)
        other.edges = [*sorted({0, *(int(edge) for edge in edges if edge < units)}), units]
        return other

    def sized(self, sizing: Sizing) -> "Blocks":
        return self.cut_at(block_edges(self._measured, len(self._keys), sizing))

    @property
    def stretches(self) -> int:
        """About how many stretches of rows there are."""
        return max(getattr(each, "stretches", len(self._keys)) for each in self._measured)

    @property
    def largest(self) -> int:
        """The most units in a block."""
        return int(np.diff(self.edges).max())

    @property
    def rows(self) -> NDArray[np.int64]:
        """About how many rows each block has."""
        before = [rows_before(each, len(self._keys))[self.edges] for each in self._measured]
        return np.diff(before or [self.edges]).max(axis=0).astype(np.int64)

    @property
    def repeatable(self) -> bool:
        """Whether an `Unread` block takes no memory of its own: its rows are in a store, or in this process anyway."""
        kinds = (Stored,) if active_client() else (Stored, Held, np.ndarray)
        return all(isinstance(each, kinds) for each in self._variables.values() if len(each.shape) > 1)

    @cached_property
    def _parts(self) -> dict[str, list[Any]]:
        parts = {name: _cut(each, self.edges) for name, each in self._variables.items()}
        return parts | {name: _cut(each, [0, len(each)]) * len(self) for name, each in self._shared.items()}

    @cached_property
    def digest(self) -> str:
        """Of the values, however they are cut."""
        found = reduce_blocks("checksum", self, _digests)
        own = {name: parts[:1] if name in self._shared else parts for name, parts in found.items()}
        return token([(name, np.concatenate(own[name])) for name in sorted(own)])

    def _recipe(self) -> tuple[Any, ...]:
        return self.digest, self.edges, self._keys

    def tasks(self, name: str, step: Callable[..., Any], *first: Any) -> list[Delayed]:
        """For `step(*first, block)`, where `first` may be tasks."""
        return self.unread_tasks(name, partial(_on_read, step), *first)

    def unread_tasks(self, name: str, step: Callable[..., Any], *first: Any) -> list[Delayed]:
        stored = {key: parts for key, parts in self._parts.items() if isinstance(parts[0], Reading)}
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
                *first,
            )
            for i, start in enumerate(self.edges[:-1])
        ]

    def keys(self, block: int) -> NDArray[np.int64]:
        return self._keys[self.edges[block] : self.edges[block + 1]]


def _contents(variable: Any) -> Any:
    return contents(variable) if isinstance(variable, xr.Variable | xr.DataArray) else variable


def _apply(
    step: Callable[..., Any],
    start: int,
    keys: NDArray[np.int64],
    stored: Mapping[str, Reading | None],
    *parts: Any,
) -> Any:
    given = iter(parts)
    block = Unread(start, keys, {name: read or next(given) for name, read in stored.items()})
    return step(*given, block)


def _on_read(step: Callable[..., Any], *inputs: Any) -> Any:
    return step(*inputs[:-1], inputs[-1].read())


def _read(part: Any) -> Any:
    if isinstance(part, Reading):
        return part()
    return Packed.of(part) if isinstance(part, np.ndarray) and part.ndim > 1 else part


def _cut(variable: Any, edges: list[int]) -> list[Any]:
    if isinstance(variable, Chunks):
        parts = [variable.part(*units) for units in pairwise(edges)]
        return [Shared(part) if isinstance(part, Packed) else part for part in parts]
    if is_dask_collection(variable):
        chunks = (tuple(np.diff(edges).tolist()), *variable.shape[1:])
        return list(variable.rechunk(chunks).to_delayed().ravel())
    return [Shared(variable[start:stop]) for start, stop in pairwise(edges)]


def _inputs(parts: list[Any]) -> list[Any]:
    if not isinstance(parts[0], Shared):
        return parts
    return (
        references(parts[:1], broadcast=True) * len(parts)
        if parts[0] is parts[-1]
        else references(parts, broadcast=False)
    )


def _digests(block: Block) -> dict[str, list[NDArray[np.int64]]]:
    """A checksum of each unit's history."""
    return {
        name: [
            values.digests()
            if isinstance(values, Packed)
            else np.array([zlib.crc32(array_bytes(each)) for each in values[:, None]], np.int64)
        ]
        for name, values in block.variables.items()
    }


def reduce_blocks(name: str, blocks: Blocks, step: Callable[..., Any], *shared: Shared[Any]) -> Any:
    """Merge `step(*shared values, block)` over all blocks. A step returns anything that `_run.merge` can add."""

    def graph() -> Any:
        steps = blocks.tasks(name, step, *(each.reference() for each in shared))
        return [merge_tree(name, steps)], steps

    return run(name, graph)[0]
