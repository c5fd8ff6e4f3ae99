"""The `info` command."""

from argparse import Namespace
from functools import partial

import xarray as xr

import daskpanel
from daskpanel.cli._reporting import Fitted, fit_and_report


def _info(panel: xr.Dataset, _: Namespace) -> Fitted:
    return Fitted(daskpanel.info(panel), "Coverage over time, and the length of the units' histories.")


COMMANDS = {"info": partial(fit_and_report, _info)}
