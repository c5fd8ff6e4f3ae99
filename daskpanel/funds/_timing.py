"""The model of return, volatility and liquidity timing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, counted, listing, warn
from daskpanel._public import public
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.quantiles._coef_quantiles import coef_quantiles
from daskpanel.estimators.quantiles._result import QuantileResult
from daskpanel.panel._calendar import period_labels, period_numbers, period_starts
from daskpanel.panel._checks import checked, require_dataset
from daskpanel.panel._magnitudes import log_magnitude, unit_mismatch
from daskpanel.terms._evaluate import time_series
from daskpanel.terms._language import Terms, term_list
from daskpanel.terms._repeated import collapsed

TIMING_TERMS = ("return_timing", "volatility_timing", "liquidity_timing")
_FEWEST_DAYS = 10
_TAU = tuple(np.arange(1, 100) / 100)


def _series(data: Any, term: str, freq: str, option: str) -> pd.Series:
    """A term by month number, or by the month number of each day."""
    if isinstance(data, xr.DataArray):
        data, term = data.to_dataset(name="value"), "value"
    time = checked(require_dataset(data, needs=("time",))[["time"]])["time"]
    if time.attrs["freq"] != freq:
        raise PanelError(f"{option} must be {freq}, not {time.attrs['freq']}")
    (values,) = time_series(data, [term])
    if values is None:
        raise PanelError(f"{term!r} in {option} varies over units; it must be a series over time alone")
    return pd.Series(
        np.where(np.isfinite(values), values, np.nan), period_numbers(time.to_numpy(), "monthly")
    )


def _surprise(name: str, state: pd.Series, months: NDArray[np.int64], history: int) -> Floats:
    """The state less its mean over the `history` months before, in these months."""
    whole = state.reindex(range(state.index[0], state.index[-1] + 1))
    surprise = (whole - whole.rolling(history).mean().shift()).reindex(months)
    if surprise.isna().all():
        raise PanelError(f"{name} covers no month of the panel together with the {history} months before it")
    inner = whole.loc[whole.first_valid_index() : whole.last_valid_index()].loc[
        months[0] - history : months[-1]
    ]
    if len(gaps := inner.index[inner.isna()].to_numpy()):
        warn(
            f"{name} gives no value for {counted(len(gaps), 'month')} "
            f"({listing(period_labels(period_starts(gaps, 'monthly'), 'monthly'))}). Its timing term is missing "
            f"there and for the {history} months after, and fits leave those months out."
        )
    return surprise.to_numpy()


@public
def timing_terms(
    panel: xr.Dataset,
    *,
    daily: xr.Dataset | xr.DataArray,
    liquidity: xr.Dataset | xr.DataArray,
    market: str = "mktrf",
    history: int = 60,
) -> xr.Dataset:
    """Add `return_timing` = m^2, `volatility_timing` = m (V - Vbar) and `liquidity_timing` = m (L - Lbar).

    m is the monthly `market` of the panel. V is the month's standard deviation of daily market returns,
    given ten days or more, and L the level of liquidity. The bars are means of the `history` months before,
    which may precede the panel.

    Args:
        daily: Daily factors with the same `market`, or that series itself.
        liquidity: What `read_liquidity` returns, or any monthly series.

    Example:
        >>> panel, daily, liquidity = dp.simulate.timing_panel(funds=50, months=120)
        >>> panel = dp.funds.timing_terms(panel, daily=daily, liquidity=liquidity)
        >>> panel[list(dp.funds.TIMING_TERMS)].to_dataframe().head(3)
    """
    panel = checked(require_dataset(panel, needs=("time",)))
    found = _series(collapsed(panel, [market]), market, "monthly", "the panel")
    monthly, months = xr.DataArray(found.to_numpy(), dims="time"), found.index.to_numpy()
    days = _series(daily, market, "daily", "daily")
    sizes = {"daily": log_magnitude(days.to_numpy()[None] * np.sqrt(21))}
    if message := unit_mismatch(market, log_magnitude(found.to_numpy()[None]), sizes):
        warn(message)
    by_month = days.groupby(level=0)
    states = {
        "daily": by_month.std().where(by_month.count() >= _FEWEST_DAYS),
        "liquidity": _series(liquidity, "liq_level", "monthly", "liquidity"),
    }
    terms = [monthly**2]
    for name, state in states.items():
        terms.append(monthly * xr.DataArray(_surprise(name, state, months, history), dims="time"))
    return panel.assign({name: term.drop_attrs() for name, term in zip(TIMING_TERMS, terms, strict=True)})


@public
def timing_model(
    panel: xr.Dataset,
    y: str = "ret - rf",
    *,
    daily: xr.Dataset | xr.DataArray,
    liquidity: xr.Dataset | xr.DataArray,
    factors: Terms = ("mktrf", "smb", "hml", "umd"),
    history: int = 60,
    tau: float | Sequence[float] = _TAU,
    design: str | Sequence[str] = "both",
    **options: Any,
) -> QuantileResult:
    """`coef_quantiles` of y on the factors and the `timing_terms`, by default at each percentile in both designs.

    Args:
        factors: The first is the market.
        options: Those of `coef_quantiles`.

    Example:
        >>> panel, daily, liquidity = dp.simulate.timing_panel(funds=50, months=120)
        >>> fit = dp.funds.timing_model(panel, daily=daily, liquidity=liquidity, tau=[0.25, 0.5, 0.75], reps=99)
        >>> fit.plot(["intercept", "return_timing"])
    """
    loaded = term_list("factors", factors)
    if not loaded:
        raise PanelError("factors needs at least the market")
    timed = timing_terms(panel, daily=daily, liquidity=liquidity, market=loaded[0], history=history)
    return coef_quantiles(timed, y, [*loaded, *TIMING_TERMS], tau=tau, design=design, **options)
