"""The `one-step`, `two-step`, `recursive-iv` and `fund-scale` commands."""

from argparse import Namespace
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

import daskpanel
from daskpanel._errors import PanelError
from daskpanel.cli._files import (
    cluster,
    file_name,
    given,
    open_panel,
    output_paths,
    write_result,
)
from daskpanel.cli._reporting import Fitted, fit_and_report
from daskpanel.cli.options._slopes import SLOPE_COMMANDS
from daskpanel.engine._storage import Location
from daskpanel.estimators.slopes._report import add_slopes
from daskpanel.results import _export
from daskpanel.results._report import Section, report_html


def _slopes(arguments: Namespace) -> None:
    tables = dict.fromkeys(("bands", "comparisons", "unit_coefficients"), _export.TABLE_SUFFIXES)
    paths = output_paths(
        arguments, out=(*_export.TABLE_SUFFIXES, ".zarr", ".html"), plot=_export.FIGURE_SUFFIXES, **tables
    )
    if paths.keys() & {"bands", "comparisons"} and None in (arguments.window, arguments.reps):
        raise PanelError("--bands and --comparisons need --window and bootstrap replicates")
    options = {
        name: getattr(arguments, name)
        for name in ("window", "step", "min_periods", "reps", "where", "level", "seed")
    }
    options |= given(arguments, *(name for name in ("cluster", "lags", "attrition") if name in arguments))
    if "interval" in arguments:
        options |= {"interval": arguments.interval, "unit_coefficients": "unit_coefficients" in paths}
    estimator = getattr(daskpanel, arguments.command.replace("-", "_"))
    panel = open_panel(arguments)
    with cluster(arguments, panel):
        fit = estimator(panel, arguments.y, arguments.x, factors=arguments.factors or (), **options)

    if "out" in paths:
        _write_fit(fit, paths["out"], arguments)
    if "plot" in paths:
        _export.write_figure(fit.plot(), paths["plot"])
    if "bands" in paths:
        _export.write_table(fit.bands(), paths["bands"])
    if "comparisons" in paths:
        both = [
            fit.compare_windows(method=method).assign(method=method) for method in ("joint", "independent")
        ]
        _export.write_table(pd.concat(both), paths["comparisons"])
    if "unit_coefficients" in paths:
        _export.write_table(fit.unit_coefficients(), paths["unit_coefficients"])
    print(fit.summary())


def _write_fit(fit: Any, path: Location, arguments: Namespace) -> None:
    if path.suffix == ".html":
        section = Section(f"{arguments.y} on {', '.join(arguments.x)}")
        add_slopes(section, fit)
        _export.write_text(report_html(file_name(arguments.source), [section]), path)
    else:
        write_result(fit, path, arguments)


def _fund_scale(panel: xr.Dataset, arguments: Namespace) -> Fitted:
    options = given(
        arguments, "factors", "min_periods", "cluster", "lags", "attrition", "where", "level", "seed"
    )
    study = daskpanel.funds.size_study(panel, arguments.y, arguments.x, reps=arguments.reps, **options)
    return Fitted(study, "The published estimate, and each correction added in turn.")


COMMANDS = dict.fromkeys(SLOPE_COMMANDS, _slopes) | {"fund-scale": partial(fit_and_report, _fund_scale)}
