"""A reduction over blocks together with its bootstrap, which reweights each unit's statistics."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskpanel.engine._blocks import Block, Blocks, reduce_blocks
from daskpanel.engine._resources import active_checkpoint, cut, parallelism
from daskpanel.engine._run import merge, merge_tree, run, task

_REPLICATE_BATCH = 640
_CHECKPOINTED_GROUPS = 8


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
