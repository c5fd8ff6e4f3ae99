"""One model's result, from columns that have had their effects removed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from daskpanel.estimators._linear import Floats
from daskpanel.estimators.effects._layout import Column
from daskpanel.estimators.effects._source import Read, Source
from daskpanel.estimators.feols._algebra import Regression, regress
from daskpanel.estimators.feols._covariance import Block, Covariance, Inference
from daskpanel.estimators.feols._design import Design, Named, absorbed
from daskpanel.estimators.feols._instruments import Instrumented
from daskpanel.estimators.feols._prediction import Predictor
from daskpanel.estimators.feols._result import FeolsResult
from daskpanel.results._coefficients import CoefficientResult, coefficient_table
from daskpanel.terms._formula import Formula


@dataclass(frozen=True)
class Fitting:
    """`facts` are recorded with every result."""

    inference: Inference
    columns: list[Column]
    source: Source
    read: Read
    facts: dict[str, Any]

    def _chosen(self, named: Named) -> Floats:
        places = {column: i for i, column in enumerate(self.columns)}
        return np.eye(len(places))[:, [places[column] for column in named.values()]]

    def _occurring(self, named: Named) -> Named:
        """Without the dummies of combinations that no row has."""
        squares = dict(zip(self.columns, self.inference.within.squares, strict=True))
        return {name: each for name, each in named.items() if squares[each] or len(each.dummies) < 2}

    def result(self, formula: Formula, design: Design) -> FeolsResult:
        within, sample = self.inference.within, self.inference.sample
        design = Design(
            design.y,
            self._occurring(design.exogenous),
            self._occurring(design.endogenous),
            self._occurring(design.instruments),
            design.coding,
        )
        y, regressors = self._chosen({"": design.y})[:, 0], design.regressors
        first = design.exogenous | design.instruments
        fit = regress(within, y, self._chosen(regressors), self._chosen(first) if design.endogenous else None)
        self.inference.freedom(fit.rank)
        blocks = {"fit": Block([fit.equation], fit.rank)}
        if design.endogenous:
            parts = map(self._chosen, (design.exogenous, design.endogenous, design.instruments))
            instrumented = Instrumented(within, list(design.endogenous), fit, *parts)
            blocks |= instrumented.blocks
        found = dict(zip(blocks, self.inference.covariances(list(blocks.values()), fit.hat), strict=True))
        about = self._about(formula, found["fit"]) | self._fit_statistics(formula, design.y, fit)
        about |= design.coding
        stages, tests, confidence_set = {}, None, None
        if design.endogenous:
            estimates = fit.estimates[[list(regressors).index(name) for name in design.endogenous]]
            checks = instrumented.diagnostics(found, estimates, about["level"])
            tests, confidence_set = pd.DataFrame(checks.tests), checks.confidence_set
            for name, (stage, covariance) in zip(design.endogenous, checks.stages, strict=True):
                own = self._about(formula, covariance) | {"title": "First stage", "y": name, "formula": None}
                table, matrix = self._table(first, stage, covariance)
                stages[name] = CoefficientResult(table, ("term",), own, matrix)
            strengths = [row["statistic"] for row in checks.tests if row["test"] == "first stage"]
            about |= {
                "title": "Two-stage least squares",
                "instrumented": list(design.endogenous),
                "instruments": list(design.instruments),
                "first_stage_f": float(np.min(strengths)),
                "notes": about["notes"] + checks.cautions,
            }
        effects = [absorbed(effect) for effect in formula.effects]
        predictor = Predictor.of(formula, regressors, fit, effects, within, sample, self.source, self.read)
        table, matrix = self._table(regressors, fit, found["fit"])
        return FeolsResult(table, ("term",), about, matrix, predictor, stages, tests, confidence_set)

    def _table(self, named: Named, fit: Regression, covariance: Covariance) -> tuple[pd.DataFrame, Floats]:
        within, chosen = self.inference.within, self._chosen(named)
        gone = np.linalg.norm(within.root @ chosen, axis=0) <= within.noise @ chosen
        status = np.select(
            [fit.span.identified, gone & bool(within.effects)],
            ["ok", "not identified: absorbed"],
            "not identified: collinear",
        )
        matrix = covariance.matrix * (not fit.exact)
        return coefficient_table(
            list(named), fit.estimates, matrix, status, covariance.freedom, self.facts["level"]
        )

    def _about(self, formula: Formula, covariance: Covariance) -> dict[str, Any]:
        inference, sample = self.inference, self.inference.sample
        repair = "The multi-way covariance had a negative eigenvalue, which was set to zero."
        return self.facts | {
            "title": "Least squares",
            "formula": formula.name,
            "y": formula.y.name,
            "absorbed": [effect.name for effect in formula.effects],
            "levels": [len(sample.levels[absorbed(effect).factor]) for effect in formula.effects] or None,
            "absorbed_parameters": inference.within.rank,
            "errors": inference.description,
            "correction": inference.errors.correction if inference.errors.groups else None,
            "freedom": float(covariance.freedom),
            "rows_used": sample.rows,
            "rows_left_out": sample.left_out,
            "notes": inference.cautions + [repair] * covariance.repaired,
        }

    def _fit_statistics(self, formula: Formula, y: Column, fit: Regression) -> dict[str, Any]:
        within, j = self.inference.within, self.columns.index(y)
        total = within.spreads[j] if formula.has_constant else within.squares[j]
        unexplained, left = fit.squares / total if total > 0 else np.nan, np.square(within.root[:, j]).sum()
        scale = (self.inference.sample.rows - formula.has_constant) / self.inference.freedom(fit.rank)
        return {
            "r_squared": float(1 - unexplained),
            "adjusted_r_squared": float(1 - unexplained * scale),
            "within_r_squared": float(1 - fit.squares / left)
            if formula.effects and left > within.noise[j] ** 2
            else None,
        }
