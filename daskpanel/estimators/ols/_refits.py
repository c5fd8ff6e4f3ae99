"""Refits in which each cluster counts a given number of times.

This is the way of last resort: it serves where an absorbed term cuts across the clusters, so that no
statistics by cluster suffice. The model's variables are gathered, and sent once to each worker.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskpanel._errors import PanelError
from daskpanel._public._limits import MOST_REFITTED_ROWS
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.engine._resources import batches
from daskpanel.engine._run import merge
from daskpanel.engine._shared import Shared, map_tasks
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.ols._fit import Fit
from daskpanel.estimators.ols._groups import Dimension, Grouping, Keys
from daskpanel.estimators.ols._scores import score_pass
from daskpanel.estimators.ols._solve import Solution, solve_from

Repeats = Callable[[range], Floats]  # the (cluster, replicate) counts


def refits(
    fit: Fit, by: Dimension, keys: Keys, repeats: Repeats, reps: int, weights: list[float] | None = None
) -> Floats:
    """By (replicate, 2, term): each coefficient and, given the covariance terms' `weights`, its variance."""
    if fit.sizes.rows > MOST_REFITTED_ROWS:
        raise PanelError(
            f"an absorbed term cuts across the clusters of {by.name!r}, so each would need a refit, "
            "and the panel has "
            f"over {MOST_REFITTED_ROWS:,} rows; use the wild bootstrap, which needs none"
        )
    blocks = Shared(reduce_blocks("gather", fit.blocks, _as_list))
    step = partial(
        _refit_batch, fit.solution, fit.groupings if weights else [], weights or [], by, keys, repeats
    )
    return np.concatenate(map_tasks("refit", step, batches(reps, 8), blocks))


def _as_list(block: Block) -> list[Block]:
    return [block]


def _refit_batch(
    original: Solution,
    groupings: list[Grouping],
    weights: list[float],
    by: Dimension,
    keys: Keys,
    repeats: Repeats,
    batch: range,
    blocks: list[Block],
) -> Floats:
    def reduce(step: Callable[[Block], Any]) -> Any:
        return merge(*map(step, blocks))

    found = np.empty((len(batch), 2, original.problem.k))
    for row, counts in zip(found, repeats(batch).T, strict=True):
        by_key = np.zeros(by.size)
        by_key[keys] = counts
        solution = solve_from(replace(original.problem, repeats=(by, by_key)), original.levels, reduce)
        solution, scores = score_pass(solution, groupings, reduce)
        meat = sum(
            (weight * meat for weight, meat in zip(weights, scores.meats, strict=True)),
            np.zeros_like(solution.bread),
        )
        row[:] = solution.estimates, np.einsum("ab,bc,ac->a", solution.bread, meat, solution.bread)
        row[:, ~solution.identified] = np.nan
    return found
