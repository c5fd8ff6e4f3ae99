"""Noticing that a fit's data have changed, when a method of the result reads them again.

Such a method fits the model anew in any case, so comparing the two fits is free, whereas a checksum of the
data would slow every fit down. A change that moves none of these statistics leaves the estimates right.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskpanel._errors import PanelError
from daskpanel.estimators.feols._fit import Fit

# Other blocks or workers change a fit by rounding alone.
_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Imprint:
    """Statistics of a fit, each with the difference that rounding may make to it."""

    statistics: Mapping[Any, tuple[Any, Any]]

    @classmethod
    def of(cls, fit: Fit) -> "Imprint":
        regression, within, rows = fit.regression, fit.inference.within, fit.inference.sample.rows
        known = regression.span.identified
        estimates, squares = regression.estimates[known], regression.squares * (not regression.exact)
        lengths = np.square(regression.equation.influence[known] @ within.root.T).sum(axis=1)
        noise = (within.noise @ np.abs(regression.equation.residual)) ** 2
        # Rounding may move the residuals by this much, and an estimate by its length times as much.
        rounding = _TOLERANCE * np.sqrt(squares / rows) + np.sqrt(noise) / 10
        statistics: dict[Any, tuple[Any, Any]] = {
            "rows": (rows, 0),
            "estimates": (estimates, _TOLERANCE * np.abs(estimates) + rounding * np.sqrt(lengths)),
            "squares": (squares, _TOLERANCE * squares / 100 + np.sqrt(noise * squares) / 10 + noise),
        }
        for part in fit.covariance.parts if fit.model.kind == "CRV1" and squares else ():
            variances = part.meat.diagonal()[known]
            statistics[part.factors] = variances, 100 * _TOLERANCE * (variances + lengths * squares / rows)
        return cls(statistics)

    def require(self, later: "Imprint") -> None:
        """Refuse a later fit of the same model that saw other data. It may be clustered otherwise."""
        for name in self.statistics.keys() & later.statistics.keys():
            (ours, rounding), (theirs, _) = self.statistics[name], later.statistics[name]
            if np.shape(ours) != np.shape(theirs) or (np.abs(ours - theirs) > rounding).any():
                raise PanelError("the panel or table has changed since this fit; fit the model again")
