"""The `overlap-ols` command."""

from argparse import Namespace
from functools import partial

import xarray as xr

import daskpanel
from daskpanel._errors import PanelError
from daskpanel.cli._files import given
from daskpanel.cli._reporting import Fitted, fit_and_report


def _overlap_ols(panel: xr.Dataset, arguments: Namespace) -> Fitted:
    names, model = arguments.auxiliary, (arguments.y, arguments.x or ())
    if names and arguments.longest:
        raise PanelError("--longest builds the auxiliary series; give it or --auxiliary")
    if not names:
        series = daskpanel.funds.longest_lived_mean(panel, arguments.y, count=arguments.longest)
        name = f"mean of {series.attrs['funds']} longest"
        panel, names = panel.assign({name: series}), [f"`{name}`"]
    screen = None
    if arguments.screen is not None:
        if len(names) > 1 or not (arguments.estimates or arguments.intervals):
            raise PanelError("--screen needs one auxiliary series, and --estimates or --intervals")
        screen = daskpanel.funds.garch_screen(
            panel,
            *model,
            auxiliary=names[0],
            auxiliary_x=arguments.auxiliary_x,
            threshold=arguments.screen,
            where=arguments.where,
        )
    options = given(arguments, "auxiliary_x", "ar", "transform", "min_periods", "where", "level", "seed")
    fit = daskpanel.overlap_ols(panel, *model, auxiliary=names, reps=arguments.reps, **options)
    extras = {
        "estimates": partial(fit.table_estimates, screen),
        "intervals": partial(fit.table_intervals, screen),
    }
    return Fitted(fit, "Both intervals, for the units that gain most.", extras)


COMMANDS = {"overlap-ols": partial(fit_and_report, _overlap_ols)}
