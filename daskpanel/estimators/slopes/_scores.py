"""The bootstrap of unit influences, which gives the two-step and IV estimators joint draws across windows."""

from collections.abc import Callable
from functools import partial
from typing import Any

from daskpanel.engine._blocks import Block
from daskpanel.engine._bootstrap import bootstrap_blocks
from daskpanel.estimators._bands import Bands
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.slopes._model import Model


def bootstrap_influences(
    name: str, model: Model, step: Callable[[Block], tuple[Any, Bands]]
) -> tuple[Any, Floats | None]:
    """The merged totals, and draws of sum_i d_i psi_i under the one-step estimator's weights.

    `step(block)` gives totals and the units' influences psi. They sum to zero, so the draws
    are centred, and their covariance is the one clustered by unit.
    """
    weigh = partial(Bands.exponential_sums, seed=model.seed)
    return bootstrap_blocks(name, model.blocks, step, weigh=weigh, finish=_sums, reps=model.joint_reps)


def _sums(_: Any, sums: Floats) -> Floats:
    return sums
