"""Work in which every block asks every other, and goes on with the answers."""

import shutil
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

from dask.delayed import Delayed

from daskpanel.engine._blocks import Block, Blocks, reduce_blocks
from daskpanel.engine._resources import active_client
from daskpanel.engine._run import run, task
from daskpanel.engine._scratch import Outcome, Place, kept, put_aside, scratch, taken_back
from daskpanel.engine._storage import Location


def round_trip(
    name: str,
    blocks: Blocks,
    send: Callable[[Block], Sequence[Any]],
    answer: Callable[..., Sequence[Any]],
    receive: Callable[..., Outcome],
    lazy: bool,
) -> tuple[dict[str, Any], Any]:
    """What `kept` makes of `receive(own, *replies)` for each block, which is read once.

    There are as many homes as blocks. `send(block)` gives a piece for each home, and then the block's `own` notes.
    A home's `answer(*pieces)` gives a reply for each block. The pieces and replies of `lazy` blocks wait in the
    temporary folder, or with the workers if they cannot reach it.
    """
    each = range(len(blocks))

    def through_memory() -> list[Delayed]:
        sent = blocks.tasks(f"{name}-send", send)
        answers = [_picking(name, answer, [(part, i) for part in sent]) for i in each]
        return [
            _picking(f"{name}-receive", receive, [(sent[i], -1), *((part, i) for part in answers)])
            for i in each
        ]

    folder = scratch() if lazy else None
    if folder is None:
        return kept(name, through_memory, lazy)

    def on_disk(label: str, function: Callable[..., Any], places: list[list[Place]]) -> list[Delayed]:
        return [task(label, partial(_taking, folder, function, own)) for own in places]

    try:
        sent = reduce_blocks(f"{name}-send", blocks, partial(_putting, folder, send))
        pieces, answering = [[part[i] for part in sent] for i in each], partial(_putting, folder, answer)
        answers = run(name, lambda: (on_disk(name, answering, pieces),) * 2)
        replies = [[sent[i][-1], *(part[i] for (part,) in answers)] for i in each]
        return kept(name, partial(on_disk, f"{name}-receive", receive, replies), lazy)
    finally:
        shutil.rmtree(folder.path, ignore_errors=True)


def _picking(name: str, function: Callable[..., Any], wanted: list[tuple[Delayed, int]]) -> Delayed:
    """`function` of one item from each task. On a cluster only that item travels."""
    if active_client():
        return task(name, function, *(task(f"{name}-piece", itemgetter(i), part) for part, i in wanted))
    return task(name, partial(_picked, function, [i for _, i in wanted]), *(part for part, _ in wanted))


def _picked(function: Callable[..., Any], positions: list[int], *parts: Sequence[Any]) -> Any:
    return function(*(part[i] for part, i in zip(parts, positions, strict=True)))


def _putting(folder: Location, function: Callable[..., Sequence[Any]], *inputs: Any) -> list[list[Place]]:
    return [list(put_aside(folder, dict(enumerate(function(*inputs)))).values())]


def _taking(folder: Location, function: Callable[..., Any], places: list[Place]) -> Any:
    return function(*(taken_back(folder, place) for place in places))
