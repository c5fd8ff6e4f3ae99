"""Do the bank study's estimates recover a known cost function, and do its intervals and tests keep their level?"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskpanel.banks._call_reports import CALL_REPORT_MODEL
from daskpanel.banks._cost import CostFunction, cost_function
from daskpanel.simulate._banks import BINARY_COVARIATES, bank_panel
from daskpanel.studies._comparison import Study, averages

_SHAPE: dict[str, Any] = {"banks": 800, "quarters": 8}
_REPS = 499


def _fit(panel: xr.Dataset, random: np.random.Generator, **options: Any) -> CostFunction:
    return cost_function(
        panel, **CALL_REPORT_MODEL, discrete=BINARY_COVARIATES, seed=int(random.integers(2**63)), **options
    )


def _scores(panel: xr.Dataset, model: CostFunction, **options: Any) -> dict[str, float]:
    table = model.expansion_path(reps=_REPS, **options).tidy()
    truth = panel["true_expansion_path"].isel(time=-1).sel(unit=table["unit"].to_numpy()).to_numpy()
    return {
        "neighbours": model.neighbors,
        "true measure": np.median(truth),
        "estimate": table["estimate"].median(),
        "coverage 95%": ((table["conf_low"] <= truth) & (truth <= table["conf_high"])).mean(),
        "width": (table["conf_high"] - table["conf_low"]).median(),
    } | {
        f"called {name}": (table["returns"] == name).mean()
        for name in ("increasing", "constant", "decreasing")
    }


def _recovery_experiment(random: np.random.Generator) -> list[dict[str, Any]]:
    rows = []
    for returns, elasticity in (("increasing", 0.85), ("constant", 1.0), ("decreasing", 1.15)):
        panel = bank_panel(**_SHAPE, elasticity=elasticity, seed=random)
        rows.append({"returns": returns, "method": "default"} | _scores(panel, model := _fit(panel, random)))
        if returns == "constant":
            variants = {
                "bias-corrected": _scores(panel, model, interval="bias-corrected"),
                "weights by row": _scores(panel, model, by="row"),
                "as published, all components": _scores(
                    panel, _fit(panel, random, holdout="row"), by="row", interval="bias-corrected"
                ),
                "six components": _scores(panel, _fit(panel, random, components=6)),
            }
            rows += [{"returns": returns, "method": method} | scores for method, scores in variants.items()]
    return rows


def _elasticity_experiment(random: np.random.Generator) -> list[dict[str, Any]]:
    rows = []
    for truth in (0.7, 1.0, 1.2):
        table = (
            _fit(bank_panel(**_SHAPE, elasticity=truth, seed=random), random)
            .expansion_path(reps=_REPS)
            .tidy()
        )
        covered = (table["elasticity_low"] <= truth) & (truth <= table["elasticity_high"])
        rows.append(
            {"elasticity": truth, "estimate": table["elasticity"].median(), "coverage 95%": covered.mean()}
        )
    return rows


def _pilot_experiment(random: np.random.Generator) -> list[dict[str, Any]]:
    rows = []
    for curvature in (0.0, 0.1):
        panel = bank_panel(**_SHAPE, elasticity=0.9, curvature=curvature, seed=random)
        model = _fit(panel, random)
        for pilot in (1, 1.5, 2, 4, 8):
            scores = _scores(panel, model, pilot=pilot)
            rows.append(
                {"curvature": curvature, "pilot": pilot}
                | {name: scores[name] for name in ("coverage 95%", "width")}
            )
    return rows


def _equity_experiment(random: np.random.Generator) -> list[dict[str, Any]]:
    panel = bank_panel(banks=600, quarters=5, seed=random)
    model = _fit(panel, random, neighbors=800, smoothing=0.7)
    rows = []
    for pilot in (None, 4):
        table = model.equity_test(pilot=pilot, reps=_REPS).tidy()
        truth = panel["true_equity_derivative"].isel(time=-1).sel(unit=table["unit"].to_numpy()).to_numpy()
        rows.append(
            {
                "pilot": str(pilot),
                "coverage 95%": ((table["conf_low"] <= truth) & (truth <= table["conf_high"])).mean(),
            }
        )
    return rows


def _translog_experiment(random: np.random.Generator) -> list[dict[str, Any]]:
    rows = []
    for banks in (1000, 5000):
        panel = bank_panel(banks=banks, quarters=2, seed=random).isel(time=[0])
        # Cobb-Douglas, which the translog nests.
        panel["cost"] = panel["price_labor"] * panel["securities"] * np.exp(random.normal(0, 0.2, (banks, 1)))
        model = cost_function(panel, **CALL_REPORT_MODEL, neighbors=100)
        for covariance in ("HC0", "HC3"):
            rejects = model.translog_test(vcov=covariance).tidy()["p_value"][0] <= 0.05
            rows.append({"banks": banks, "covariance": covariance, "rejects at 5%": float(rejects)})
    return rows


_DESIGN = "800 banks over 8 quarters, with persistent bank effects and cross-validated bandwidths."
STUDIES: Mapping[str, Study] = {
    "bank-returns": Study(
        "Expansion-path measures under known returns to scale",
        partial(averages, _recovery_experiment, ("returns", "method")),
        30,
        (_DESIGN,),
    ),
    "bank-elasticity": Study(
        "Elasticities of cost, where the true one is known",
        partial(averages, _elasticity_experiment, ("elasticity",)),
        30,
        (_DESIGN,),
    ),
    "bank-pilot": Study(
        "Coverage by the size of the bootstrap's pilot",
        partial(averages, _pilot_experiment, ("curvature", "pilot")),
        30,
        (_DESIGN,),
    ),
    "bank-equity": Study(
        "Intervals for the derivative in equity: 600 banks, 5 quarters",
        partial(averages, _equity_experiment, ("pilot",)),
        20,
    ),
    "bank-translog": Study(
        "The translog test when the translog is true",
        partial(averages, _translog_experiment, ("banks", "covariance")),
        400,
    ),
}
