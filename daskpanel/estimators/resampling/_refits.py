"""Refits in which each cluster counts a given number of times.

This is the way of last resort: it serves where an effect cuts across the clusters, so that no statistics by
cluster suffice. The model's variables are gathered, and sent once to each worker.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from daskpanel._errors import PanelError
from daskpanel._public._limits import MOST_REFITTED_ROWS
from daskpanel.engine._pieces import Piece
from daskpanel.engine._resources import batches
from daskpanel.engine._shared import Shared, map_tasks
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.effects._again import in_task, portable, reweighted
from daskpanel.estimators.effects._levels import Factor
from daskpanel.estimators.effects._within import Within

Repeats = Callable[[range], Floats]  # the (cluster, replicate) counts
Statistic = Callable[
    [Floats, Within, Floats], Floats
]  # of a refit's cross-products, its rows, and the counts


def refits(
    within: Within,
    rows: int,
    by: Factor,
    variables: Floats,
    repeats: Repeats,
    reps: int,
    statistic: Statistic,
) -> Floats:
    """The statistic of each replicate, in which the effects are removed anew from the `variables`."""
    if rows > MOST_REFITTED_ROWS:
        raise PanelError(
            "an effect cuts across the clusters, so each would need a refit, and the sample has over "
            f"{MOST_REFITTED_ROWS:,} rows; use the wild bootstrap, which needs none"
        )
    step = partial(_batch, by, repeats, statistic)
    return np.concatenate(map_tasks("refit", step, batches(reps, 8), Shared(portable(within, variables))))


def _batch(
    by: Factor, repeats: Repeats, statistic: Statistic, batch: range, sent: tuple[Within, list[Piece]]
) -> Floats:
    within, found = in_task(*sent), []
    for start in range(0, len(batch), 64):
        for counts in repeats(batch[start : start + 64]).T:
            refit, products = reweighted(within, partial(_of_rows, by, np.sqrt(counts)))
            found.append(statistic(products, refit, counts))
    return np.array(found)


def _of_rows(by: Factor, values: Floats, piece: Piece) -> Floats:
    return values[piece["level", by]]
