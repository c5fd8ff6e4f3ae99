"""The auxiliary series' own regressions."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from daskpanel._errors import PanelError, listing
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.overlap._curves import Linear, Nonlinear
from daskpanel.estimators.overlap._regression import Regression, present
from daskpanel.panel._checks import require_dataset
from daskpanel.terms._evaluate import time_series
from daskpanel.terms._language import Terms, refuse_repeats, term_list
from daskpanel.terms._repeated import collapsed


def linear_curve(labels: Sequence[str], series: Sequence[Floats | None]) -> Linear:
    """A series that all units share has one centre for all, which one wild value cannot move."""
    known = [None if values is None else values[np.isfinite(values)] for values in series]
    centre = [np.nan if values is None else np.median(values) if len(values) else 0.0 for values in known]
    return Linear(("intercept", *labels), np.array(centre))


def auxiliary_regressors(
    names: Sequence[str], given: Terms | Mapping[str, Terms] | None, x: Sequence[str]
) -> dict[str, list[str]]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, list(x) if given is None else term_list("auxiliary_x", given))
    if unknown := set(given) - set(names):
        raise PanelError(
            f"auxiliary_x names {listing(map(repr, sorted(unknown)))}, which is not in auxiliary"
        )
    return {name: term_list("auxiliary_x", given.get(name, x)) for name in names}


def fit_auxiliary(
    panel: xr.Dataset, name: str, x: Sequence[str], curve: Nonlinear | None, order: int
) -> Regression:
    refuse_repeats([*x, name])
    series = time_series(collapsed(require_dataset(panel), [*x, name]), [*x, name])
    if series[-1] is None:
        raise PanelError(f"auxiliary {name!r} varies over units; it must be a series over time alone")
    for label, values in zip(x, series, strict=False):
        if values is None:
            raise PanelError(
                f"{label!r} varies over units, so auxiliary {name!r} cannot use it; give auxiliary_x="
            )
    fit = Regression.of(curve or linear_curve(x, series[:-1]), *present(np.array(series)), order)
    fit, status = fit.fitted() if len(fit.periods) > len(fit.parameters) else (fit, "too few periods")
    if status != "ok":
        raise PanelError(f"auxiliary {name!r} cannot be regressed on {listing(x) or 'a constant'}: {status}")
    return fit
