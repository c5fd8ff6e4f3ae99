"""The `ols` and `fama-macbeth` commands."""

from argparse import Namespace
from typing import Any

import daskpanel
from daskpanel._errors import PanelError
from daskpanel.cli._files import cluster, file_name, given, open_panel, output_paths, write_result
from daskpanel.engine._storage import Location
from daskpanel.results import _export
from daskpanel.results._report import Section, report_html
from daskpanel.results._summary import Summary, Table

_BOOTSTRAP_OPTIONS = ("reps", "by", "null")
TABLE_FORMATS = {".tex": "latex", ".md": "markdown", ".txt": "text", ".docx": None, ".xlsx": None}


def write_side_by_side(results: list[Any], out: Location) -> None:
    if format := TABLE_FORMATS[out.suffix]:
        _export.write_text(daskpanel.table(results, format=format) + "\n", out)
    else:
        daskpanel.table(results, path=[out])  # type: ignore[list-item]


def _regression(arguments: Namespace) -> None:
    suffixes = (*_export.TABLE_SUFFIXES, ".zarr", ".html", *TABLE_FORMATS)
    paths = output_paths(arguments, out=suffixes, plot=_export.FIGURE_SUFFIXES)
    section = Section(f"{arguments.y} on {', '.join(arguments.x or ['a constant'])}")
    report = "out" in paths and paths["out"].suffix == ".html"
    panel = open_panel(arguments)
    with cluster(arguments, panel):
        if arguments.command == "ols":
            results, extras = _ols(panel, arguments)
        else:
            options = given(arguments, "factors", "lags", "min_periods", "min_units", "where", "level")
            results, extras = [daskpanel.fama_macbeth(panel, arguments.y, arguments.x or (), **options)], []
        summaries = [result.summary() for result in results] + extras
        if report:
            for summary in summaries:
                section.summary(summary)
            section.figure(results[0].plot(*results[1:]), "The coefficients and their intervals.")
            if len(results) > 1:
                section.figure(results[1].plot_draws(), "The bootstrap's t ratios under the null.")
            if arguments.command == "ols":
                section.figure(results[0].plot_correlations(), "Correlation within units and within periods.")

    if report:
        _export.write_text(report_html(file_name(arguments.source), [section]), paths["out"])
    elif "out" in paths and paths["out"].suffix in TABLE_FORMATS:
        write_side_by_side(results, paths["out"])
    elif "out" in paths:
        write_result(results[-1], paths["out"], arguments)
    if "plot" in paths:
        _export.write_figure(results[0].plot(*results[1:]), paths["plot"])
    print(*summaries, sep="\n\n")


def _ols(panel: Any, arguments: Namespace) -> tuple[list[Any], list[Summary]]:
    drawing = given(arguments, *_BOOTSTRAP_OPTIONS)
    drawing |= {"weights": arguments.bootstrap_weights} if arguments.bootstrap_weights else {}
    drawing |= {"impose_null": False} if arguments.no_impose_null else {}
    if drawing and not arguments.bootstrap:
        raise PanelError("the bootstrap's options need --bootstrap wild or --bootstrap pairs")
    options = given(
        arguments, "absorb", "factors", "weights", "cluster", "vcov", "correction", "lags", "where", "level"
    )
    fit = daskpanel.ols(panel, arguments.y, arguments.x or (), **options)
    results: list[Any] = [fit]
    if arguments.bootstrap:
        results.append(fit.bootstrap(kind=arguments.bootstrap, seed=arguments.seed, **drawing))
    extras = (
        [Summary("t ratios under four covariances", {}, [Table(fit.compare_errors())])]
        if arguments.compare
        else []
    )
    return results, extras


COMMANDS = dict.fromkeys(("ols", "fama-macbeth"), _regression)
