"""The `bank-scale` command."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from daskpanel._errors import PanelError
from daskpanel.banks._cost import PUBLISHED_COMPONENTS, CostFunction, cost_function
from daskpanel.banks._names import find_bank
from daskpanel.banks._study import Study
from daskpanel.cli._bank_filings import account_of_rows, bank_panel, usual_model
from daskpanel.cli._files import cluster, file_name, given, output_paths, write_result
from daskpanel.results import _export
from daskpanel.results._report import Section, report_html
from daskpanel.results._summary import Summary

_FIT_OPTIONS = ("discrete", "where", "size", "degree", "neighbors", "smoothing", "holdout", "cv_rows")


def _bank_scale(arguments: Namespace) -> None:
    paths = output_paths(
        arguments, out=(*_export.TABLE_SUFFIXES, ".zarr", ".html"), plot=_export.FIGURE_SUFFIXES
    )
    if arguments.cap is not None and not arguments.cap > 0:
        raise PanelError(f"cap={arguments.cap} must be positive")
    if arguments.bank is not None and (arguments.cap or arguments.specifications):
        raise PanelError("--cap and --specifications belong to the whole study, which --bank replaces")
    specifications = _specifications(arguments.specifications)
    panel = bank_panel(arguments)
    if arguments.bank is not None:
        find_bank(panel, arguments.bank)  # a wrong name should not have to wait for the fit
    if dropped := account_of_rows(panel, arguments):
        _show(dropped)

    custom = arguments.outputs is not None
    variables: dict[str, Any] = ({"cost": "cost"} if custom else usual_model(panel)) | given(
        arguments, "cost", "outputs", "prices", "fixed"
    )
    if "prices" not in variables:
        raise PanelError("--outputs needs --prices too")
    options = given(arguments, *_FIT_OPTIONS, "level", "seed")
    components = arguments.components or (None if custom else PUBLISHED_COMPONENTS)
    inference = {"reps": arguments.reps} | given(arguments, "by", "pilot", "interval")
    result: Any
    with cluster(arguments, panel):
        model = cost_function(
            panel, **variables, **options, components=None if components == "none" else components
        )
        if arguments.bank is not None:
            result, sections = _one_bank(model, arguments, inference)
        else:
            equity = {"neighbors": arguments.equity_neighbors, "cv_rows": arguments.equity_cv_rows}
            wanted = not arguments.no_equity and "equity" in variables.get("fixed", ())
            study = Study(
                model,
                arguments.periods,
                arguments.scale_fixed,
                inference,
                equity if wanted else None,
                arguments.cap,
                specifications,
            )
            result, sections = study.run(_show)

    if dropped:
        sections[0 if arguments.bank is None else -1].summary(dropped)
    if "out" in paths and paths["out"].suffix == ".html":
        _export.write_text(
            report_html(f"Returns to scale: {file_name(arguments.source)}", sections), paths["out"]
        )
    elif "out" in paths:
        write_result(result, paths["out"], arguments)
    if "plot" in paths:
        _export.write_figure(result.plot(), paths["plot"])


def _one_bank(model: CostFunction, arguments: Namespace, inference: Any) -> tuple[Any, list[Section]]:
    bank, fit = Section("The bank"), Section("Cost function")
    fit.summary(summary := model.summary())
    _show(summary)
    profile = model.bank(arguments.bank, arguments.periods, scale_fixed=arguments.scale_fixed, **inference)
    bank.summary(profile.summary())
    bank.figure(profile.plot(), "An elasticity below 1 means increasing returns.")
    _show(profile.summary())
    return profile, [bank, fit]


def _specifications(path: str | None) -> dict[str, Any] | None:
    if path is None:
        return None
    try:
        found = json.loads(Path(path).read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise PanelError(f"cannot read {file_name(path)} as JSON: {error}") from None
    if not isinstance(found, dict) or not all(isinstance(each, dict) for each in found.values()):
        raise PanelError(
            f'{file_name(path)} must name each specification, as in {{"no trend": {{"trend": null}}}}'
        )
    return found


def _show(summary: Summary) -> None:
    print(summary, end="\n\n", flush=True)


COMMANDS = {"bank-scale": _bank_scale}
