"""From parsed arguments to calls of the library."""

from argparse import Namespace
from collections.abc import Collection
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import daskpanel
from daskpanel._errors import PanelError
from daskpanel.cli._parser import READ_OPTIONS, SLOPE_COMMANDS
from daskpanel.engine._cluster import local_cluster, remote_cluster
from daskpanel.panel._staging import Destination, local_path
from daskpanel.results import _export
from daskpanel.results._panel_summary import summarise_panel
from daskpanel.results._report import Section, report_html
from daskpanel.results._slope_report import add_slopes
from daskpanel.results._summary import Summary, Table

_DEMO_WORKERS = 2


def run(arguments: Namespace) -> None:
    commands = {"import": _import, "info": _info, "demo": _demo, "replicate": _replicate}
    (commands | dict.fromkeys(SLOPE_COMMANDS, _slopes))[arguments.command](arguments)


def _cluster(arguments: Namespace, workers: int | None = None) -> AbstractContextManager[Any]:
    if arguments.scheduler is not None:
        return remote_cluster(arguments.scheduler)
    workers = workers if arguments.workers is None else arguments.workers
    return nullcontext() if workers is None else local_cluster(workers)


def _read_options(arguments: Namespace) -> dict[str, Any]:
    return {name: value for name in READ_OPTIONS if (value := getattr(arguments, name)) is not None}


def _panel(arguments: Namespace) -> xr.Dataset:
    """The store, or the file, that the command names."""
    source, options = arguments.source, _read_options(arguments)
    if source.rstrip("/").endswith(".zarr") or Path(source, "zarr.json").exists():
        if unused := sorted(set(options) - {"unit", "time"}):
            raise PanelError(f"{unused[0]}= concerns reading a file, and {source} is a store")
        return daskpanel.load(source)
    if "unit" not in options or "time" not in options:
        known = Path(source).exists() or "://" in source or "*" in source
        raise PanelError(
            f"{source} is not a store; to read it as a file, give --unit and --time"
            if known
            else f"there is no {source}"
        )
    return daskpanel.read(source, **options)


def _outputs(arguments: Namespace, **suffixes: Collection[str]) -> dict[str, Path]:
    """The output paths that were given, checked before any work starts."""
    paths = {name: Path(path).expanduser() for name in suffixes if (path := getattr(arguments, name, None))}
    taken = [Path(arguments.source).resolve()] if "source" in arguments else []
    for name, path in paths.items():
        if any(path.resolve().is_relative_to(other) for other in taken):
            raise PanelError(
                f"{name}={path} would write over the input or another output; choose another path"
            )
        taken.append(path.resolve())
        _export.check_output(path, suffixes[name], getattr(arguments, "overwrite", False))
    return paths


def _import(arguments: Namespace) -> None:
    panel = daskpanel.read(
        arguments.files, store=arguments.store, overwrite=arguments.overwrite, **_read_options(arguments)
    )
    print(summarise_panel(panel, f"Saved {arguments.store}"))


def _info(arguments: Namespace) -> None:
    print(summarise_panel(_panel(arguments), arguments.source))


def _slopes(arguments: Namespace) -> None:
    tables = dict.fromkeys(("bands", "comparisons", "unit_coefficients"), _export.TABLE_SUFFIXES)
    paths = _outputs(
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
    panel = _panel(arguments)
    with _cluster(arguments):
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


def _write_fit(fit: Any, path: Path, arguments: Namespace) -> None:
    if path.suffix.lower() == ".zarr":
        _export.write_dataset(fit.to_xarray(), Destination(local_path(path), arguments.overwrite))
    elif path.suffix.lower() == ".html":
        section = Section(f"{arguments.y} on {', '.join(arguments.x)}")
        add_slopes(section, fit)
        _export.write_text(report_html(Path(arguments.source).name, [section]), path)
    else:
        _export.write_table(fit.tidy(), path)


def _demo(arguments: Namespace) -> None:
    from daskpanel.simulate._demo import run_demo

    folder = Path(arguments.folder)
    _export.check_output(folder / "report.html", [".html"], overwrite=True)
    with _cluster(arguments, _DEMO_WORKERS):
        report = run_demo(folder, arguments.seed, lambda headline: print(headline, end="\n\n", flush=True))
    print(f"The report is {report}")


def _replicate(arguments: Namespace) -> None:
    from daskpanel.simulate._replicate import STUDIES, replicate

    if arguments.name is None:
        print(
            Table(
                pd.DataFrame({"name": list(STUDIES), "study": [study.title for study in STUDIES.values()]})
            ).text()
        )
        return
    paths = _outputs(arguments, out=_export.TABLE_SUFFIXES)
    with _cluster(arguments):
        table = replicate(arguments.name, reps=arguments.reps, seed=arguments.seed)
    if "out" in paths:
        _export.write_table(table, paths["out"])
    about = table.attrs
    facts = {"Samples": f"{about['reps']:,} simulated, seed {about['seed']}"}
    if "z" in table:
        facts["z"] = "ours less published, over both studies' Monte Carlo errors and the published rounding"
    digits = {"published": ".6f", "ours": ".6f", "mc_error": ".6f", "z": "+.1f"}
    shown = table.assign(
        **{name: table[name].map(f"{{:{spec}}}".format) for name, spec in digits.items() if name in table}
    )
    print(Summary(about["title"], facts, [Table(shown, numeric=list(digits))], about["notes"]))
