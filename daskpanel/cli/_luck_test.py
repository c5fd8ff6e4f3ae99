"""The `luck-test` command."""

from argparse import Namespace
from functools import partial

import xarray as xr

import daskpanel
from daskpanel.cli._files import given
from daskpanel.cli._reporting import Fitted, fit_and_report


def _luck_test(panel: xr.Dataset, arguments: Namespace) -> Fitted:
    options = given(arguments, "method", "tau", "reps", "min_periods", "block", "where", "level", "seed")
    fit = daskpanel.funds.luck_test(panel, arguments.y, arguments.factors or (), **options)
    return Fitted(fit, "Actual against lucky t ratios.", {"false_discoveries": fit.false_discoveries})


COMMANDS = {"luck-test": partial(fit_and_report, _luck_test)}
