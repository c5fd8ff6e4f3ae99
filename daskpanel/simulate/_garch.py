"""Daily returns with AR-GARCH factors and errors, at the parameters of Peng and Einmahl."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel._public import public
from daskpanel._public._limits import MOST_PERIODS, check_size
from daskpanel.estimators._linear import Floats
from daskpanel.kernels._series import garch_errors
from daskpanel.simulate._monte_carlo import Seed, as_generator
from daskpanel.simulate._shapes import Varying

ALPHA, BETA = -0.0194, 0.8063
_FUND, _AUXILIARY, _MARKET = (0.0103, 0.0915, 0.8768), (0.0027, 0.0606, 0.9312), (0.0102, 0.0974, 0.9)
_BURN_IN = 1000


def _process(shocks: Floats, garch: tuple[float, float, float], phi: Floats, mean: float = 0.0) -> Floats:
    from scipy.signal import lfilter

    errors = np.array(shocks, ndmin=2)
    garch_errors(errors, *garch)
    return lfilter([1.0], np.append(1.0, -phi), mean + errors)[:, _BURN_IN:]


def _by_fund(name: str, values: Varying, funds: int) -> Floats:
    found = np.asarray(values, dtype=float)
    if found.shape not in ((), (funds,)) or not np.isfinite(found).all():
        raise PanelError(f"{name} needs one number, or one for each of the {funds} funds")
    return np.broadcast_to(found, funds)[:, None]


@public
def garch_panel(
    *,
    funds: int = 20,
    days: Varying = 250,
    auxiliary_days: int = 5000,
    start: Varying | None = None,
    correlation: Varying = 0.5,
    ar: float | Sequence[float] = (),
    seed: Seed = 0,
) -> xr.Dataset:
    """Funds' `ret` = -0.0194 + 0.8063 `market` + error, and `long_lived` = 0.0082 + 0.919 `market` + error.

    The market is an AR(1). Its shocks and all errors are GARCH(1, 1) with normal innovations, after 1,000
    days of burn-in. Time is an integer, and the auxiliary series starts at 0.

    Args:
        days: Each fund's length. This, `start` and `correlation` take one number, or one for each fund.
        start: Each fund's first day, which may be negative; by default at random inside the auxiliary series.
        correlation: Of a fund's innovations with the auxiliary's.
        ar: Autoregressive coefficients of all the errors.

    Example:
        >>> dp.to_frame(dp.simulate.garch_panel(funds=3), ["ret", "market", "long_lived"]).dropna().head(3)
    """
    check_size("a panel", funds=funds, days=auxiliary_days + _BURN_IN)
    random, span, phi = as_generator(seed), auxiliary_days, np.ravel(ar).astype(float)
    lengths, rho = _by_fund("days", days, funds), _by_fund("correlation", correlation, funds)
    if (lengths < 1).any() or (np.abs(rho) > 1).any() or (np.abs(np.roots(np.append(1.0, -phi))) >= 1).any():
        raise PanelError("days must be positive, correlation from -1 to 1, and ar stationary")
    room = np.maximum(span - lengths, 0) + 1
    starts = np.floor(random.random((funds, 1)) * room) if start is None else _by_fund("start", start, funds)
    first, end = min(starts.min(), 0), max((starts + lengths).max(), span)
    if end - first > MOST_PERIODS:
        raise PanelError(f"start and days span more than {MOST_PERIODS:,} periods, which is the limit")
    time = np.arange(int(first), int(end))
    check_size("a panel", funds=funds, days=len(time) + _BURN_IN)
    shocks = random.normal(size=(funds + 2, _BURN_IN + len(time)))
    market = _process(shocks[0], _MARKET, np.array([-0.0386]), 0.0772)[0]
    long_lived = 0.0082 + 0.919 * market + _process(shocks[1], _AUXILIARY, phi)[0]
    ret = ALPHA + BETA * market + _process(rho * shocks[1] + np.sqrt(1 - rho**2) * shocks[2:], _FUND, phi)
    return xr.Dataset(
        {
            "ret": (("unit", "time"), np.where((starts <= time) & (time < starts + lengths), ret, np.nan)),
            "market": ("time", market),
            "long_lived": ("time", np.where((time >= 0) & (time < span), long_lived, np.nan)),
        },
        {"unit": np.arange(1, funds + 1), "time": ("time", time, {"freq": "integer"})},
        {"source": "simulated", "true_alpha": ALPHA, "true_beta": BETA},
    )
