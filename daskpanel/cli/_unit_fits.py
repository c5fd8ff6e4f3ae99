"""The `unit-ols` and `ivx` commands."""

from argparse import Namespace
from functools import partial
from typing import Any

import xarray as xr

import daskpanel
from daskpanel.cli._files import given
from daskpanel.cli._reporting import Fitted, fit_and_report
from daskpanel.results._summary import Summary, Table


def ks_summary(fit: Any, term: str) -> Summary:
    return Summary(
        f"Kolmogorov-Smirnov tests: is the scaled {term} standard normal?", {}, [Table(fit.ks_test(term))]
    )


def _unit_ols(panel: xr.Dataset, arguments: Namespace) -> Fitted:
    options = given(arguments, "window", "step", "expanding", "min_periods", "vcov", "lags", "where", "level")
    streamed = bool(arguments.window) and str(arguments.out).lower().rstrip("/").endswith(".zarr")
    options |= {"store": arguments.out, "overwrite": arguments.overwrite} if streamed else {}
    fit = daskpanel.unit_ols(panel, arguments.y, arguments.x or (), **options)
    tests = (ks_summary(fit, arguments.ks_test),) if arguments.ks_test else ()
    return Fitted(fit, "The coefficients across units.", summaries=tests, saved=streamed)


def _ivx(panel: xr.Dataset, arguments: Namespace) -> Fitted:
    fit = daskpanel.ivx(
        panel, arguments.y, arguments.x, **given(arguments, "factors", "min_periods", "where", "level")
    )
    terms = [arguments.y, *(arguments.factors or ()), *arguments.x]
    return Fitted(
        fit, "Each unit's p-values.", {"persistence": partial(daskpanel.plot_persistence, panel, terms)}
    )


COMMANDS = {"unit-ols": partial(fit_and_report, _unit_ols), "ivx": partial(fit_and_report, _ivx)}
