"""The result of `feols`."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from daskpanel._errors import PanelError
from daskpanel._public import public
from daskpanel.estimators.feols._prediction import Predictor
from daskpanel.results._coefficients import CoefficientResult, RegressionResult
from daskpanel.results._kept import kept
from daskpanel.results._summary import Table


@dataclass(frozen=True, eq=False, repr=False)
class FeolsResult(RegressionResult):
    """A fit from a formula. It keeps its coefficients and effects, and none of the rows."""

    _predictor: Predictor
    _stages: dict[str, CoefficientResult]
    _tests: pd.DataFrame | None
    _confidence_set: list[tuple[float, float]] | None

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

    def first_stage(self) -> dict[str, CoefficientResult]:
        """By instrumented regressor, its regression on the instruments and the other regressors."""
        self._require_instruments()
        return dict(self._stages)

    def instrument_tests(self) -> pd.DataFrame:
        """The first stages' F statistics, and tests of endogeneity and overidentification, under the fit's errors."""
        return self._require_instruments().copy()

    def anderson_rubin(self) -> pd.DataFrame:
        """A confidence set for one instrumented regressor, which is valid however weak the instruments are.

        Each row is an interval. There may be several, unbounded ones, or none if the instruments contradict each other.
        """
        self._require_instruments()
        if self._confidence_set is None:
            raise PanelError("the Anderson-Rubin set needs a model with exactly one instrumented regressor")
        return pd.DataFrame(self._confidence_set, columns=["conf_low", "conf_high"], dtype=float)

    def _require_instruments(self) -> pd.DataFrame:
        if self._tests is None:
            raise PanelError(
                "this model has no instruments; give them in a last part, as in 'y ~ x | fund | d ~ z'"
            )
        return self._tests

    def _tables(self) -> list[Table]:
        return super()._tables() + ([] if self._tests is None else [Table(self._tests, "Instruments")])
