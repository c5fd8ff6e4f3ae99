"""What the results of `ols` and `feols` share: effects, predictions and bootstraps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError, silenced
from daskpanel._public import public
from daskpanel.engine._resumable import panel_contents, resumable
from daskpanel.engine._storage import PathLike
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.effects._source import Source
from daskpanel.estimators.feols._covariance import OVER_TIME
from daskpanel.estimators.feols._design import factor_of
from daskpanel.estimators.feols._fit import Fit, fit_model
from daskpanel.estimators.feols._imprint import Imprint
from daskpanel.estimators.feols._model import Model, checked_groups
from daskpanel.estimators.feols._prediction import Predictor
from daskpanel.estimators.resampling._bootstrap import Bootstrap, Plan
from daskpanel.estimators.resampling._result import BootstrapResult
from daskpanel.results._coefficients import RegressionResult, Restriction
from daskpanel.results._kept import kept
from daskpanel.terms._formula import Product, joined, parse_groups
from daskpanel.terms._language import Terms, term_list


@dataclass(frozen=True, eq=False, repr=False)
class ModelResult(RegressionResult):
    """It keeps a reference to its data, which the bootstraps read again. They refuse data that have changed."""

    _model: Model
    _imprint: Imprint
    _predictor: Predictor
    _raw: Floats | None

    def _recipe(self) -> tuple[Any, ...]:
        data = self._model.data
        return panel_contents(data) if isinstance(data, xr.Dataset) else None, vars(self._model) | {
            "data": None
        }

    @public
    def vcov(self, *, raw: bool = False) -> pd.DataFrame:
        """The covariance of the estimates. `raw` gives it before any negative eigenvalue was set to zero."""
        found = super().vcov()
        if raw and self._raw is not None:
            found.iloc[:] = np.asarray(self._raw)
        return found

    @kept
    def fixef(self) -> dict[str, pd.Series]:
        """The effects by level, under names such as "fund", "style^month" and, for slopes, "fund[[market]]".

        The first effect holds the constant. In each connected group, the first level of a later effect is 0.
        """
        return self._predictor.fixef()

    @public
    def predict(self, data: str | Any) -> pd.Series:
        """The fitted values, effects included, for the rows of any table or panel.

        They are NaN where a regressor is missing, or a level was not in the fit. For a panel, or a model with
        lags, they are indexed by unit and time.
        """
        return self._predictor.predict(data)

    @public
    @resumable
    def bootstrap(
        self,
        *,
        kind: str = "wild",
        weights: str = "rademacher",
        impose_null: bool = True,
        by: str | None = None,
        reps: int = 9999,
        null: float | Mapping[str, float] = 0.0,
        terms: Terms | None = None,
        cluster: Terms | None = None,
        level: float | None = None,
        seed: int = 0,
        checkpoint: PathLike | None = None,
    ) -> BootstrapResult:
        """Bootstrap each coefficient's t ratio, for a p-value and the interval that inverts the test.

        Args:
            kind: "wild" multiplies each cluster's residuals by a random weight; "pairs" redraws whole
                clusters.
            weights: "rademacher", "mammen", "webb" or "normal". If `reps` allows every pattern of Rademacher
                or Webb weights, each is used once.
            impose_null: Draw wild replicates from the fit under the null, which is far more accurate.
            by: The clusters that are drawn. By default the fit's, or of several ways the one with fewest clusters.
            null: The value tested, for all terms or by term.
            terms: The terms to test; by default all.
            cluster: How t ratios are studentised; by default as in the fit. () gives White's errors.
            level: By default the fit's.
            checkpoint: A folder or URL that keeps finished work, so that the same call resumes after a crash.
        """
        chosen = None if terms is None else term_list("terms", terms)
        drawn = self._bootstrap(Plan(kind, weights, bool(impose_null), by, reps, seed), cluster)
        return drawn.each_term(chosen, null, self._about["level"] if level is None else level)

    @public
    def bootstrap_wald(
        self,
        restrictions: Restriction | Sequence[Restriction],
        value: float | Sequence[float] = 0.0,
        *,
        weights: str = "rademacher",
        impose_null: bool = True,
        by: str | None = None,
        reps: int = 9999,
        cluster: Terms | None = None,
        seed: int = 0,
    ) -> pd.Series:
        """The joint test of `wald`, with its p-value from the wild cluster bootstrap. The options are `bootstrap`'s.

        Returns:
            The F `statistic`, its `df`, the `p_value`, the number of `reps`, and how many of those `failed` because
            their covariance was not positive.
        """
        self.wald(restrictions, value)  # refuses what cannot be tested
        listed = [restrictions] if isinstance(restrictions, str | Mapping) else list(restrictions)
        multipliers, used = self._multipliers(listed)
        matrix = multipliers @ np.eye(len(used))[used]
        drawn = self._bootstrap(Plan("wild", weights, bool(impose_null), by, reps, seed), cluster)
        return drawn.joint(matrix, np.ravel(value))

    def _bootstrap(self, plan: Plan, cluster: Terms | None) -> Bootstrap:
        model = self._model
        if model.formula.endogenous:
            raise PanelError(
                "the bootstraps are for least squares. To test an instrumented regressor, bootstrap the "
                "instruments in a regression of the outcome on them, or use anderson_rubin()"
            )
        if model.kind in OVER_TIME and cluster is None:
            raise PanelError(
                f"these bootstraps do not keep the correlation between periods that {OVER_TIME[model.kind]} "
                "allows; give cluster="
            )
        texts, drawn = [] if cluster is None else term_list("cluster", cluster), [plan.by] if plan.by else []
        source = model.source([*texts, *drawn])
        groups = model.groups if cluster is None else checked_groups(self._groups(source, texts), "CRV1")
        also = self._groups(source, drawn)
        if not groups and not also:
            raise PanelError("the fit has no clusters to resample; give it cluster=, or give by= here")
        if len(also) > 1:
            raise PanelError(f"by takes one way of grouping rows, not {plan.by!r}")
        fit = self._refit(replace(model, groups=groups, kind="CRV1" if groups else "HC1"), source, also)
        return Bootstrap(fit, plan, (joined(also[0]), factor_of(also[0])) if also else None)

    @staticmethod
    def _groups(source: Source, texts: Sequence[str]) -> list[Product]:
        return [group for text in texts for group in parse_groups(text, source.names)]

    def _refit(self, model: Model, source: Source | None = None, also: Sequence[Product] = ()) -> Fit:
        with silenced():
            fit = fit_model(model, source, also)
        self._imprint.require(Imprint.of(fit))
        return fit
