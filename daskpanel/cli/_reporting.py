"""For commands that make one fit: print its summary, and write its table, its plot and a few extras."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from daskpanel.cli._files import cluster, file_name, open_panel, output_paths, write_result
from daskpanel.results import _export
from daskpanel.results._report import Section, report_html
from daskpanel.results._summary import Summary

_TABLES = ("bands", "unit_coefficients", "estimates", "intervals", "series", "false_discoveries")


@dataclass(frozen=True)
class Fitted:
    """`extras` make the table or the figure that an option of the same name asks for."""

    result: Any
    caption: str
    extras: Mapping[str, Callable[[], Any]] = field(default_factory=dict)
    summaries: tuple[Summary, ...] = ()
    saved: bool = False


def fit_and_report(make: Callable[[xr.Dataset, Namespace], Fitted], arguments: Namespace) -> None:
    paths = output_paths(
        arguments,
        out=(*_export.TABLE_SUFFIXES, ".zarr", ".html"),
        **dict.fromkeys(("plot", "persistence"), _export.FIGURE_SUFFIXES),
        **dict.fromkeys(_TABLES, _export.TABLE_SUFFIXES),
    )
    panel = open_panel(arguments)
    with cluster(arguments, panel):
        fitted = make(panel, arguments)
        fit, out = fitted.result, paths.pop("out", None)
        summaries = [fit.summary(), *fitted.summaries]
        if out is not None and out.suffix == ".html":
            titles = [
                *map(vars(arguments).get, ("y", "returns")),
                "terms" in arguments and "Terms",
                "Coverage",
            ]
            section = Section(str(next(filter(None, titles))))
            for summary in summaries:
                section.summary(summary)
            section.figure(fit.plot(), fitted.caption)
            _export.write_text(report_html(file_name(arguments.source), [section]), out)
        elif out is not None and not fitted.saved:
            write_result(fit, out, arguments)
        for name, path in paths.items():
            write = _export.write_table if name in _TABLES else _export.write_figure
            write({"plot": fit.plot, **fitted.extras}[name](), path)
    print(*summaries, sep="\n\n")
