"""What a result shows of a fit: its table, its facts, and the checks of its instruments."""

from typing import Any

import numpy as np
import pandas as pd

from daskpanel.estimators._linear import Floats
from daskpanel.estimators.feols._algebra import Regression, regress
from daskpanel.estimators.feols._covariance import Covariance
from daskpanel.estimators.feols._design import Column, Named, absorbed, spelt
from daskpanel.estimators.feols._fit import Fit, chosen
from daskpanel.estimators.feols._imprint import Imprint
from daskpanel.estimators.feols._prediction import Predictor
from daskpanel.estimators.feols._result import FeolsResult
from daskpanel.results._coefficients import CoefficientResult, coefficient_table


def fields(fit: Fit, about: dict[str, Any]) -> tuple[Any, ...]:
    """Those of a `ModelResult`."""
    table, matrix = _table(fit, fit.design.regressors, fit.regression, fit.covariance)
    raw, known = fit.covariance.raw, fit.regression.span.identified
    raw = None if raw is None else np.where(known & known[:, None], raw, np.nan)
    return table, ("term",), about, matrix, fit.model, Imprint.of(fit), Predictor.of(fit), raw


def facts(fit: Fit) -> dict[str, Any]:
    return _about(fit, fit.covariance) | _fit_statistics(fit) | fit.design.coding


def feols_result(fit: Fit) -> FeolsResult:
    about, design = facts(fit), fit.design
    if fit.instrumented is None:
        return FeolsResult(*fields(fit, about), {}, None, None)  # type: ignore[call-arg]
    estimates = fit.regression.estimates[[list(design.regressors).index(name) for name in design.endogenous]]
    checks, stages = fit.instrumented.diagnostics(fit.covariances, estimates, about["level"]), {}
    for name, (stage, covariance) in zip(design.endogenous, checks.stages, strict=True):
        own = _about(fit, covariance) | {"title": "First stage", "y": name, "formula": None}
        table, matrix = _table(fit, design.exogenous | design.instruments, stage, covariance)
        stages[name] = CoefficientResult(table, ("term",), own, matrix)
    strengths = [row["statistic"] for row in checks.tests if row["test"] == "first stage"]
    about |= {
        "title": "Two-stage least squares",
        "instrumented": list(design.endogenous),
        "instruments": list(design.instruments),
        "first_stage_f": float(np.min(strengths)),
        "notes": about["notes"] + checks.cautions,
    }
    return FeolsResult(*fields(fit, about), stages, pd.DataFrame(checks.tests), checks.confidence_set)  # type: ignore[call-arg]


def _table(
    fit: Fit, named: Named, regression: Regression, covariance: Covariance
) -> tuple[pd.DataFrame, Floats]:
    within, variables = fit.inference.within, chosen(fit.columns, named)
    if fit.model.formula.intercept:  # it absorbs a constant regressor, as an effect would
        constant = chosen(fit.columns, {"": Column()})
        for own in variables.T[1:]:
            own[:] = regress(within, own, constant).equation.residual
    gone = np.linalg.norm(within.root @ variables, axis=0) <= within.noise @ np.abs(variables)
    status = np.select(
        [regression.span.identified, gone], ["ok", "not identified: absorbed"], "not identified: collinear"
    )
    matrix = covariance.matrix * (not regression.exact)
    return coefficient_table(
        list(named), regression.estimates, matrix, status, covariance.freedom, fit.model.level
    )


def _about(fit: Fit, covariance: Covariance) -> dict[str, Any]:
    model, formula, inference, sample = fit.model, fit.model.formula, fit.inference, fit.inference.sample
    ways = "two" if len(model.groups) == 2 else "multi"
    repair = f"The {ways}-way covariance had a negative eigenvalue, which was set to zero."
    return {
        "level": model.level,
        "weights": model.weights and model.weights.name,
        "sample": model.only and f"{model.only[0].name} = {spelt(model.only[1])}",
        "where": model.where and model.where.name,
        "title": "Least squares",
        "formula": formula.name,
        "y": formula.y.name,
        "absorbed": [effect.name for effect in formula.effects],
        "levels": [len(sample.levels[absorbed(effect).factor]) for effect in formula.effects] or None,
        "absorbed_parameters": inference.within.rank,
        "errors": inference.description,
        "correction": model.correction if model.groups else None,
        "freedom": float(covariance.freedom),
        "rows_used": sample.rows,
        "rows_left_out": sample.left_out,
        "notes": inference.cautions(bool(formula.endogenous)) + [repair] * (covariance.raw is not None),
    }


def _fit_statistics(fit: Fit) -> dict[str, Any]:
    within, formula, squares = fit.inference.within, fit.model.formula, fit.regression.squares
    j = fit.columns.index(fit.design.y)
    total = within.spreads[j] if formula.has_constant else within.squares[j]
    unexplained, left = squares / total if total > 0 else np.nan, np.square(within.root[:, j]).sum()
    scale = (fit.inference.sample.rows - formula.has_constant) / fit.inference.freedom(fit.regression.rank)
    return {
        "r_squared": float(1 - unexplained),
        "adjusted_r_squared": float(1 - unexplained * scale),
        "within_r_squared": float(1 - squares / left)
        if formula.effects and left > within.noise[j] ** 2
        else None,
    }
