"""The `local-poly` command."""

from argparse import Namespace
from functools import partial

import xarray as xr

import daskpanel
from daskpanel.cli._files import given
from daskpanel.cli._reporting import Fitted, fit_and_report


def _local_poly(panel: xr.Dataset, arguments: Namespace) -> Fitted:
    options = given(
        arguments,
        "discrete",
        "degree",
        "neighbors",
        "smoothing",
        "holdout",
        "cv_rows",
        "where",
        "level",
        "seed",
    )
    components = None if arguments.components == "none" else arguments.components
    fit = daskpanel.local_poly(
        panel,
        arguments.y,
        arguments.x,
        components=components,
        standardize=not arguments.no_standardize,
        **options,
    )
    return Fitted(fit, "The local polynomial fit.")


COMMANDS = {"local-poly": partial(fit_and_report, _local_poly)}
