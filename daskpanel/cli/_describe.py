"""The `describe` and `correlate` commands."""

from argparse import Namespace
from functools import partial

import xarray as xr

import daskpanel
from daskpanel.cli._files import given
from daskpanel.cli._reporting import Fitted, fit_and_report


def _describe(panel: xr.Dataset, arguments: Namespace) -> Fitted:
    found = daskpanel.describe(panel, arguments.terms, **given(arguments, "where", "by", "tau"))
    return Fitted(found, "Each term's percentiles and mean.")


def _correlate(panel: xr.Dataset, arguments: Namespace) -> Fitted:
    found = daskpanel.correlate(panel, arguments.terms, **given(arguments, "where", "method"))
    return Fitted(found, "The correlation of each pair of terms.")


COMMANDS = {"describe": partial(fit_and_report, _describe), "correlate": partial(fit_and_report, _correlate)}
