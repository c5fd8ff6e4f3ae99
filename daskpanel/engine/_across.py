"""Bootstraps whose second step needs every unit's result in a replicate, as a quantile across units does."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskpanel.engine._blocks import Block, Blocks, block_bytes
from daskpanel.engine._run import cut, parallelism, run, task
from daskpanel.engine._shared import Shared
from daskpanel.kernels._lanes import LANES

Arrays = tuple[NDArray[Any], ...]


def across_blocks(
    name: str,
    blocks: Blocks,
    step: Callable[[range, Block], Arrays],
    finish: Callable[[Any, range, Arrays], Any],
    context: Shared[Any],
    *,
    reps: int,
    replicate_bytes: int,
) -> list[Any]:
    """`finish(context, replicates, arrays)` for successive batches of replicates.

    `step(replicates, block)` gives arrays with replicates first, which are joined over blocks on their last
    axis. Replicates are taken in passes, so that only a few blocks' worth of these exists per thread at once.
    """
    threads, results = parallelism(), []
    per_task = max(1, 2 * block_bytes() // replicate_bytes)
    for part in cut(range(reps), -(-reps // max(2 * threads * per_task, LANES))):
        outputs, watched = [], []
        for share in cut(part, min(threads // len(blocks), len(part) // LANES)):
            steps = blocks.tasks(name, partial(step, share))
            batches = cut(share, max(-(-len(share) // per_task), min(threads, len(blocks))))
            for batch in batches:
                within = slice(batch.start - share.start, batch.stop - share.start)
                pieces = (
                    [task(f"{name}-split", partial(_take, within), each) for each in steps]
                    if len(batches) > 1
                    else steps
                )
                outputs.append(
                    task(f"{name}-across", partial(_finish, finish, batch), context.reference(), *pieces)
                )
            watched += steps
        results += run(name, outputs, watched + outputs)
    return results


def _take(within: slice, arrays: Arrays) -> Arrays:
    return tuple(array[within] for array in arrays)


def _finish(finish: Callable[[Any, range, Arrays], Any], batch: range, context: Any, *pieces: Arrays) -> Any:
    return finish(
        context, batch, tuple(np.concatenate(parts, axis=-1) for parts in zip(*pieces, strict=True))
    )
