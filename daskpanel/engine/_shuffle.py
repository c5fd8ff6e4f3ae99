"""Bringing together rows that lie in different blocks, in one reading of them: by group of units, or by period."""

import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np
from dask.delayed import Delayed
from numpy.typing import NDArray

from daskpanel.engine._blocks import Block, Blocks, reduce_blocks
from daskpanel.engine._cells import Cells, Ints, ranges, running
from daskpanel.engine._packed import Packed
from daskpanel.engine._resources import cut
from daskpanel.engine._run import run, task
from daskpanel.engine._scratch import Outcome, Place, kept, put_aside, scratch, taken_back
from daskpanel.engine._storage import Location

Split = Callable[[Block], Mapping[int, Any]]


@contextmanager
def _exchange(
    name: str,
    blocks: Blocks,
    split: Split,
    sources: Sequence[Iterable[int]],
    finishes: Sequence[Callable[..., Any]],
    lazy: bool,
) -> Iterator[Callable[[], list[Delayed]]]:
    """Gives the maker of the tasks `finishes[i](*pieces)`, whose pieces are `split(block)[i]` of `sources[i]`.

    Every piece exists before the first task can start, so those of `lazy` blocks wait in the temporary folder.
    Workers that cannot reach it hold them, and spill them to their own disks.
    """

    def through_memory() -> list[Delayed]:
        splits = blocks.tasks(f"{name}-split", split)
        return [
            task(name, finish, *(task(f"{name}-piece", itemgetter(i), splits[each]) for each in sources[i]))
            for i, finish in enumerate(finishes)
        ]

    folder = scratch() if lazy else None
    if folder is None:
        yield through_memory
        return
    try:
        places = reduce_blocks(f"{name}-split", blocks, partial(_split_aside, folder, split))
        yield lambda: [
            task(name, partial(_from_aside, folder, finish, [places[each][i] for each in sources[i]]))
            for i, finish in enumerate(finishes)
        ]
    finally:
        shutil.rmtree(folder.path, ignore_errors=True)


def _split_aside(folder: Location, split: Split, block: Block) -> list[dict[int, Place]]:
    return [put_aside(folder, split(block))]


def _from_aside(folder: Location, finish: Callable[..., Any], places: Sequence[Place]) -> Any:
    return finish(*(taken_back(folder, place) for place in places))


def by_group(
    name: str, blocks: Blocks, step: Callable[[Block], Outcome], lazy: bool
) -> tuple[dict[str, Any], Any]:
    """What `kept` makes of `step` on blocks that hold whole groups, in order of group and then of unit.

    A unit's key is its group, from 0 on with none skipped, or -1 to leave it out. A block's `start` is its
    first group.
    """
    groups = np.concatenate([blocks.keys(i) for i in range(len(blocks))])
    counts, linked = np.diff(blocks.edges), groups >= 0
    before = np.bincount(groups[linked], ((blocks.rows + 1) / counts).repeat(counts)[linked]).cumsum()
    firsts = np.unique(np.searchsorted(before, before[-1] / len(blocks) * np.arange(len(blocks))))
    homes = np.searchsorted(firsts, groups, "right") - 1
    sources: list[list[int]] = [[] for _ in firsts]
    for source, (start, stop) in enumerate(pairwise(blocks.edges)):
        for home in np.unique(homes[start:stop][linked[start:stop]]):
            sources[home].append(source)
    finishes = [partial(_on_groups, step)] * len(firsts)
    with _exchange(name, blocks, partial(_split_groups, firsts), sources, finishes, lazy) as tasks:
        return kept(name, tasks, lazy)


def _taken(variable: Any, units: Ints) -> Any:
    """These units, in this order, and only the labels that they use."""
    if not isinstance(variable, Packed):
        return variable[units]
    cells, periods = variable.cells, variable.shape[1]
    firsts = cells.stretch_bounds[units]
    counts = cells.stretch_bounds[units + 1] - firsts
    chosen = ranges(firsts, counts)
    starts = np.arange(len(units)).repeat(counts) * periods + cells.firsts[chosen]
    lengths = cells.lengths[chosen]
    values = variable.values[ranges(cells.offsets[chosen], lengths)]
    return compact(replace(variable, cells=Cells((len(units), periods), starts, lengths), values=values))


def compact(variable: Packed) -> Packed:
    """Without the labels that no row uses."""
    if variable.labels is None:
        return variable
    used = np.zeros(len(variable.labels) + 1, bool)
    used[variable.values] = True
    codes = used.cumsum(dtype=np.int32) - 1
    codes[-1] = -1
    return replace(variable, values=codes[variable.values], labels=variable.labels[used[:-1]])


def _reordered(block: Block, units: Ints) -> Block:
    variables = {name: _taken(each, units) for name, each in block.variables.items()}
    return Block(int(block.keys[units[0]]), block.keys[units], variables)


def _split_groups(firsts: Ints, block: Block) -> dict[int, Block]:
    order = np.argsort(block.keys, kind="stable")
    pieces = np.split(order, np.searchsorted(block.keys[order], firsts))[1:]
    return {home: _reordered(block, units) for home, units in enumerate(pieces) if len(units)}


def _on_groups(step: Callable[[Block], Outcome], *pieces: Block) -> Outcome:
    if len(pieces) == 1:
        return step(pieces[0])
    keys, variables = np.concatenate([piece.keys for piece in pieces]), {}
    order = np.argsort(keys, kind="stable")
    for name, first in pieces[0].variables.items():
        parts = [piece.variables[name] for piece in pieces]
        variables[name] = _taken(
            Packed.stacked(parts) if isinstance(first, Packed) else np.concatenate(parts), order
        )
    return step(Block(int(keys[order[0]]), keys[order], variables))


def by_period(
    name: str,
    blocks: Blocks,
    values: Callable[[Block], Packed],
    step: Callable[[NDArray[Any]], Any],
    periods: int,
    lazy: bool,
) -> list[Any]:
    """For each period, `step` of all units' `values` in it, in the order of the units."""
    spans = cut(range(periods), len(blocks))
    split, sources = partial(_split_periods, values, spans), [range(len(blocks))] * len(spans)
    with _exchange(name, blocks, split, sources, [partial(_on_periods, step)] * len(spans), lazy) as tasks:
        return [each for part in run(name, lambda: (tasks(),) * 2) for each in part]


def _split_periods(values: Callable[[Block], Packed], spans: Sequence[range], block: Block) -> dict[int, Any]:
    """For each span, the values in order of period, and each period's first row among them."""
    found = values(block)
    time = found.cells.time.astype(np.min_scalar_type(found.shape[1]))  # short integers sort in linear time
    ordered, bounds = found.values[np.argsort(time, kind="stable")], running(found.cells.by_period)
    edges = [bounds[span.start : span.stop + 1] for span in spans]
    return {i: (ordered[own[0] : own[-1]], own - own[0]) for i, own in enumerate(edges)}


def _on_periods(step: Callable[[NDArray[Any]], Any], *pieces: tuple[NDArray[Any], Ints]) -> list[Any]:
    return [
        step(np.concatenate([values[bounds[period] : bounds[period + 1]] for values, bounds in pieces]))
        for period in range(len(pieces[0][1]) - 1)
    ]
