"""Simulated quarterly bank panels with known returns to scale."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError
from daskpanel._options import whole_number
from daskpanel._public import public
from daskpanel._public._limits import check_size
from daskpanel.simulate._monte_carlo import Seed, as_generator
from daskpanel.simulate._shapes import Varying, fitting, period_starts

Floats = NDArray[np.float64]

# Each quantity's median share of assets, the spread of its log between banks, and, for an output, its cost
# per dollar. The shares are near those of US banks in 1995.
_OUTPUTS = {
    "consumer_loans": (0.06, 0.8, 0.06),
    "business_loans": (0.14, 0.6, 0.05),
    "real_estate_loans": (0.33, 0.6, 0.04),
    "securities": (0.36, 0.45, 0.03),
    "off_balance": (0.0025, 0.8, 0.6),
}
BINARY_COVARIATES = ("holding_company", "statewide_branching", "limited_branching", "unit_banking")
_FIXED = {"premises": (0.016, 0.6), "equity": (0.095, 0.3)}
_MEDIAN_LOG_ASSETS = 11.1
_MEDIAN_LOG_OUTPUT = 8.0


@public
def bank_panel(
    *,
    banks: int = 2000,
    quarters: int = 40,
    rows: int | None = None,
    elasticity: float = 0.9,
    curvature: Varying = 0.0,
    equity_elasticity: Varying = -0.05,
    bank_effect: Varying = 0.15,
    noise: Varying = 0.08,
    seed: Seed = 0,
) -> xr.Dataset:
    """Banks with the variables of `banks.from_call_reports`, four binary covariates, and a known cost function.

    With s the log of a weighted sum of the five outputs, measured from the typical bank's,

        log(cost / price_labor) = elasticity * s + curvature * s^2 / 2 + equity_elasticity * log(equity)
                                  + relative prices, time and the binary covariates + bank effect + noise.

    So cost rises by `elasticity + curvature * s` percent when all outputs do by one. Sizes are log-normal
    with a Pareto tail, output mixes persist, and banks enter and leave. `true_expansion_path` holds each
    row's expansion-path measure, and `true_equity_derivative` its derivative of cost in equity, without the
    noise.

    Args:
        rows: Keep exactly this many bank-quarters, by ending histories early. About 70% of the grid
            otherwise.
        elasticity: Below 1 for increasing returns, 1 for constant, above 1 for decreasing.
        bank_effect: The standard deviation of each bank's permanent effect on log cost.
        noise: That of each row's own error.
        seed: A number or a NumPy generator.

    Example:
        >>> panel = dp.simulate.bank_panel(banks=100, quarters=4)
        >>> dp.describe(panel, ["log(assets)", "log(cost)"])
    """
    shape = (whole_number("banks", banks, 2), whole_number("quarters", quarters, 2))
    check_size("a panel", banks=banks, quarters=quarters, variables=18)
    times = period_starts("quarters", quarters, "2006-10-01", 3)
    bend, by_equity = (
        fitting("curvature", curvature, shape),
        fitting("equity_elasticity", equity_elasticity, shape),
    )
    bank_spread, row_spread = fitting("bank_effect", bank_effect, (banks, 1)), fitting("noise", noise, shape)
    random = as_generator(seed)
    clock = np.linspace(0, 1, shape[1])

    def persistent(spread: float, drift: float = 0.03) -> Floats:
        return random.normal(0, spread, (shape[0], 1)) + random.normal(0, drift, shape).cumsum(axis=1)

    tail = random.exponential(0.85, (shape[0], 1)) - 0.72
    log_assets = _MEDIAN_LOG_ASSETS + persistent(0.75, 0.02) + tail + 0.6 * (clock - 0.5)
    values = {"assets": np.exp(log_assets)}
    for name, (share, spread, *_) in (_OUTPUTS | _FIXED).items():
        values[name] = share * np.exp(log_assets + persistent(spread) + random.normal(0, 0.04, shape))
    rates = 0.07 * np.exp(-0.9 * clock + 0.2 * np.sin(np.arange(shape[1]) / 4))
    values["price_funds"] = 1.2 * rates * np.exp(persistent(0.15, 0.01) + random.normal(0, 0.2, shape))
    values["price_deposits"] = rates * np.exp(persistent(0.2, 0.01) + random.normal(0, 0.1, shape))
    values["price_labor"] = 31 * np.exp(0.4 * clock + persistent(0.2, 0.01) + random.normal(0, 0.05, shape))
    values |= _binary_covariates(random, log_assets, clock)

    output = (
        np.log(sum(weight * values[name] for name, (_, _, weight) in _OUTPUTS.items())) - _MEDIAN_LOG_OUTPUT
    )

    def scale_part(s: Floats) -> Floats:
        return elasticity * s + bend * s**2 / 2

    expected = values["price_labor"] * np.exp(
        4.4
        + scale_part(output)
        + by_equity * np.log(values["equity"] / 6500)
        + 0.15 * np.log(values["price_funds"] / values["price_labor"] / 0.0014)
        + 0.55 * np.log(values["price_deposits"] / values["price_labor"] / 0.0012)
        - 0.1 * clock
        - 0.08 * values["holding_company"]
        + 0.04 * values["limited_branching"]
        + 0.08 * values["unit_banking"]
    )
    values["cost"] = expected * np.exp(
        random.normal(0, bank_spread, (shape[0], 1)) + random.normal(0, row_spread, shape)
    )
    growth = scale_part(output + np.log(1.05)) - scale_part(output + np.log(0.95))
    values["true_expansion_path"] = np.exp(growth) * 0.95 / 1.05
    values["true_equity_derivative"] = by_equity * expected / values["equity"]

    alive = _histories(random, shape, rows)
    coordinates: dict[str, Any] = {
        "unit": np.arange(1, shape[0] + 1),
        "time": ("time", times, {"freq": "quarterly"}),
    }
    variables = {name: (("unit", "time"), np.where(alive, array, np.nan)) for name, array in values.items()}
    return xr.Dataset(variables, coordinates, {"source": "simulated", "true_elasticity": float(elasticity)})


def _binary_covariates(random: np.random.Generator, log_assets: Floats, clock: Floats) -> dict[str, Floats]:
    """Larger banks are more often in holding companies. States loosen their branching rules, and in the last
    third of the sample none binds."""
    odds = np.exp(0.5 * (log_assets.mean(axis=1, keepdims=True) - _MEDIAN_LOG_ASSETS) - 1)
    owned = random.random(odds.shape) < odds / (1 + odds)
    strictness = random.random(odds.shape) - 1.3 * clock
    regime = np.where(clock > 0.66, 0, 1 + (strictness > 0.1) + (strictness > 0.5))
    flags = {name: 1.0 * (regime == number) for number, name in enumerate(BINARY_COVARIATES[1:], 1)}
    return {"holding_company": np.broadcast_to(1.0 * owned, regime.shape)} | flags


def _histories(random: np.random.Generator, shape: tuple[int, int], rows: int | None) -> NDArray[np.bool_]:
    """Which cells are observed: each bank from its entry until its own share of the time left has passed."""
    entry = np.maximum(random.uniform(-4, 0.9, (shape[0], 1)) * shape[1], 0).astype(int)
    age = np.arange(shape[1]) - entry
    wear = np.where(age >= 0, age / (shape[1] * random.uniform(0.05, 1.8, (shape[0], 1))), np.inf)
    if rows is None:
        return wear < 1
    possible = int(np.isfinite(wear).sum())
    if whole_number("rows", rows, shape[0]) > possible:
        raise PanelError(
            f"{shape[0]:,} banks over {shape[1]} quarters give at most {possible:,} rows; ask for more banks"
        )
    alive = np.zeros(shape, bool)
    alive.flat[np.argpartition(wear, rows - 1, axis=None)[:rows]] = True
    return alive
