"""The `feols` command."""

from argparse import Namespace
from typing import Any

import daskpanel
from daskpanel._errors import PanelError
from daskpanel.cli._files import cluster, file_name, given, is_store, output_paths, write_result
from daskpanel.cli._regressions import TABLE_FORMATS
from daskpanel.results import _export
from daskpanel.results._report import Section, report_html

_OPTIONS = ("weights", "cluster", "vcov", "where", "split", "unit", "time", "correction", "lags", "level")


def _feols(arguments: Namespace) -> None:
    suffixes = (*_export.TABLE_SUFFIXES, ".zarr", ".html", *TABLE_FORMATS)
    paths = output_paths(arguments, out=suffixes, plot=_export.FIGURE_SUFFIXES)
    data: Any = daskpanel.load(arguments.source) if is_store(arguments.source) else arguments.source
    with cluster(arguments):
        found = daskpanel.feols(arguments.formula, data, **given(arguments, *_OPTIONS))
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
            _export.write_text(daskpanel.table(results, format=TABLE_FORMATS[out.suffix]) + "\n", out)
        elif others:
            raise PanelError(
                f"a {out.suffix} file holds one model; for several, write .tex, .md, .txt or .html"
            )
        else:
            write_result(first, out, arguments)
    if "plot" in paths:
        _export.write_figure(first.plot(*others, labels=labels if several else None), paths["plot"])


COMMANDS = {"feols": _feols}
