"""The `feols` and `binscatter` commands."""

from argparse import Namespace
from typing import Any

import daskpanel
from daskpanel._errors import PanelError
from daskpanel.cli._files import cluster, file_name, given, is_store, output_paths, write_result
from daskpanel.cli._regressions import TABLE_FORMATS, write_side_by_side
from daskpanel.results import _export
from daskpanel.results._report import Section, report_html

_OPTIONS = ("weights", "cluster", "vcov", "where", "split", "unit", "time", "correction", "lags", "level")


def _data(arguments: Namespace) -> Any:
    return daskpanel.load(arguments.source) if is_store(arguments.source) else arguments.source


def _feols(arguments: Namespace) -> None:
    suffixes = (*_export.TABLE_SUFFIXES, ".zarr", ".html", *TABLE_FORMATS)
    paths = output_paths(arguments, out=suffixes, plot=_export.FIGURE_SUFFIXES)
    with cluster(arguments):
        found = daskpanel.feols(arguments.formula, _data(arguments), **given(arguments, *_OPTIONS))
    several = isinstance(found, dict)
    first, *others = results = list(found.values()) if several else [found]
    labels = [f"({number})" for number in range(1, len(results) + 1)]
    key = "\n".join(f"{label} {name}" for label, name in zip(labels, found, strict=True)) if several else ""
    print(f"{daskpanel.table(results)}\n\n{key}" if several else first.summary())

    if (out := paths.get("out")) is not None:
        if out.suffix == ".html":
            section = Section(arguments.formula)
            for result in results:
                section.summary(result.summary())
            section.figure(first.plot(*others, labels=labels), "The coefficients and their intervals.")
            _export.write_text(report_html(file_name(arguments.source), [section]), out)
        elif out.suffix in TABLE_FORMATS:
            write_side_by_side(results, out)
        elif others:
            raise PanelError(
                f"a {out.suffix} file holds one model; for several, write .tex, .md, .txt or .html"
            )
        else:
            write_result(first, out, arguments)
    if "plot" in paths:
        _export.write_figure(first.plot(*others, labels=labels if several else None), paths["plot"])


def _binscatter(arguments: Namespace) -> None:
    paths = output_paths(
        arguments, out=(*_export.TABLE_SUFFIXES, ".zarr", ".html"), plot=_export.FIGURE_SUFFIXES
    )
    options = given(arguments, "bins", "weights", "cluster", "where", "unit", "time", "level")
    with cluster(arguments):
        binned = daskpanel.binscatter(arguments.formula, _data(arguments), **options)
    print(binned.summary())
    if "out" in paths:
        write_result(binned, paths["out"], arguments)
    if "plot" in paths:
        _export.write_figure(binned.plot(), paths["plot"])


COMMANDS = {"feols": _feols, "binscatter": _binscatter}
