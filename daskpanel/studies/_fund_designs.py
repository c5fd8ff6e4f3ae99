"""Simulated funds that `fund_panel` does not make: other shared shocks, and other rules of closure."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.special import expit, ndtr

from daskpanel.estimators._linear import Floats
from daskpanel.simulate._funds import correlated_loadings, fund_panel

# From the month, and the errors, returns and log sizes by (month, fund) up to it, each fund's chance of closing.
Rule = Callable[[int, Floats, Floats, Floats], Floats]


def common_regressor(random: np.random.Generator) -> xr.Dataset:
    """All funds get one shock a month, and `industry` wanders, the same for all."""
    panel = fund_panel(funds=2000, months=61, slope=0, feedback=0, seed=random)
    shocks, industry = random.normal(0, 0.5, 61), random.normal(0, 0.05, 61).cumsum()
    return panel.assign(
        ret=panel["ret"].copy(data=panel["ret"].to_numpy() + shocks), industry=("time", industry)
    )


def stormy_styles(random: np.random.Generator) -> xr.Dataset:
    """Each third of the funds by size has a shock of its own, whose volatility persists. Noise has heavy tails."""
    panel = fund_panel(funds=1000, months=121, slope=-0.2, feedback=0, unbalanced=True, seed=random)
    typical = np.nanmean(np.log(panel["tna"].to_numpy()), axis=1) + random.normal(0, 1, 1000)
    volatility = np.zeros((121, 3))
    for t in range(1, 121):
        volatility[t] = 0.9 * volatility[t - 1] + random.normal(0, 0.2, 3)
    shocks = (np.exp(volatility) * random.standard_normal((121, 3))).T[np.digitize(typical, [4.7, 6.3])]
    noise = random.standard_t(4, (1000, 121)) * random.uniform(0, 1.5, (1000, 1))
    return panel.assign(ret=panel["ret"].copy(data=panel["ret"].to_numpy() + shocks + noise))


def crashes(random: np.random.Generator) -> xr.Dataset:
    """A skewed shock, mostly small gains and now and then a crash, falls on the funds that are small at the time."""
    panel = fund_panel(funds=800, months=91, slope=-0.2, feedback=0, unbalanced=True, seed=random)
    exposure = 0.2 * (8 - np.log(panel["tna"].shift(time=1).to_numpy())).clip(0)
    shocks = exposure * (1 - random.standard_exponential(91))
    return panel.assign(ret=panel["ret"].copy(data=panel["ret"].to_numpy() + shocks))


def growing_funds(random: np.random.Generator) -> xr.Dataset:
    """Three factors are omitted, and the loadings on one of them rise with the fund's growth over the sample."""
    panel = fund_panel(funds=1200, months=49, slope=0, feedback=0, seed=random)
    sizes, loadings = np.log(panel["tna"].to_numpy()), random.normal(0, 0.5, (1200, 3))
    loadings[:, 0] += sizes[:, -1] - sizes[:, 0]
    shocks = loadings @ random.standard_t(5, (3, 49))
    return panel.assign(ret=panel["ret"].copy(data=panel["ret"].to_numpy() + shocks))


def market_panel(
    random: np.random.Generator,
    rule: Rule,
    *,
    funds: int,
    months: int,
    slope: float = 0.0,
    omitted_factor: float = 0.0,
    rough: bool = False,
) -> xr.Dataset:
    """`fund_panel` with the market as its only factor, and any rule of closure.

    `rough` adds late births, 3% of gaps, and t(4) noise whose size differs between funds.
    """
    market, shape = random.normal(0.6, 4.2, months), (months, funds)
    errors = (
        random.standard_t(4, shape) * random.uniform(0.6, 1.5, funds)
        if rough
        else random.normal(0, 1.5, shape)
    )
    returns = random.normal(0, 0.1, funds) + np.outer(market, random.normal(1, 0.15, funds)) + errors
    level, excess = random.normal(5.5, 1.5, funds), random.normal(0, 0.7, funds)
    births = random.uniform(-1, 0.7, funds) * months * rough
    sizes, present, closed = random.normal(0, 0.04, shape), np.empty(shape, bool), np.zeros(funds, bool)
    if omitted_factor:
        loadings = omitted_factor * correlated_loadings(random, -0.3, level, excess, sizes)
        shocks = np.outer(random.standard_normal(months), loadings)
        errors, returns = errors + shocks, returns + shocks
    for t in range(months):
        returns[t] += slope * excess
        excess = 0.98 * excess + 0.013 * returns[t] + sizes[t]
        sizes[t], present[t] = level + excess, (t >= births) & ~closed
        errors[t] *= present[t]
        closed |= present[t] & (random.random(funds) < rule(t, errors, returns, sizes))
    present &= random.random(shape) >= 0.03 * rough
    variables = {"ret": returns, "tna": np.exp(sizes)}
    return xr.Dataset(
        {
            name: (("unit", "time"), np.where(present, values, np.nan).T.copy())
            for name, values in variables.items()
        }
        | {"mktrf": ("time", market)},
        {"unit": np.arange(funds), "time": np.arange(months)},
        {"source": "simulated", "true_slope": slope},
    )


def logit(constant: float, on_performance: float, on_size: float) -> Rule:
    """The rule of `fund_panel`'s `closures`."""

    def rule(t: int, errors: Floats, _: Floats, sizes: Floats) -> Floats:
        performance = 0.9 ** np.arange(t, -1, -1) @ errors[: t + 1]
        return expit(-(constant + on_performance * performance + on_size * (sizes[t] - 5)))

    return rule


def small_laggards(t: int, _: Floats, returns: Floats, sizes: Floats) -> Floats:
    """4% a month if below the median size and in the worst fifth by raw return over a year; otherwise 0.1%."""
    past = returns[max(t - 11, 0) : t + 1].sum(axis=0)
    return np.where((past < np.quantile(past, 0.2)) & (sizes[t] < np.median(sizes[t])), 0.04, 0.001)


def yearly_review(t: int, errors: Floats, _: Floats, sizes: Floats) -> Floats:
    """Once a year, by the fall of cumulated abnormal returns from their peak, over size."""
    if t % 12 != 11:
        return np.zeros(errors.shape[1])
    path = errors[: t + 1].cumsum(axis=0)
    return np.minimum((path.max(axis=0) - path[-1]) ** 2 / 120 / np.exp(sizes[t] / 2), 0.6)


def bear_markets(t: int, errors: Floats, returns: Floats, sizes: Floats) -> Floats:
    """By a probit in nine months' abnormal return and size, three times as often after a falling half year."""
    index = -2.9 - 0.08 * errors[max(t - 8, 0) : t + 1].sum(axis=0) - 0.2 * (sizes[t] - 5)
    return ndtr(index).clip(0, 0.2) * (3 if returns[max(t - 5, 0) : t + 1].mean() < 0 else 1)


def shrinking_funds(t: int, _: Floats, returns: Floats, sizes: Floats) -> Floats:
    """3% a month if assets fell by a fifth within 18 months and the quarter's return lagged; otherwise 0.1%."""
    quarter = returns[max(t - 2, 0) : t + 1].sum(axis=0)
    shrunk = sizes[t] - sizes[max(t - 18, 0) : t + 1].max(axis=0) < np.log(0.8)
    return np.where(shrunk & (quarter < np.median(quarter)), 0.03, 0.001)
