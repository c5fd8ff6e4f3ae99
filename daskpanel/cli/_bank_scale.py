"""The `bank-scale` command."""

import re
from argparse import Namespace
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

import daskpanel
from daskpanel._errors import PanelError
from daskpanel.banks._call_reports import CALL_REPORT_MODEL, ITEMS, from_call_reports
from daskpanel.banks._cost import cost_function
from daskpanel.banks._study import Study
from daskpanel.cli._files import cluster, file_name, given, is_store, open_panel, output_paths, write_result
from daskpanel.readers._ffiec import is_ffiec, read_schedules
from daskpanel.results import _export
from daskpanel.results._report import report_html
from daskpanel.results._summary import Summary, Table

_PUBLISHED_COMPONENTS = 6


def _bank_scale(arguments: Namespace) -> None:
    paths = output_paths(
        arguments, out=(*_export.TABLE_SUFFIXES, ".zarr", ".html"), plot=_export.FIGURE_SUFFIXES
    )
    if arguments.cap is not None and not arguments.cap > 0:
        raise PanelError(f"cap={arguments.cap} must be positive")
    panel = _bank_panel(arguments)
    dropped = panel.attrs.get("rows_dropped")
    if dropped is not None:
        reasons = Table(pd.DataFrame({"dropped because": list(dropped), "rows": list(dropped.values())}))
        facts = {"Rows": f"{panel.attrs['rows_kept']:,} kept"}
        if spikes := panel.attrs.get("cost_spikes"):
            facts["Spikes"] = f"{spikes:,} of them cost over twice as much as both neighbouring quarters"
        if arguments.deflator:
            facts["Dollars"] = f"of the last quarter, by {file_name(arguments.deflator)}"
        dropped = Summary("Call reports", facts, [reasons])
        _show(dropped)

    custom = arguments.outputs is not None
    variables: dict[str, Any] = ({"cost": "cost"} if custom else dict(CALL_REPORT_MODEL)) | given(
        arguments, "cost", "outputs", "prices", "fixed"
    )
    if "prices" not in variables:
        raise PanelError("--outputs needs --prices too")
    options = given(
        arguments,
        "discrete",
        "where",
        "size",
        "degree",
        "neighbors",
        "smoothing",
        "holdout",
        "cv_rows",
        "level",
        "seed",
    )
    components = arguments.components or (None if custom else _PUBLISHED_COMPONENTS)
    with cluster(arguments, panel):
        model = cost_function(
            panel, **variables, **options, components=None if components == "none" else components
        )
        equity = {"neighbors": arguments.equity_neighbors, "cv_rows": arguments.equity_cv_rows}
        wanted = not arguments.no_equity and "equity" in variables.get("fixed", ())
        inference = {"reps": arguments.reps} | given(arguments, "by", "pilot", "interval")
        study = Study(
            model,
            arguments.periods,
            arguments.scale_fixed,
            inference,
            equity if wanted else None,
            arguments.cap,
        )
        expansion, sections = study.run(_show)

    if dropped is not None:
        sections[0].summary(dropped)
    if "out" in paths and paths["out"].suffix == ".html":
        _export.write_text(
            report_html(f"Returns to scale: {file_name(arguments.source)}", sections), paths["out"]
        )
    elif "out" in paths:
        write_result(expansion, paths["out"], arguments)
    if "plot" in paths:
        _export.write_figure(expansion.plot(), paths["plot"])


def _show(summary: Summary) -> None:
    print(summary, end="\n\n", flush=True)


def _bank_panel(arguments: Namespace) -> xr.Dataset:
    """The cost model's variables, made from call-report items if that is what the source holds."""
    if is_store(arguments.source):
        panel = open_panel(arguments)
    elif is_ffiec(arguments.source):
        panel = read_schedules(arguments.source, set(ITEMS))
    else:
        arguments.unit, arguments.time = arguments.unit or "IDRSSD", arguments.time or "date"
        panel = open_panel(arguments)
    own_model = arguments.outputs is not None and (arguments.cost is not None or "cost" in panel)
    if own_model or not any(str(name).upper().startswith("RIAD") for name in panel.data_vars):
        if arguments.deflator or arguments.gross_loans:
            raise PanelError(
                "--deflator and --gross-loans apply to call reports; adjust these variables beforehand"
            )
        return panel
    words = re.findall(r"\w+", " ".join([*(arguments.discrete or ()), arguments.size or ""]))
    convert = partial(
        from_call_reports,
        panel,
        gross_loans=arguments.gross_loans,
        keep=[w for w in words if w in panel.data_vars],
    )
    if not arguments.deflator:
        return convert()
    series = daskpanel.read(arguments.deflator, unit=None, time="date")
    if len(series.data_vars) != 1:
        raise PanelError(f"{arguments.deflator} must have two columns: date, and the price index")
    return convert(deflator=next(iter(series.data_vars.values())))


COMMANDS = {"bank-scale": _bank_scale}
