"""Simulated returns that share fund and month shocks."""

from typing import Any

import numpy as np
import xarray as xr

from daskpanel._public import public
from daskpanel._public._limits import check_size
from daskpanel.simulate._monte_carlo import Seed, as_generator
from daskpanel.simulate._shapes import period_starts


@public
def clustered_panel(*, funds: int = 54, months: int = 48, slope: float = 1.0, seed: Seed = 0) -> xr.Dataset:
    """ret = slope * market + a fund's shock + a month's shock + noise, with deviations 4.5, 0.5, 2.5 and 3.

    Args:
        seed: A number or a NumPy generator.

    Example:
        >>> dp.to_frame(dp.simulate.clustered_panel()).head(3)
    """
    check_size("a panel", funds=funds, months=months)
    shape, times, random = (funds, months), period_starts("months", months, "2006-08-01"), as_generator(seed)
    market = random.normal(0.25, 4.5, shape[1])
    errors = (
        random.normal(0, 0.5, (shape[0], 1)) + random.normal(0, 2.5, shape[1]) + random.normal(0, 3, shape)
    )
    coordinates: dict[str, Any] = {
        "unit": np.arange(1, shape[0] + 1),
        "time": ("time", times, {"freq": "monthly"}),
    }
    variables = {"ret": (("unit", "time"), slope * market + errors), "market": ("time", market)}
    return xr.Dataset(variables, coordinates, {"source": "simulated", "true_slope": float(slope)})
