"""A block's sums of scores by cluster and by period, and their bootstrap.

A row's influence on the slopes is linear in its *statistics*, by a matrix that may be known only once all blocks
are in. So blocks sum the statistics.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from daskpanel.engine._blocks import Block
from daskpanel.engine._bootstrap import bootstrap_blocks
from daskpanel.engine._cells import Ints
from daskpanel.estimators._bands import Bands
from daskpanel.estimators._linear import Floats
from daskpanel.estimators._tiling import Tile
from daskpanel.estimators.slopes._clusters import Clustering
from daskpanel.estimators.slopes._model import Model, Pass
from daskpanel.kernels._lanes import LANES

_NO_PLACES = np.empty((0, LANES), np.int32)
_NO_CLUSTERS = np.empty(0, np.int64)


class PeriodSums:
    """What kernels add rows' statistics to, in the windows that are `work.by_period`."""

    def __init__(self, work: Pass, block: Block, size: int, *, calendar: bool) -> None:
        clustering, wanted, width = work.clustering, work.by_period, work.windows.width
        count = int(wanted.sum())
        both = count * (clustering.time and clustering.across is not None)
        self._entries = np.where(wanted, np.cumsum(wanted) - 1, -1)
        self._codes = clustering.keys(block.keys) if both and clustering.count else None
        self._calendar, self._lags = calendar or work.rolling, clustering.lags
        self.totals = {
            "sums": np.zeros((count, width, size)),
            "own": np.zeros((0 if clustering.count else both, size, size)),
            "cells": np.zeros((both if clustering.count else 0, width, clustering.count, size)),
        }

    def sink(self, tile: Tile) -> tuple[Any, ...]:
        return (
            self._entries[tile.windows],
            *self.totals.values(),
            _NO_CLUSTERS if self._codes is None else self._codes[tile.units],
            _NO_PLACES if self._calendar else tile.places,
            tile.periods.start,
            self._lags,
        )


def weigher(model: Model) -> Callable[[Bands, Ints, range], Floats]:
    """Sums units' statistics under a standard exponential weight for each cluster."""
    return partial(_weigh, model.whole.clustering, model.seed)


def _weigh(clustering: Clustering, seed: int, statistics: Bands, keys: Ints, replicates: range) -> Floats:
    return statistics.exponential_sums(clustering.keys(keys), replicates, seed=seed)


def bootstrap_influences(
    name: str, model: Model, step: Callable[[Block], tuple[Any, Bands]]
) -> tuple[Any, Floats | None]:
    """The merged totals, and draws of sum_i d_i psi_i under the one-step estimator's weights.

    `step(block)` gives totals and the units' influences psi. They sum to zero, so the draws
    are centred, and their covariance is the one clustered as the weights are.
    """
    return bootstrap_blocks(
        name, model.blocks, step, weigh=weigher(model), finish=_sums, reps=model.joint_reps
    )


def _sums(_: Any, sums: Floats) -> Floats:
    return sums
