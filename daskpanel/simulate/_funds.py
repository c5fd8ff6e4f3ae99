"""Simulated monthly fund panels in which size affects returns by a known slope."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import expit

from daskpanel._errors import PanelError
from daskpanel._options import one_of, whole_number
from daskpanel._public import public
from daskpanel._public._limits import check_size
from daskpanel.simulate._monte_carlo import Seed, as_generator
from daskpanel.simulate._shapes import Varying, fitting, period_starts

FACTORS = ("mktrf", "smb", "hml", "umd")
_LAST_MONTH = "2018-12-01"
CLOSURE_RULES = {"mild": (5.6, 0.1, 0.5), "strong": (6.0, 0.3, 0.7)}

# Of log size and the four factors, from Liao, Li, Jiang and Peng. Their matrix has 0.193 above the
# diagonal and 0.913 below it, a misprint; their two-step bias agrees with 0.193.
_MEAN = np.array([7.312, 0.633, 0.097, 0.153, 0.577])
_COVARIANCE = np.array(
    [
        [1.033, -0.232, 0.175, 0.193, -0.108],
        [-0.232, 17.682, 2.915, -2.182, -4.588],
        [0.175, 2.915, 10.002, -2.377, 0.712],
        [0.193, -2.182, -2.377, 8.596, -2.689],
        [-0.108, -4.588, 0.712, -2.689, 21.816],
    ]
)


@public
def exogenous_size_panel(
    *, funds: int = 3073, months: int | Sequence[int] = 60, slope: float = -0.2, seed: Seed = 0
) -> xr.Dataset:
    """The simulation design of Liao, Li, Jiang and Peng, in which size does not respond to returns.

    ret = alpha_i + slope * lagged_size + beta_i'F + N(0, 0.984^2). `lagged_size` is a standard exponential
    draw times a series that is common to all funds, and jointly normal with the four factors.

    Args:
        months: Every fund's number of months, or one number per fund. All funds start in the first month.
        seed: A number or a NumPy generator. The draws do not depend on `slope`.

    Example:
        >>> dp.to_frame(dp.simulate.exogenous_size_panel(funds=100)).head(3)
    """
    lengths, random = np.atleast_1d(months), as_generator(seed)
    if len(lengths) not in (1, funds):
        raise PanelError(f"months needs one number, or one for each of the {funds} funds, not {len(lengths)}")
    check_size("a panel", funds=funds, months=int(lengths.max()), variables=2)
    times = period_starts("months", int(lengths.max()), _LAST_MONTH)
    alive = np.broadcast_to(np.arange(lengths.max()) < lengths[:, None], (funds, lengths.max()))
    common = _common_series(random, alive.shape[1])
    size, noise = np.full((2, *alive.shape), np.nan)
    size[alive] = random.standard_exponential(alive.sum())
    noise[alive] = random.normal(0, 0.984, alive.sum())
    size *= common[:, 0]
    returns = _benchmark_returns(random, funds, common[:, 1:]) + slope * size + noise
    return _panel({"ret": returns, "lagged_size": size}, common[:, 1:], times, slope)


@public
def fund_panel(
    *,
    funds: int = 3073,
    months: int = 60,
    slope: float = -0.2,
    feedback: Varying = 1.3,
    unbalanced: bool = False,
    omitted_factor: float = 0.0,
    size_correlation: float = -0.3,
    persistence: float = 0.0,
    closures: str | Sequence[float] | None = None,
    families: int | None = None,
    seed: Seed = 0,
) -> xr.Dataset:
    """Funds with persistent size, which their returns feed. Estimate with x = "lag(log(tna))".

    With s = log(tna), ret_t = alpha_i + slope * (s_t-1 - m_i) + beta_i'F_t + u_t in percent, and

        s_t = m_i + 0.98 (s_t-1 - m_i) + feedback * ret_t / 100 + N(0, 0.04^2),

    where u is N(0, 1.5^2), m_i is N(5.5, 1.5^2) and s starts at N(m_i, 0.7^2).

    Args:
        months: Periods in the panel. The first has no lagged size.
        feedback: 1 is growth by the return alone, more adds flows that chase it, and 0 makes size exogenous.
        unbalanced: Let funds enter and leave at random, and miss 3% of their months.
        omitted_factor: The standard deviation of loadings, with mean zero, on a further standard normal factor.
            Their product is added to u. The panel has the factor as `omitted`.
        size_correlation: The correlation of those loadings with the fund's mean of s, as it is without feedback.
        persistence: That factor's autocorrelation.
        closures: "mild" (5.6, 0.1, 0.5), "strong" (6, 0.3, 0.7), or any three numbers (c, b, d). After each month
            a fund closes with probability 1 / (1 + exp(c + b p_t + d (s_t - 5))), where p_t = 0.9 p_t-1 + u_t.
            Its rows until then are kept.
        families: Deal the funds into this many families, named in `family`. Members share half the variance
            of every normal draw in the formulas above.
        seed: A number or a NumPy generator. Options from `omitted_factor` on leave the other draws as they are.

    Example:
        >>> dp.info(dp.simulate.fund_panel(funds=100, unbalanced=True)).plot()
    """
    check_size("a panel", funds=funds, months=whole_number("months", months, 2), variables=2)
    times, random = period_starts("months", months, _LAST_MONTH), as_generator(seed)
    response, rule = fitting("feedback", feedback, (funds,)), _closure_rule(closures)
    factors = _common_series(random, months)[:, 1:]
    benchmark, errors = _benchmark_returns(random, funds, factors).T, random.normal(0, 1.5, (funds, months)).T
    level, excess = random.normal(5.5, 1.5, funds), random.normal(0, 0.7, funds)
    sizes = random.normal(0, 0.04, (months, funds))
    absent = _absences(random, funds, months) if unbalanced else np.zeros((funds, months), bool)
    more: dict[str, Any] = {}
    if families:
        family = np.arange(funds) % families
        more["family"] = ("unit", family + 1)
        for draws, centre, spread in (
            (errors, 0, 1.5),
            (level, 5.5, 1.5),
            (excess, 0, 0.7),
            (sizes, 0, 0.04),
        ):
            shared = random.normal(0, spread, (*draws.shape[:-1], families))[..., family]
            draws[:] = centre + (draws - centre + shared) / np.sqrt(2)
    if omitted_factor:
        loadings = omitted_factor * correlated_loadings(random, size_correlation, level, excess, sizes)
        more["omitted"] = ("time", _autoregression(random, months, persistence))
        errors = errors + np.outer(more["omitted"][1], loadings)
    returns = np.ascontiguousarray(benchmark + errors)
    for t in range(months):
        returns[t] += slope * excess
        sizes[t] += 0.98 * excess + response * returns[t] / 100
        excess = sizes[t]
    sizes += level
    if rule is not None:
        absent |= _closed(random, rule, errors, sizes, absent)
    variables = {"ret": returns.T.copy(), "tna": np.exp(sizes).T.copy()}
    for values in variables.values():
        values[absent] = np.nan
    return _panel(variables, factors, times, slope).assign(more)


def _absences(random: np.random.Generator, funds: int, months: int) -> NDArray[np.bool_]:
    birth = random.uniform(-0.5, 0.75, (funds, 1)) * months
    death = np.maximum(birth, 0) + random.uniform(0.25, 1.25, (funds, 1)) * months
    return (
        (np.arange(months) < birth) | (np.arange(months) >= death) | (random.random((funds, months)) < 0.03)
    )


def correlated_loadings(
    random: np.random.Generator,
    correlation: float,
    level: NDArray[np.float64],
    start: NDArray[np.float64],
    flows: NDArray[np.float64],
) -> NDArray[np.float64]:
    """With variance 1, and correlated with the mean of s over months, from m_i, its start and its own shocks."""
    own = np.sqrt(1 - correlation**2) * random.standard_normal(len(level))
    lasting = np.cumsum(0.98 ** np.arange(len(flows)))
    usual = level + (0.98 * lasting[-1] * start + lasting[::-1] @ flows) / len(flows)
    return correlation * (usual - usual.mean()) / (usual.std() or 1) + own


def _autoregression(random: np.random.Generator, months: int, persistence: float) -> NDArray[np.float64]:
    """With variance 1 in every month."""
    series = random.standard_normal(months)
    for t in range(1, months):
        series[t] = persistence * series[t - 1] + np.sqrt(1 - persistence**2) * series[t]
    return series


def _closure_rule(closures: str | Sequence[float] | None) -> Sequence[float] | None:
    if isinstance(closures, str):
        return CLOSURE_RULES[one_of("closures", closures, CLOSURE_RULES)]
    if closures is not None and np.shape(closures) != (3,):
        raise PanelError(f"closures must be 'mild', 'strong' or three numbers, not {closures!r}")
    return closures


def _closed(
    random: np.random.Generator,
    rule: Sequence[float],
    errors: NDArray[np.float64],
    sizes: NDArray[np.float64],
    absent: NDArray[np.bool_],
) -> NDArray[np.bool_]:
    """By (fund, month): whether it closed after an earlier month in which it was present."""
    constant, on_performance, on_size = rule
    closed, performance = np.zeros(errors.shape, bool), np.zeros(errors.shape[1])
    for t, present in enumerate(~absent.T[:-1]):
        performance = 0.9 * performance + errors[t] * present
        chance = expit(-(constant + on_performance * performance + on_size * (sizes[t] - 5)))
        closed[t + 1] = closed[t] | (present & (random.random(len(chance)) < chance))
    return closed.T


def _common_series(random: np.random.Generator, months: int) -> NDArray[np.float64]:
    return random.multivariate_normal(_MEAN, _COVARIANCE, months, method="cholesky")


def _benchmark_returns(
    random: np.random.Generator, funds: int, factors: NDArray[np.float64]
) -> NDArray[np.float64]:
    """alpha_i + beta_i'F_t, with loadings like those of US equity funds."""
    loadings = random.normal([1.0, 0.2, 0.0, 0.0], [0.15, 0.3, 0.3, 0.1], (funds, len(FACTORS)))
    return random.normal(0, 0.1, (funds, 1)) + loadings @ factors.T


def _panel(
    variables: dict[str, NDArray[np.float64]],
    factors: NDArray[np.float64],
    times: pd.DatetimeIndex,
    slope: float,
) -> xr.Dataset:
    content: dict[str, Any] = {name: (("unit", "time"), values) for name, values in variables.items()}
    content |= {name: ("time", series.copy()) for name, series in zip(FACTORS, factors.T, strict=True)}
    coordinates = {
        "unit": np.arange(1, len(variables["ret"]) + 1),
        "time": ("time", times, {"freq": "monthly"}),
    }
    return xr.Dataset(content, coordinates, {"source": "simulated", "true_slope": float(slope)})
