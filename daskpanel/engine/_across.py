"""Bootstraps whose second step needs every unit's result in a replicate, as a quantile across units does."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskpanel.engine._blocks import Block, Blocks
from daskpanel.engine._resources import active_checkpoint, active_client, block_bytes, cut, parallelism
from daskpanel.engine._run import run, task
from daskpanel.engine._shared import Shared
from daskpanel.kernels._lanes import LANES

Arrays = tuple[NDArray[Any], ...]

# Each pass reads the panel again. Workers can spill to disk, so their passes are long enough to hide that.
_SPILLED_PASS = 256


def across_blocks(
    name: str,
    blocks: Blocks,
    step: Callable[[range, Block], Arrays],
    finish: Callable[[Any, range, Arrays], Any],
    context: Shared[Any],
    *,
    reps: int,
    replicate_bytes: int,
    joined: bool = True,
) -> list[Any]:
    """`finish(context, replicates, arrays)` for successive batches of replicates.

    `step(replicates, block)` gives arrays with replicates first, which are joined over blocks on their last
    axis. Replicates are taken in passes, so that only a few blocks' worth of these exists per thread at once.
    Without `joined`, `finish` gets the parts of the first array, which it must not change, and no copy is made.
    """
    threads, per_task = parallelism(), max(1, 2 * block_bytes() // replicate_bytes)
    per_pass = max(2 * threads * per_task, _SPILLED_PASS if active_client() or active_checkpoint() else LANES)

    copied = active_client() is not None  # a worker cannot free or spill an array while a view holds it

    def graph(part: range) -> Any:
        outputs, watched, shared = [], [], context.reference()
        for share in cut(part, min(threads // len(blocks), len(part) // LANES)):
            steps = blocks.tasks(name, partial(step, share))
            batches = cut(share, max(-(-len(share) // per_task), min(threads, len(blocks))))
            # Regrouping takes a task for each pair of a part and a batch, so parts are made as large as
            # batches.
            groups = cut(range(len(steps)), len(batches)) if len(steps) > 2 * len(batches) > 2 else None
            parts = (
                steps
                if groups is None
                else [task(f"{name}-join", _join, *steps[each.start : each.stop]) for each in groups]
            )
            for batch in batches:
                within = slice(batch.start - share.start, batch.stop - share.start)
                pieces = (
                    [task(f"{name}-split", partial(_take, within, copied), each) for each in parts]
                    if len(batches) > 1
                    else steps
                )
                outputs.append(
                    task(f"{name}-across", partial(_finish, finish, joined, batch), shared, *pieces)
                )
            watched += steps
        return outputs, watched + outputs

    passes = cut(
        range(reps), max(-(-reps // per_pass), -(-reps // _SPILLED_PASS) if active_checkpoint() else 1)
    )
    return [
        each
        for part in passes
        for each in run(name, partial(graph, part), (blocks, step, finish, context, part))
    ]


def _take(within: slice, copied: bool, arrays: Arrays) -> Arrays:
    return tuple(array[within].copy() if copied else array[within] for array in arrays)


def _join(*pieces: Arrays) -> Arrays:
    return tuple(np.concatenate(parts, axis=-1) for parts in zip(*pieces, strict=True))


def _finish(
    finish: Callable[[Any, range, Arrays], Any], joined: bool, batch: range, context: Any, *pieces: Arrays
) -> Any:
    return finish(context, batch, _join(*pieces) if joined else tuple(piece[0] for piece in pieces))
