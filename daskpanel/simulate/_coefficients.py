"""Panels in which each unit has its own coefficients."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from daskpanel._options import one_of
from daskpanel._public import public
from daskpanel._public._limits import check_size
from daskpanel.simulate._monte_carlo import Seed, as_generator
from daskpanel.simulate._shapes import period_starts

_BOTH = ("unit", "time")
_DESIGNS = ("stochastic", "deterministic")


@public
def lognormal_panel(
    *,
    units: int = 40,
    periods: int = 40,
    design: str = "stochastic",
    heteroskedastic: bool = False,
    seed: Seed = 0,
) -> xr.Dataset:
    """Lognormal `y` with mean `theta` and variance 1, or `theta` if `heteroskedastic`.

    `theta` is uniform on (0, 2): drawn in the stochastic design, and at 2 (i - 0.5)/N in the deterministic
    one.

    Example:
        >>> dp.describe(dp.simulate.lognormal_panel(), "y")
    """
    check_size("a panel", units=units, periods=periods)
    shape, random = (units, periods), as_generator(seed)
    drawn = one_of("design", design, _DESIGNS) == "stochastic"
    theta = 2 * (random.random(units) if drawn else (np.arange(units) + 0.5) / units)[:, None]
    spread = np.log1p((theta if heteroskedastic else 1) / theta**2)
    y = theta * np.exp(np.sqrt(spread) * random.normal(size=shape) - spread / 2)
    return xr.Dataset({"y": (_BOTH, y), "theta": ("unit", theta[:, 0])}, attrs={"source": "simulated"})


@public
def random_slope_panel(
    *, units: int = 40, periods: int = 40, regressors: int = 9, design: str = "stochastic", seed: Seed = 0
) -> xr.Dataset:
    """`y` on standard normal `x1`, `x2`, ... with a standard normal error. All coefficients are 1 but the last.

    That one, `theta`, is standard normal: drawn, or in the deterministic design at the quantiles i/(N + 1).

    Example:
        >>> dp.to_frame(dp.simulate.random_slope_panel(regressors=2)).head(3)
    """
    check_size("a panel", units=units, periods=periods, regressors=regressors)
    shape, random = (units, periods), as_generator(seed)
    drawn = one_of("design", design, _DESIGNS) == "stochastic"
    theta = random.normal(size=units) if drawn else ndtri(np.arange(1, units + 1) / (units + 1))
    x = random.normal(size=(regressors, *shape))
    y = 1 + x[:-1].sum(axis=0) + theta[:, None] * x[-1] + random.normal(size=shape)
    variables = {f"x{number}": (_BOTH, values) for number, values in enumerate(x, 1)}
    return xr.Dataset({"y": (_BOTH, y), "theta": ("unit", theta), **variables}, attrs={"source": "simulated"})


@public
def timing_panel(
    *, funds: int = 187, months: int = 228, seed: Seed = 0
) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
    """Monthly funds that time the market, with the daily market and the liquidity level from five years before.

    In percent. A fund's alpha is N(0, 0.15^2), and its coefficient on mktrf^2 is N(0.003, 0.004^2); they are
    kept as `true_alpha` and `true_return_timing`. No fund times volatility or liquidity.

    Returns:
        The panel, the daily series and the liquidity series, as `funds.timing_model` takes them.

    Example:
        >>> panel, daily, liquidity = dp.simulate.timing_panel(funds=50, months=120)
        >>> list(panel.data_vars)
    """
    check_size("a panel", funds=funds, months=months)
    times, random = period_starts("months", months, "2002-12-01", earlier=60), as_generator(seed)
    days = pd.bdate_range(times[0], "2002-12-31", unit="ns")
    month = times.searchsorted(days, side="right") - 1
    returns = 0.025 + np.exp(random.normal(-0.15, 0.35, len(times)))[month] * random.normal(size=len(days))
    factors = np.vstack([np.bincount(month, returns)[60:], random.normal(0.2, 3, (3, months))])
    alpha, timing = random.normal(0, 0.15, (funds, 1)), random.normal(0.003, 0.004, (funds, 1))
    loadings = random.normal([1, 0.2, 0, 0], [0.15, 0.3, 0.3, 0.1], (funds, 4))
    ret = 0.4 + alpha + loadings @ factors + timing * factors[0] ** 2 + random.normal(0, 1.2, (funds, months))
    series = dict(zip(("mktrf", "smb", "hml", "umd"), factors, strict=True)) | {"rf": np.full(months, 0.4)}
    panel = xr.Dataset(
        {
            "ret": (_BOTH, ret),
            "true_alpha": ("unit", alpha[:, 0]),
            "true_return_timing": ("unit", timing[:, 0]),
        }
        | {name: ("time", values) for name, values in series.items()},
        {"unit": np.arange(1, funds + 1), "time": ("time", times[60:], {"freq": "monthly"})},
        {"source": "simulated"},
    )
    liquidity = xr.Dataset({"liq_level": ("time", random.normal(-3, 6, len(times)))}, {"time": times})
    return panel, xr.Dataset({"mktrf": ("time", returns)}, {"time": days}), liquidity
