"""Noticing that a fit's panel has changed, when a method of the result reads it again.

Such a method fits the model anew in any case, so comparing the two fits is free, whereas a checksum of the
data would slow every fit down. A change that moves none of these statistics leaves the estimates right.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskpanel._errors import PanelError
from daskpanel.estimators.ols._fit import Fit

# Other blocks or workers change a fit by rounding alone.
_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Imprint:
    """Statistics of a fit, each with the difference that rounding may make to it."""

    statistics: Mapping[Any, tuple[Any, Any]]

    @classmethod
    def of(cls, fit: Fit) -> "Imprint":
        solution = fit.solution
        estimates, bread = solution.estimates[solution.identified], solution.bread[solution.identified]
        squares = 0.0 if fit.exact else solution.products[-1, -1]
        classical = np.abs(np.einsum("ab,bc,ac->a", bread, solution.products[:-1, :-1], bread))
        classical *= squares / fit.sizes.rows
        statistics: dict[Any, tuple[Any, Any]] = {
            "rows": (fit.surveyed["per_period"], 0),
            "estimates": (
                estimates,
                _TOLERANCE * (np.abs(estimates) + np.abs(estimates).max(initial=0) / 100),
            ),
            "squares": (squares, _TOLERANCE * squares / 100 + solution.floors[-1]),
        }
        for grouping, meat in zip(fit.groupings, fit.scores.meats, strict=True):
            if grouping and not fit.exact:
                variances = np.einsum("ab,bc,ac->a", bread, meat, bread)
                names = tuple(dimension.name for dimension in grouping)
                statistics[names] = variances, 100 * _TOLERANCE * (np.abs(variances) + classical)
        return cls(statistics)

    def require(self, later: "Imprint") -> None:
        """Refuse a later fit of the same model that saw other data. It may be clustered otherwise."""
        for name in self.statistics.keys() & later.statistics.keys():
            (ours, rounding), (theirs, _) = self.statistics[name], later.statistics[name]
            if np.shape(ours) != np.shape(theirs) or (np.abs(ours - theirs) > rounding).any():
                raise PanelError("the panel has changed since this fit; run ols again")
