"""Funds with noisy alphas: the coverage of their quantiles, and tests of luck against skill."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from scipy.signal import lfilter

from daskpanel.estimators._linear import Floats
from daskpanel.estimators.quantiles._coef_quantiles import coef_quantiles
from daskpanel.funds._luck import luck_test
from daskpanel.simulate._monte_carlo import monte_carlo
from daskpanel.studies._comparison import Study, averages, mean

_NOISE, _QUANTILE_REPS, _LUCK_REPS = 1.5, 99, 199
_TAILS, _LUCK_TAU = np.array([0.1, 0.9]), [0.01, 0.1, 0.9, 0.99]
# Quantile functions, of mean 0 and variance 1.
_SHAPES: dict[str, Callable[[Floats], Floats]] = {
    "normal": stats.norm.ppf,
    "right": lambda share: (stats.gamma.ppf(share, 4) - 4) / 2,
    "left": lambda share: (4 - stats.gamma.isf(share, 4)) / 2,
    "log-normal": lambda share: (np.exp(stats.norm.ppf(share) / 2 - 1 / 8) - 1) / np.sqrt(np.expm1(1 / 4)),
    "bounded": lambda share: (stats.beta.ppf(share, 3, 2) - 0.6) / 0.2,
}


@dataclass(frozen=True)
class Funds:
    """Returns are alpha, plus loadings on `factors` with a deviation of 4.5, plus noise with one of 1.5.

    Attributes:
        lives: The shortest and the longest history. Each is one stretch, placed at random.
        share: Noise's share of the estimated alphas' variance, which sets the spread of the true ones.
        skilled: In place of that, the share of funds whose alpha is 0.3; the others have none.
        tails: The degrees of freedom of t noise.
        unequal: The deviation of the log of the noise's size across funds.
        omitted: The mean and deviation of loadings on an omitted standard normal factor.
        styles: Funds fall into this many styles, each with an omitted factor of its own.
        storms: The deviation of the log of a persistent volatility that all funds share.
        skewed: The noise is a centred gamma(4), skewed to the left.
    """

    funds: int
    lives: tuple[int, int] = (60, 60)
    share: float = 1.0
    shape: str = "normal"
    skilled: float = 0.0
    factors: int = 1
    tails: float | None = None
    unequal: float = 0.0
    omitted: tuple[float, float] = (0.0, 0.0)
    styles: int = 1
    storms: float = 0.0
    skewed: bool = False

    @property
    def names(self) -> list[str]:
        return [f"f{number}" for number in range(1, self.factors + 1)]

    def alphas(self, shares: Floats) -> Floats:
        """The true quantiles."""
        noise = _NOISE**2 * np.mean(1 / np.arange(self.lives[0], self.lives[1] + 1))
        return np.sqrt(noise * (1 / self.share - 1)) * _SHAPES[self.shape](shares) + 0.3 * (
            shares > 1 - self.skilled
        )

    def _errors(self, random: np.random.Generator) -> Floats:
        shape = self.funds, self.lives[1]
        if self.tails:
            errors = random.standard_t(self.tails, shape) * np.sqrt(1 - 2 / self.tails)
        else:
            errors = (4 - random.gamma(4, size=shape)) / 2 if self.skewed else random.normal(size=shape)
        errors *= _NOISE * np.exp(random.normal(-(self.unequal**2), self.unequal, (self.funds, 1)))
        shocks = random.normal(size=(self.styles, shape[1]))[np.arange(self.funds) % self.styles]
        errors += random.normal(*self.omitted, (self.funds, 1)) * shocks
        weather = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], random.normal(size=shape[1] + 50))[50:]
        return errors * np.exp(self.storms * weather - self.storms**2)

    def panel(self, random: np.random.Generator) -> xr.Dataset:
        months, alphas = np.arange(self.lives[1]), self.alphas(random.random(self.funds))
        factors = random.normal(0.5, 4.5, (self.factors, len(months)))
        loadings = random.normal(np.arange(self.factors) == 0, 0.2, (self.funds, self.factors))
        returns = alphas[:, None] + loadings @ factors + self._errors(random)
        lives = random.integers(self.lives[0], self.lives[1] + 1, (self.funds, 1))
        births = random.integers(0, len(months) - lives + 1)
        returns[(months < births) | (months >= births + lives)] = np.nan
        series = {name: ("time", values) for name, values in zip(self.names, factors, strict=True)}
        variables: dict[str, Any] = {"ret": (("unit", "time"), returns), "alpha": ("unit", alphas), **series}
        return xr.Dataset(variables, {"unit": np.arange(self.funds), "time": months}, {"source": "simulated"})


NOISY = {
    "300 funds, 44% noise": Funds(300, share=0.44),
    "1,000 funds, 30% noise": Funds(1000, share=0.3),
    "right-skewed": Funds(1000, share=0.3, shape="right"),
    "left-skewed": Funds(1000, share=0.3, shape="left"),
    "3,000 unequal funds, 48% noise": Funds(3000, (24, 120), 0.48, tails=4, unequal=0.4),
    "omitted factor": Funds(1000, share=0.3, omitted=(0.5, 0.5)),
    "300 funds, 3% noise": Funds(300, share=0.03),
    "untuned: log-normal, three factors": Funds(
        600, (30, 150), 0.35, "log-normal", factors=3, tails=6, unequal=0.5
    ),
    "untuned: bounded, short, styles": Funds(
        1200, (20, 48), 0.55, "bounded", omitted=(0.3, 0.7), styles=3, storms=0.3
    ),
}
_LUCKY = Funds(500, (12, 180), tails=4, unequal=0.4, omitted=(0.5, 0.5))
LUCKY = {
    "no skill": _LUCKY,
    "10% skilled": replace(_LUCKY, skilled=0.1),
    "skewed noise": Funds(400, (24, 96), skewed=True, omitted=(0.6, 0.3), styles=5),
    "untuned: short, t(3), styles": Funds(
        800, (10, 60), factors=3, tails=3, unequal=0.5, omitted=(1.0, 0.4), styles=3
    ),
    "untuned: few, long, storms": Funds(80, (60, 240), tails=6, storms=0.6, omitted=(0.3, 1.0), styles=10),
}


def _warned(fit: Any) -> dict[str, bool]:
    """Whether each warning names alpha, and whether either names any coefficient."""
    noise, shocks = ([note for note in fit._about["notes"] if word in note] for word in ("debias=", "block="))
    return {
        "noise warning": "intercept" in "".join(noise),
        "shock warning": "intercept" in "".join(shocks),
        "either, of any term": bool(noise or shocks),
    }


def _quantile_experiment(funds: Funds, random: np.random.Generator) -> list[dict[str, Any]]:
    panel, seed, rows = funds.panel(random), int(random.integers(2**63)), []
    truths = funds.alphas(_TAILS), np.quantile(panel["alpha"], _TAILS, method="averaged_inverted_cdf")
    fit = partial(coef_quantiles, panel, "ret", funds.names, tau=list(_TAILS), reps=_QUANTILE_REPS, seed=seed)
    for method, found in (("default", fit()), ("debiased", fit(debias=True, design="both"))):
        alpha = {name: values[:, :, 0, 0] for name, values in found._columns("adjusted").items()}
        for at, estimate in np.ndenumerate(alpha["estimate"]):
            truth, low, high = truths[at[1]][at[0]], alpha["conf_low"][at], alpha["conf_high"][at]
            row = {
                "method": method + ", deterministic" * at[1],
                "tau": _TAILS[at[0]],
                "miss": estimate - truth,
            }
            row |= {"covers": low <= truth <= high, "std_error": (high - low) / (2 * stats.norm.ppf(0.975))}
            rows.append(row | _warned(found))
    return rows


def _quantile_table(funds: Funds, reps: int, seed: int) -> pd.DataFrame:
    draws, rows = monte_carlo(partial(_quantile_experiment, funds), reps=reps, seed=seed), []
    for labels, cell in draws.groupby(keys := ["method", "tau"], sort=False):
        row = dict(zip(keys, labels, strict=True))
        row["ours"], row["mc_error"] = mean(cell["covers"])
        row |= {"bias": cell["miss"].mean(), "spread": cell["miss"].std()}
        rows.append(row | cell.loc[:, "std_error":].mean().to_dict())
    return pd.DataFrame(rows)


def _luck_experiment(funds: Funds, random: np.random.Generator) -> list[dict[str, Any]]:
    panel, seed, rows = funds.panel(random), int(random.integers(2**63)), []
    for method in ("wild", "fama-french", "kosowski"):
        fit = luck_test(panel, "ret", funds.names, method=method, tau=_LUCK_TAU, reps=_LUCK_REPS, seed=seed)
        p_values, found = fit.tidy()["p_value"], fit.false_discoveries()
        rejects = {f"rejects at {tau:g}": p <= 0.05 for tau, p in zip(_LUCK_TAU, p_values, strict=True)}
        picked = (found["false_discovery_rate"] <= 0.1) & (found["statistic"] > 0)
        false = (panel["alpha"].to_numpy()[picked] <= 0).sum() / max(picked.sum(), 1)
        row = {"method": method, **rejects, "share skilled": fit.shares()["skilled"]}
        rows.append(row | {"false discoveries at 0.1": false, "warned": bool(fit._about["notes"])})
    return rows


def _luck_table(funds: Funds, reps: int, seed: int) -> pd.DataFrame:
    return averages(partial(_luck_experiment, funds), ("method",), reps, seed)


def _by_design(
    table: Callable[[Funds, int, int], pd.DataFrame], designs: Mapping[str, Funds], reps: int, seed: int
) -> pd.DataFrame:
    """Each design starts from the seed, so that its figures do not depend on the others."""
    tables = {name: table(funds, reps, seed) for name, funds in designs.items()}
    return pd.concat(tables, names=["design"]).reset_index("design").reset_index(drop=True)


STUDIES = {
    "noisy-alphas": Study(
        "Coverage of the quantiles of noisy alphas, by default and debiased",
        partial(_by_design, _quantile_table, NOISY),
        500,
        (
            f"`ours` is the coverage at 95%, with {_QUANTILE_REPS} replicates. `spread` is the deviation of the "
            "estimate from the truth over samples. It should match `std_error`, the mean interval's width over 3.92.",
        ),
    ),
    "luck": Study(
        "Rejections at 5% by three tests of luck against skill",
        partial(_by_design, _luck_table, LUCKY),
        500,
        (f"Each test has {_LUCK_REPS} replicates.",),
    ),
}
