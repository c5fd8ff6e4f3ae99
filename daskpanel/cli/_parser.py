"""The commands and their options. This module imports nothing heavy, so that `--help` is immediate."""

import argparse

from daskpanel._secrets import redacted
from daskpanel._version import __version__
from daskpanel.cli._examples import example
from daskpanel.cli.options import _unit_fits
from daskpanel.cli.options._describe import add_description
from daskpanel.cli.options._feols import add_feols
from daskpanel.cli.options._local_fits import add_bank_scale, add_local_poly
from daskpanel.cli.options._portfolios import add_portfolios
from daskpanel.cli.options._regressions import add_regression
from daskpanel.cli.options._shared import (
    add_output,
    add_reading,
    add_running,
)
from daskpanel.cli.options._slopes import SLOPE_COMMANDS, add_fund_scale, add_slopes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, NoReturn


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: "Any") -> None:
        # An abbreviation would stop working once a later option shared its prefix.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> "NoReturn":
        self.exit(2, f"daskpanel: error: {redacted(' '.join(message.split()))} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="daskpanel",
        description="Panel econometrics for funds and banks, on Dask.",
        epilog="Each command's --help ends with an example. To see every method at work, run: daskpanel demo",
    )
    parser.add_argument("--version", action="version", version=f"daskpanel {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            epilog=example(name),
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )

    importing = command("import", "turn CSV, Parquet, Stata, SAS, R or Excel files into a store")
    importing.add_argument("files", nargs="+", metavar="FILE", help="a file, folder, glob or URL")
    store = importing.add_argument("store", metavar="STORE", help="the Zarr store to write")

    class Preview(argparse.Action):
        def __call__(self, *given: "Any", **_: "Any") -> None:
            given[1].preview, store.required = True, False

    importing.add_argument(
        "--preview", action=Preview, nargs=0, help="only show how the file would be read; it needs no STORE"
    )
    importing.add_argument("--overwrite", action="store_true", help="replace an existing store")
    importing.add_argument("--append", action="store_true", help="add new periods to an existing store")
    importing.add_argument(
        "--kind", choices=("french", "liquidity", "ffiec"), help="a publisher's own layout"
    )
    importing.add_argument(
        "--block", metavar="WORDS", help="of a French file: a position, or words of its title"
    )
    add_reading(importing)

    info = command("info", "show a panel's coverage, gaps and missing values, and verify a store")
    info.add_argument("source", metavar="PANEL", help="a store, or a file with --unit and --time")
    add_output(info, "each variable's counts: .csv, .parquet, .zarr, or an .html report")
    add_reading(info)
    add_description(command("describe", "counts, means, deviations and percentiles of terms"), pairs=False)
    add_description(command("correlate", "a table of correlations"), pairs=True)

    for name, purpose in SLOPE_COMMANDS.items():
        add_slopes(command(name, purpose), name)
    add_fund_scale(
        command("fund-scale", "the effect of fund size: the published estimate, then each correction")
    )

    add_bank_scale(command("bank-scale", "returns to scale from a nonparametric cost function"))

    add_regression(
        command("ols", "least squares with absorbed effects, clustered errors and bootstraps"), ols=True
    )
    add_feols(command("feols", "a regression from a formula, with any fixed effects and instruments"))
    add_feols(command("binscatter", "an outcome's means in bins of a regressor, net of effects"), binned=True)
    add_regression(command("fama-macbeth", "the mean of period-by-period cross-sections"), ols=False)
    add_portfolios(command("portfolios", "sort funds into portfolios, and find their alphas"))

    add_local_poly(command("local-poly", "nearest-neighbour kernel regression"))
    for name, (purpose, add_options) in _unit_fits.COMMANDS.items():
        added = command(name, purpose)
        add_options(added)
        add_running(added)
        add_reading(added)

    command("compile", "compile every kernel into the cache, so that no later call waits")
    demo = command("demo", "run the methods on simulated data, and write a report")
    demo.add_argument(
        "folder", nargs="?", default="daskpanel-demo", help="where to write (default: daskpanel-demo)"
    )
    add_running(demo, default="2")

    replicate = command("replicate", "rerun a simulation study beside its published table")
    replicate.add_argument("name", nargs="?", metavar="NAME", help="the study; without it, list them")
    replicate.add_argument(
        "--reps", type=int, metavar="N", help="simulated samples (default: the study's own)"
    )
    replicate.add_argument("--out", metavar="FILE", help="the table: .csv or .parquet")
    add_running(replicate)
    return parser
