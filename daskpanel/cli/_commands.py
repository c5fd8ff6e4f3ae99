"""From parsed arguments to calls of the library."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

import daskpanel
from daskpanel._errors import PanelError
from daskpanel.cli._files import (
    cluster,
    command_record,
    open_panel,
    output_paths,
    read_file,
    read_options,
    write_result,
)
from daskpanel.cli._fits import FITS, fit_and_report
from daskpanel.cli._parser import SLOPE_COMMANDS
from daskpanel.cli._regressions import regression
from daskpanel.engine._cluster import compile_kernels
from daskpanel.engine._storage import Location
from daskpanel.estimators.slopes._report import add_slopes
from daskpanel.results import _export
from daskpanel.results._report import Section, report_html
from daskpanel.results._summary import Summary, Table, printable

_DEMO_WORKERS = 2


def run(arguments: Namespace) -> None:
    commands = {
        "import": _import,
        "demo": _demo,
        "compile": _compile,
        "replicate": _replicate,
        "bank-scale": _bank_scale,
        "ols": regression,
        "fama-macbeth": regression,
        **dict.fromkeys(FITS, fit_and_report),
    }
    (commands | dict.fromkeys(SLOPE_COMMANDS, _slopes))[arguments.command](arguments)


def _import(arguments: Namespace) -> None:
    options, saving = read_options(arguments), {"store": arguments.store, "overwrite": arguments.overwrite}
    if arguments.append:
        if arguments.overwrite:
            raise PanelError("give --append or --overwrite, not both")
        saving = {}
        options = (
            options
            if arguments.kind
            else {"freq": daskpanel.load(arguments.store)["time"].attrs["freq"]} | options
        )
    if arguments.block is not None and arguments.kind != "french":
        raise PanelError("--block goes with --kind french")
    if arguments.kind and options:
        raise PanelError(f"{next(iter(options))}= does not apply to --kind {arguments.kind}")
    if arguments.kind is None:
        panel = read_file(arguments.files, options | saving)
    elif arguments.kind == "ffiec":
        panel = daskpanel.read_ffiec(arguments.files, **saving)
    else:
        block = int(arguments.block) if str(arguments.block).isdecimal() else arguments.block
        french = arguments.kind == "french"
        panel = (
            daskpanel.read_french(arguments.files, block=block)
            if french
            else daskpanel.read_liquidity(arguments.files)
        )
        if saving:
            daskpanel.save(panel, arguments.store, overwrite=arguments.overwrite)
    if arguments.append:
        daskpanel.append(panel, arguments.store)
        panel = daskpanel.load(arguments.store)
    print(f"Saved {printable(arguments.store)}", daskpanel.info(panel).summary(), sep="\n")


def _slopes(arguments: Namespace) -> None:
    tables = dict.fromkeys(("bands", "comparisons", "unit_coefficients"), _export.TABLE_SUFFIXES)
    paths = output_paths(
        arguments, out=(*_export.TABLE_SUFFIXES, ".zarr", ".html"), plot=_export.FIGURE_SUFFIXES, **tables
    )
    if paths.keys() & {"bands", "comparisons"} and None in (arguments.window, arguments.reps):
        raise PanelError("--bands and --comparisons need --window and bootstrap replicates")
    options = {
        name: getattr(arguments, name) for name in ("window", "step", "min_periods", "reps", "level", "seed")
    }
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
        _export.write_text(report_html(Path(arguments.source).name, [section]), path)
    else:
        write_result(fit, path, arguments)


def _bank_scale(arguments: Namespace) -> None:
    from daskpanel.cli._bank_scale import bank_scale

    bank_scale(arguments)


def _compile(_: Namespace) -> None:
    print(f"{compile_kernels()} kernels are ready")


def _demo(arguments: Namespace) -> None:
    from daskpanel.studies._demo import run_demo

    folder = Path(arguments.folder)
    _export.check_output(folder / "report.html", [".html"], overwrite=True)
    with cluster(arguments, workers=_DEMO_WORKERS):
        report = run_demo(folder, arguments.seed, lambda headline: print(headline, end="\n\n", flush=True))
    print(f"The report is {report}")


def _replicate(arguments: Namespace) -> None:
    from daskpanel.studies._replicate import STUDIES, replicate

    if arguments.name is None:
        print(
            Table(
                pd.DataFrame({"name": list(STUDIES), "study": [study.title for study in STUDIES.values()]})
            ).text()
        )
        return
    paths = output_paths(arguments, out=_export.TABLE_SUFFIXES)
    with cluster(arguments):
        table = replicate(arguments.name, reps=arguments.reps, seed=arguments.seed)
    if "out" in paths:
        _export.write_table(table, paths["out"], table.attrs | command_record(arguments))
    about = table.attrs
    facts = {"Samples": f"{about['reps']:,} simulated, seed {about['seed']}"}
    if "z" in table:
        facts["z"] = "ours less published, over both studies' Monte Carlo errors and the published rounding"
    digits = {"published": ".6f", "ours": ".6f", "mc_error": ".6f", "z": "+.1f"}
    shown = table.assign(
        **{
            name: table[name].map(f"{{:{spec}}}".format, na_action="ignore").fillna("")
            for name, spec in digits.items()
            if name in table
        }
    )
    print(Summary(about["title"], facts, [Table(shown, numeric=list(digits))], about["notes"]))
