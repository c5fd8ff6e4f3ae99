"""Cross-validation on a random sample of rows, which grows until it settles the choice.

The rows are dealt into batches. A rival pair of bandwidths is ruled out once the batches' differences in the
criterion show, with confidence, that on all rows it beats the choice by no more than the tolerance.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from daskpanel.estimators._linear import Floats
from daskpanel.estimators.local._search import FINE_ENOUGH, GROWTH, Criterion, first_top

TOLERANCE = 0.001
_FIRST_ROWS = 4000
_BATCHES = 32
_STANDARD_ERRORS = 2.5


def settled_search(
    criterion: Criterion, least: int, most: int, counts: Sequence[int] | None, seed: int
) -> tuple[xr.Dataset, int]:
    """The surface, and the number of rows that it took. Without `counts` the grid widens as needed, to `most`."""
    data, total = criterion.data, len(criterion.data.rows)
    steps = int(np.ceil(np.log(most / least) / np.log(FINE_ENOUGH))) + 1
    grid = np.unique(np.rint(np.geomspace(least, most, steps)) if counts is None else counts).astype(np.int64)
    top = first_top(least, most) if counts is None else grid[-1]
    scored, wanted, sums = 0, min(_FIRST_ROWS, total), np.zeros(1)
    while True:
        ranks = grid[grid <= top]
        more = replace(criterion, positions=data.sample(seed, scored, wanted)).sums(ranks, _BATCHES)
        scored, sums = wanted, sums + more
        surface = criterion.surface(ranks, sums.sum(axis=0) / scored)
        neighbors, smoothing = criterion.best(surface)
        errors = sums[:, :, 0]
        chosen = errors[:, ranks == neighbors, criterion.smoothings == smoothing][:, :, None]
        gains = _most_gained(chosen - errors, scored / total)
        settled = scored == total or gains.max() <= TOLERANCE * chosen.mean()
        # Counts beyond the grid are ruled out only if the criterion clearly rises towards its end.
        if ranks[-1] < grid[-1] and (neighbors * 1.5 > top or (settled and gains[-1].max() >= 0)):
            top, scored, sums = GROWTH * top, 0, np.zeros(1)
        elif settled:
            return surface, scored
        else:
            wanted = min(2 * scored, total)


def _most_gained(gains: Floats, share_scored: float) -> Floats:
    """An upper confidence limit for the mean over all rows, from the batches along the first axis."""
    # A few wild fits can make a poor rival's losses too erratic to rule it out. Capping them errs on its side.
    low, middle, high = np.quantile(gains, [0.25, 0.5, 0.75], axis=0)
    capped = np.maximum(gains, middle - 3 * (high - low))
    error = capped.std(axis=0, ddof=1) * np.sqrt((1 - share_scored) / len(gains))
    return capped.mean(axis=0) + _STANDARD_ERRORS * error
