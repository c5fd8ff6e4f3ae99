"""The result of `feols`."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from daskpanel._errors import PanelError
from daskpanel.estimators.feols._model_result import ModelResult
from daskpanel.results._coefficients import CoefficientResult
from daskpanel.results._kept import Absent
from daskpanel.results._summary import Table


@dataclass(frozen=True, eq=False, repr=False)
class FeolsResult(ModelResult):
    """A fit from a formula. It refers to its data for the bootstraps, but takes no rows along when it is pickled."""

    _stages: dict[str, CoefficientResult]
    _tests: pd.DataFrame | None
    _confidence_set: list[tuple[float, float]] | None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {
            "_model": Absent("this needs the data, which a pickled result does not hold; fit again")
        }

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
