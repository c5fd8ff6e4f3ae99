"""The commands and their options. This module imports nothing heavy, so that `--help` is immediate."""

import argparse

from daskpanel._version import __version__
from daskpanel.cli import _unit_arguments
from daskpanel.cli._arguments import (
    ESTIMATES,
    add_list,
    add_model,
    add_output,
    add_reading,
    add_running,
    add_windows,
    replicates,
)
from daskpanel.cli._local_arguments import add_bank_scale, add_local_poly

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, NoReturn

SLOPE_COMMANDS = {
    "one-step": "common slopes with unit alphas and loadings; random-weight bootstrap",
    "two-step": "the traditional estimator: factor regressions, then fixed effects",
    "recursive-iv": "common slopes, robust to feedback from returns to size",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: "Any") -> None:
        # An abbreviation would stop working once a later option shared its prefix.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> "NoReturn":
        self.exit(2, f"daskpanel: error: {' '.join(message.split())} (see {self.prog} --help)\n")


def _add_slopes(parser: argparse.ArgumentParser, one_step: bool) -> None:
    model = add_model(parser, x_required=True)
    add_windows(model, "factors + 2")
    model.add_argument(
        "--reps",
        type=replicates,
        default=5000,
        metavar="N",
        help="bootstrap replicates, or 'none' (default: 5000)",
    )
    output = add_output(parser, ESTIMATES)
    output.add_argument("--bands", metavar="FILE", help="simultaneous bands over the windows")
    output.add_argument(
        "--comparisons", metavar="FILE", help="each window tested against the last, by both tests"
    )
    if one_step:
        model.add_argument("--interval", default="normal", metavar="KIND", help="normal (default) or basic")
        output.add_argument("--unit-coefficients", metavar="FILE", help="each unit's alpha and loadings")
    add_running(parser)
    add_reading(parser)


def _add_regression(parser: argparse.ArgumentParser, ols: bool) -> None:
    model = add_model(parser, x_required=False)
    if ols:
        add_list(model, "--absorb", "EFFECT", "unit, time or both")
        model.add_argument("--weights", metavar="TERM", help="analytic weights")
        add_list(model, "--cluster", "WHAT", "one or two of unit, time and any variables")
        model.add_argument("--vcov", metavar="KIND", help="iid, HC0 to HC3, CRV1, CRV3 or driscoll-kraay")
        model.add_argument("--correction", metavar="KIND", help="fixest (default), per-term or none")
        model.add_argument("--lags", type=int, metavar="N", help="for driscoll-kraay")
        model.add_argument("--compare", action="store_true", help="also show t ratios under four covariances")
        drawing = parser.add_argument_group("bootstrap (--out then holds its table)")
        drawing.add_argument("--bootstrap", metavar="KIND", help="wild or pairs")
        drawing.add_argument(
            "--bootstrap-weights", metavar="KIND", help="rademacher (default), mammen, webb or normal"
        )
        drawing.add_argument("--no-impose-null", action="store_true", help="draw from the unrestricted fit")
        drawing.add_argument(
            "--by", metavar="WHAT", help="the clusters drawn (default: the dimension with fewer)"
        )
        drawing.add_argument("--reps", type=int, metavar="N", help="replicates (default: 9999)")
        drawing.add_argument("--null", type=float, metavar="VALUE", help="the value tested (default: 0)")
    else:
        model.add_argument("--lags", type=int, metavar="N", help="Newey-West lags (default: 3)")
        model.add_argument("--min-periods", type=int, metavar="N", help="rows a unit needs for its loadings")
    add_output(parser, "the estimates: .csv, .parquet, .zarr, a .tex, .md or .txt table, or an .html report")
    add_running(parser)
    add_reading(parser)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="daskpanel", description="Panel econometrics for funds and banks, on Dask.")
    parser.add_argument("--version", action="version", version=f"daskpanel {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")

    importing = command("import", "turn CSV, Parquet, Stata, SAS or Excel files into a store")
    importing.add_argument("files", nargs="+", metavar="FILE", help="a file, folder, glob or URL")
    importing.add_argument("store", metavar="STORE", help="the Zarr store to write")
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

    for name, purpose in SLOPE_COMMANDS.items():
        _add_slopes(command(name, purpose), one_step=name == "one-step")

    add_bank_scale(command("bank-scale", "returns to scale from a nonparametric cost function"))

    _add_regression(
        command("ols", "least squares with absorbed effects, clustered errors and bootstraps"), ols=True
    )
    _add_regression(command("fama-macbeth", "the mean of period-by-period cross-sections"), ols=False)

    add_local_poly(command("local-poly", "nearest-neighbour kernel regression"))
    for name, (purpose, add_options) in _unit_arguments.COMMANDS.items():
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
