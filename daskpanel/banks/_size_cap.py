"""What a cap on bank size would cost, given a measure of scale economies."""

import math
from typing import Any

import numpy as np
import pandas as pd

from daskpanel._errors import PanelError
from daskpanel._public import public


def split_factor(measure: Any, shrink: Any, step: float) -> tuple[Any, Any]:
    """How many expansion-path steps take a bank down to `shrink` of its size, and its cost's factor then."""
    growth = (1 + step) / (1 - step)
    steps = -np.log(shrink) / np.log(growth)
    return steps, (measure * growth) ** -steps


@public
def size_cap(
    *, measure: float, cost: float, assets: float, total_assets: float, cap: float, step: float = 0.05
) -> pd.Series:
    """The extra cost of holding `total_assets` in banks within `cap`, not in banks like a reference bank.

    One step shrinks a bank by theta = (1 + step)/(1 - step) and its cost by measure * theta.

    Args:
        measure: The expansion-path measure of large banks.
        cost: The reference bank's cost.
        assets: Its size. `total_assets` takes the nearest whole number of such banks.
        total_assets: What the banks above the cap hold.
        cap: The largest size allowed.
        step: The step of the measure.

    Example:
        >>> dp.banks.size_cap(measure=0.96, cost=40.0, assets=2000.0, total_assets=8000.0, cap=1000.0)
    """
    if cap >= assets:
        raise PanelError(f"a cap of {cap:g} does not bind a bank with assets of {assets:g}")
    before, after = max(round(total_assets / assets), 1), math.ceil(total_assets / cap)
    steps, factor = split_factor(measure, total_assets / after / assets, step)
    costs = {
        "cost_before": cost * before,
        "cost_after": cost * after * factor,
        "extra_cost": cost * (after * factor - before),
    }
    return pd.Series(
        {"banks_before": before, "banks_after": after, "steps": steps, "cost_factor": factor} | costs
    )
