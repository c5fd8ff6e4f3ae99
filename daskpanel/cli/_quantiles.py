"""The `coef-quantiles` and `timing` commands."""

from argparse import Namespace
from functools import partial
from typing import Any

import xarray as xr

import daskpanel
from daskpanel._errors import PanelError
from daskpanel.cli._files import given
from daskpanel.cli._reporting import Fitted, fit_and_report
from daskpanel.cli._unit_fits import ks_summary
from daskpanel.results._summary import Summary

_QUANTILE_OPTIONS = (
    *("tau", "design", "interval", "reps", "centered", "debias", "first_step", "quantile", "characteristics"),
    *("block", "min_periods", "where", "level", "seed"),
)


def _quantiles(fit: Any, *summaries: Summary) -> Fitted:
    extras = {"bands": fit.bands, "unit_coefficients": fit.unit_coefficients}
    return Fitted(fit, "Each coefficient across units, with its intervals.", extras, summaries)


def _coef_quantiles(panel: xr.Dataset, arguments: Namespace) -> Fitted:
    if arguments.bands and arguments.second_step == "mean":
        raise PanelError("--bands run over tau, and --second-step mean has none")
    options = given(arguments, *_QUANTILE_OPTIONS, "second_step")
    return _quantiles(daskpanel.coef_quantiles(panel, arguments.y, arguments.x or (), **options))


def _timing(panel: xr.Dataset, arguments: Namespace) -> Fitted:
    funds, factors = daskpanel.funds, arguments.factors or ["mktrf", "smb", "hml", "umd"]
    series: dict[str, Any] = {
        "daily": daskpanel.read_french(arguments.daily),
        "liquidity": daskpanel.read_liquidity(arguments.liquidity),
    }
    series |= given(arguments, "history")
    fit = funds.timing_model(
        panel, arguments.y, factors=factors, **series, **given(arguments, *_QUANTILE_OPTIONS)
    )
    timed = funds.timing_terms(panel, market=factors[0], **series)
    alphas = daskpanel.unit_ols(
        timed, arguments.y, [*factors, *funds.TIMING_TERMS], **given(arguments, "min_periods", "where")
    )
    return _quantiles(fit, ks_summary(alphas, "intercept"))


COMMANDS = {
    "coef-quantiles": partial(fit_and_report, _coef_quantiles),
    "timing": partial(fit_and_report, _timing),
}
