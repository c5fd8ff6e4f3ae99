"""Evidence for the errors that allow for shared shocks, the weights that allow for closures, and their warnings."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from daskpanel.estimators.slopes._one_step import one_step
from daskpanel.estimators.slopes._recursive_iv import recursive_iv
from daskpanel.estimators.slopes._result import SlopeResult
from daskpanel.estimators.slopes._two_step import two_step
from daskpanel.simulate._funds import CLOSURE_RULES, FACTORS, fund_panel
from daskpanel.simulate._monte_carlo import monte_carlo
from daskpanel.studies import _fund_designs as designs
from daskpanel.studies._comparison import Study, mean, standard_deviation

_SIZE: dict[str, Any] = {"funds": 2000, "months": 61}
_TWO_WAY = ("unit", "time")
_FITS: dict[str, Callable[..., SlopeResult]] = {
    "one_step": one_step,
    "two_step": two_step,
    "recursive_iv": recursive_iv,
    "one_step, 3 lags": partial(one_step, lags=3),
    "recursive_iv, 3 lags": partial(recursive_iv, lags=3),
    "attrition": partial(recursive_iv, attrition=True),
}


@dataclass(frozen=True)
class Design:
    make: Callable[[np.random.Generator], xr.Dataset]
    fits: Sequence[str]
    options: Mapping[str, Any] = field(default_factory=dict)


def _funds(**options: Any) -> Callable[[np.random.Generator], xr.Dataset]:
    options = _SIZE | {"slope": 0} | options
    return lambda random: fund_panel(**options, seed=random)


def _market(rule: designs.Rule, **options: Any) -> Callable[[np.random.Generator], xr.Dataset]:
    return partial(designs.market_panel, rule=rule, **_SIZE | options)


_BOTH, _WEIGHTED = ("one_step", "recursive_iv"), ("recursive_iv", "attrition")
_SHORT = {"funds": 600, "months": 37, "slope": -0.2, "omitted_factor": 1.5, "size_correlation": 0.6}
_SHOCKS = {
    "independent funds": Design(_funds(feedback=0), _BOTH),
    "omitted factor": Design(_funds(feedback=0, omitted_factor=0.5), (*_BOTH, "two_step")),
    "400 funds, larger loadings": Design(
        _funds(funds=400, feedback=0, omitted_factor=1, size_correlation=-0.5), _BOTH
    ),
    "common regressor": Design(designs.common_regressor, ["one_step"], {"x": "industry"}),
    "persistent factor": Design(
        _funds(feedback=0, omitted_factor=0.5, persistence=0.5),
        (*_BOTH, "one_step, 3 lags", "recursive_iv, 3 lags"),
    ),
    "families": Design(
        _funds(funds=600, feedback=0, omitted_factor=0.5, families=40), _BOTH, {"cluster": ("family", "time")}
    ),
    "stormy styles": Design(designs.stormy_styles, _BOTH),
    "short and ragged": Design(_funds(**_SHORT, unbalanced=True, feedback=0), ["one_step"]),
    "short and ragged, feedback": Design(_funds(**_SHORT, unbalanced=True), ["recursive_iv"]),
    "crashes": Design(designs.crashes, _BOTH),
    "growing funds": Design(designs.growing_funds, _BOTH),
}
_MILD, _STRONG = (designs.logit(*CLOSURE_RULES[name]) for name in ("mild", "strong"))
_CLOSURES = {
    "random": Design(_funds(closures=(5.4, 0, 0)), ["recursive_iv"]),
    "random, omitted factor": Design(_funds(closures=(5.4, 0, 0), omitted_factor=0.5), ["recursive_iv"]),
    "market, mild": Design(_market(_MILD), _WEIGHTED),
    "market, strong": Design(_market(_STRONG), ("one_step", *_WEIGHTED)),
    "market, mild, omitted factor": Design(_market(_MILD, omitted_factor=0.5), _WEIGHTED),
    "market, strong, omitted factor": Design(_market(_STRONG, omitted_factor=0.5), _WEIGHTED),
    "market, severe": Design(_market(designs.logit(6, 0.5, 1.2)), _WEIGHTED),
    "strong": Design(_funds(closures="strong"), ("one_step", *_WEIGHTED)),
    "small laggards": Design(_market(designs.small_laggards), _WEIGHTED),
    "yearly review": Design(_market(designs.yearly_review), _WEIGHTED),
    "long and rough": Design(
        _market(_STRONG, funds=800, months=121, slope=-0.2, rough=True),
        _WEIGHTED,
        {"min_periods": 24},
    ),
    "bear markets": Design(_market(designs.bear_markets), _WEIGHTED),
    "shrinking funds": Design(_market(designs.shrinking_funds, funds=1500, months=73, rough=True), _WEIGHTED),
}
_ROLLING = {
    "omitted factor": Design(_funds(feedback=0, omitted_factor=0.5), _BOTH),
    "independent funds": Design(_funds(funds=400, feedback=0), _BOTH),
}

Judge = Callable[[Callable[..., SlopeResult], float], dict[str, Any]]


def _experiment(
    designs: Mapping[str, Design], judge: Judge, random: np.random.Generator
) -> list[dict[str, Any]]:
    """Each design has a stream of its own, so that the others do not change its samples."""
    rows, root = [], int(random.integers(2**63))
    for name, design in designs.items():
        stream = np.random.default_rng([root, *name.encode()])
        panel = design.make(stream)
        model = {
            "y": "ret",
            "x": "lag(log(tna))",
            "factors": [factor for factor in FACTORS if factor in panel],
            "cluster": _TWO_WAY,
            "seed": int(stream.integers(2**63)),
        }
        for fit in design.fits:
            estimator = partial(_FITS[fit], panel, **model | dict(design.options))
            rows.append({"design": name, "estimator": fit} | judge(estimator, panel.attrs["true_slope"]))
    return rows


def _intervals(estimator: Callable[..., SlopeResult], truth: float) -> dict[str, Any]:
    """One two-way fit also gives the default's error, and the evidence from which the default warns."""
    data = estimator(reps=None).to_xarray()
    row = {name: each.item() for name, each in data.data_vars.items()}
    (shocks,), evidence = data.attrs["evidence"]["shocks"].values(), data.attrs["evidence"]
    return {
        "bias": row["estimate"] - truth,
        "error by unit": row["unit_error"],
        "two-way error": row["std_error"],
        "covers by unit": abs(row["estimate"] - truth) <= ndtri(0.975) * row["unit_error"],
        "covers two-way": row["conf_low"] <= truth <= row["conf_high"],
        "shared shocks noted": shocks["shared"],
        "persistence noted": shocks["persistent"],
        "closures noted": evidence["closures"]["selective"],
        "feedback noted": any(note.startswith("Feedback") for note in data.attrs["notes"]),
        "timing noted": any("Lag it" in note for note in data.attrs["notes"]),
    }


def _windows(estimator: Callable[..., SlopeResult], truth: float) -> dict[str, Any]:
    fit = estimator(window=36, reps=399)
    bands, compared = fit.bands(), fit.compare_windows()
    return {
        "constancy test rejects": fit.constancy_test()["p_value"].iloc[0] <= 0.05,
        "first window differs from last": compared["p_value"].iloc[0] <= 0.05,
        "any adjusted test rejects": (compared["p_adjusted"] <= 0.05).any(),
        "band misses a window": ((bands["conf_low"] > truth) | (bands["conf_high"] < truth)).any(),
    }


def _summarised(draws: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for (design, estimator), group in draws.drop(columns="replicate").groupby(
        ["design", "estimator"], sort=False
    ):
        measured = {"spread": standard_deviation(group["bias"])} if "bias" in group else {}
        measured |= {name: mean(group[name]) for name in group.columns[2:]}
        rows += [(design, estimator, name, *values) for name, values in measured.items()]
    return pd.DataFrame(rows, columns=["design", "estimator", "statistic", "ours", "mc_error"])


def _table(designs: Mapping[str, Design], judge: Judge, reps: int, seed: int) -> pd.DataFrame:
    return _summarised(monte_carlo(partial(_experiment, designs, judge), reps=reps, seed=seed))


_NOTES = ("These methods go beyond the paper.", "The spread is the standard deviation of the estimates.")
STUDIES = {
    "scale-shocks": Study(
        "Funds that share shocks: 95% intervals by unit and two-way",
        partial(_table, _SHOCKS, _intervals),
        500,
        _NOTES,
    ),
    "scale-shock-windows": Study(
        "Two-way tests across 26 windows of 36 months under a constant slope, nominal 5%",
        partial(_table, _ROLLING, _windows),
        500,
        _NOTES[:1],
    ),
    "scale-closures": Study(
        "Funds that close after bad returns: 95% intervals with and without survival weights",
        partial(_table, _CLOSURES, _intervals),
        500,
        _NOTES,
    ),
}
