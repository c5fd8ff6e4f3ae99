"""The commands and their options. This module imports nothing heavy, so that `--help` is immediate."""

import argparse

from daskpanel._version import __version__

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, NoReturn

# Passed on to `read` under the same names.
READ_OPTIONS = (
    *("unit", "time", "freq", "date_format", "duplicates", "columns", "text", "numbers"),
    *("missing", "invalid", "encoding", "delimiter", "decimal"),
)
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


def _split(text: str) -> list[str]:
    """Split at commas outside parentheses and backticks, so that `lag(x, 2),fee` is two terms."""
    parts, depth, quoted = [""], 0, False
    for character in text:
        quoted ^= character == "`"
        depth += 0 if quoted else (character == "(") - (character == ")")
        if character == "," and depth == 0 and not quoted:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts if part.strip()]


def _replicates(text: str) -> int | None:
    if text.lower() in ("none", "0"):
        return None
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number or 'none'")
    return int(text)


def _delimiter(text: str) -> str:
    return "\t" if text in ("tab", "\\t") else text


def _add_list(group: "Any", flag: str, metavar: str, help: str, required: bool = False) -> None:
    group.add_argument(
        flag, type=_split, action="extend", metavar=f"{metavar},...", required=required, help=help
    )


def _add_reading(parser: argparse.ArgumentParser, required: bool) -> None:
    group = parser.add_argument_group("reading a file")
    group.add_argument("--unit", required=required, metavar="COLUMN", help="the column of ids")
    group.add_argument("--time", required=required, metavar="COLUMN", help="the column of dates or periods")
    group.add_argument(
        "--freq", help="yearly, quarterly, monthly, weekly, daily or integer (default: inferred)"
    )
    group.add_argument(
        "--date-format", metavar="FORMAT", help="dmy, mdy, ymd, excel, stata, or a pattern like %%d/%%m/%%Y"
    )
    group.add_argument("--duplicates", metavar="RULE", help="error (default), first, last, mean, sum or drop")
    _add_list(group, "--columns", "COLUMN", "read only these")
    _add_list(group, "--text", "COLUMN", "keep these as text")
    _add_list(group, "--numbers", "COLUMN", "read these as numbers")
    _add_list(group, "--missing", "CODE", "further codes for missing, as in --missing=-99,R")
    group.add_argument(
        "--invalid", metavar="RULE", help="other text in a number column: error (default) or missing"
    )
    group.add_argument("--encoding", help="such as cp1252 (default: detected)")
    group.add_argument(
        "--delimiter", type=_delimiter, metavar="CHARACTER", help="or 'tab' (default: detected)"
    )
    group.add_argument("--decimal", metavar="MARK", help="'.' or ',' (default: detected)")


def _add_running(parser: argparse.ArgumentParser, default: str = "threads") -> None:
    group = parser.add_argument_group("running")
    group.add_argument("--seed", type=int, default=0, help="fixes all random draws (default: 0)")
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=int, metavar="N", help=f"start N local worker processes (default: {default})"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")


def _add_output(parser: argparse.ArgumentParser, out: str) -> "Any":
    group = parser.add_argument_group("output")
    group.add_argument("--out", metavar="FILE", help=out)
    group.add_argument("--plot", metavar="FILE", help="the main figure: .png, .pdf, .svg or .eps")
    group.add_argument("--overwrite", action="store_true", help="let --out replace a Zarr store")
    return group


def _add_model(parser: argparse.ArgumentParser, x_required: bool) -> "Any":
    parser.add_argument("source", metavar="PANEL", help="a store, or a file with --unit and --time")
    model = parser.add_argument_group("model")
    model.add_argument("--y", required=True, metavar="TERM", help="the outcome, such as 'ret - rf'")
    _add_list(model, "--x", "TERM", "terms with a common slope, such as 'lag(log(tna))'", x_required)
    _add_list(model, "--factors", "TERM", "terms with a loading for each unit")
    model.add_argument("--level", type=float, default=0.95, help="coverage of intervals (default: 0.95)")
    return model


def _add_slopes(parser: argparse.ArgumentParser, one_step: bool) -> None:
    model = _add_model(parser, x_required=True)
    model.add_argument(
        "--window", type=int, metavar="N", help="periods in a rolling window (default: whole sample)"
    )
    model.add_argument(
        "--step", type=int, default=1, metavar="N", help="periods between windows (default: 1)"
    )
    model.add_argument(
        "--min-periods", type=int, metavar="N", help="rows a unit needs in a window (default: factors + 2)"
    )
    model.add_argument(
        "--reps",
        type=_replicates,
        default=5000,
        metavar="N",
        help="bootstrap replicates, or 'none' (default: 5000)",
    )
    output = _add_output(parser, "the estimates: .csv, .parquet, .zarr, or an .html report")
    output.add_argument("--bands", metavar="FILE", help="simultaneous bands over the windows")
    output.add_argument(
        "--comparisons", metavar="FILE", help="each window tested against the last, by both tests"
    )
    if one_step:
        model.add_argument("--interval", default="normal", metavar="KIND", help="normal (default) or basic")
        output.add_argument("--unit-coefficients", metavar="FILE", help="each unit's alpha and loadings")
    _add_running(parser)
    _add_reading(parser, required=False)


def _components(text: str) -> int | str:
    if text.lower() != "none" and not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number or 'none'")
    return "none" if text.lower() == "none" else int(text)


def _add_bank_scale(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        metavar="PANEL",
        help="call reports (FFIEC bulk files, or a table of their items), or any panel",
    )
    data = parser.add_argument_group("variables (default: those made from call reports)")
    data.add_argument("--cost", metavar="TERM")
    _add_list(data, "--outputs", "TERM", "output quantities")
    _add_list(data, "--prices", "TERM", "input prices; the last is the numeraire")
    _add_list(data, "--fixed", "TERM", "quasi-fixed inputs")
    _add_list(data, "--discrete", "TERM", "discrete covariates, such as form")
    data.add_argument("--size", metavar="TERM", help="what sorts banks by size (default: assets)")
    data.add_argument("--deflator", metavar="FILE", help="a table of date and a quarterly price index")
    fit = parser.add_argument_group("fit")
    fit.add_argument(
        "--components",
        type=_components,
        metavar="N",
        help="principal components, or 'none' (default: 6, as published; none with --outputs)",
    )
    fit.add_argument("--degree", type=int, metavar="N", help="of the local polynomial (default: 1)")
    fit.add_argument("--neighbors", type=int, metavar="N", help="(default: cross-validated)")
    fit.add_argument(
        "--smoothing", type=float, metavar="S", help="the discrete bandwidth (default: cross-validated)"
    )
    fit.add_argument("--holdout", metavar="WHAT", help="unit (default) or row")
    fit.add_argument(
        "--cv-rows", type=int, metavar="N", help="cross-validate on a sample of rows (default: all)"
    )
    measures = parser.add_argument_group("measures")
    _add_list(measures, "--periods", "PERIOD", "such as 2019Q4 (default: the first, the middle and the last)")
    measures.add_argument("--scale-fixed", action="store_true", help="let fixed inputs grow with outputs")
    measures.add_argument(
        "--reps", type=int, default=1000, metavar="N", help="bootstrap replicates (default: 1000)"
    )
    measures.add_argument("--by", metavar="WHAT", help="a bootstrap weight per unit (default) or per row")
    measures.add_argument(
        "--pilot", type=float, metavar="X", help="the pilot's neighbours, as a multiple of the fit's"
    )
    measures.add_argument("--interval", metavar="KIND", help="basic (default) or bias-corrected")
    measures.add_argument("--level", type=float, help="coverage of intervals (default: 0.95)")
    measures.add_argument(
        "--cap", type=float, metavar="SIZE", help="cost out splitting the banks above this size"
    )
    measures.add_argument("--no-equity", action="store_true", help="skip the equity test")
    measures.add_argument(
        "--equity-neighbors", type=int, metavar="N", help="for its local quadratic (default: cross-validated)"
    )
    measures.add_argument(
        "--equity-cv-rows", type=int, metavar="N", help="score that on N random rows, not the tested banks"
    )
    _add_output(
        parser, "an .html report of the whole study, or the expansion paths as .csv, .parquet or .zarr"
    )
    _add_running(parser)
    _add_reading(parser, required=False)


def _add_regression(parser: argparse.ArgumentParser, ols: bool) -> None:
    model = _add_model(parser, x_required=False)
    if ols:
        _add_list(model, "--absorb", "EFFECT", "unit, time or both")
        model.add_argument("--weights", metavar="TERM", help="analytic weights")
        _add_list(model, "--cluster", "WHAT", "one or two of unit, time and any variables")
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
    _add_output(parser, "the estimates: .csv, .parquet, .zarr, a .tex, .md or .txt table, or an .html report")
    _add_running(parser)
    _add_reading(parser, required=False)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="daskpanel", description="Panel econometrics for funds and banks, on Dask.")
    parser.add_argument("--version", action="version", version=f"daskpanel {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")

    importing = command("import", "turn CSV or Parquet files into a store")
    importing.add_argument("files", nargs="+", metavar="FILE", help="a file, folder, glob or URL")
    importing.add_argument("store", metavar="STORE", help="the Zarr store to write")
    importing.add_argument("--overwrite", action="store_true", help="replace an existing store")
    _add_reading(importing, required=True)

    info = command("info", "describe a panel, and verify a store")
    info.add_argument("source", metavar="PANEL", help="a store, or a file with --unit and --time")
    _add_reading(info, required=False)

    for name, purpose in SLOPE_COMMANDS.items():
        _add_slopes(command(name, purpose), one_step=name == "one-step")

    _add_bank_scale(command("bank-scale", "returns to scale from a nonparametric cost function"))

    _add_regression(
        command("ols", "least squares with absorbed effects, clustered errors and bootstraps"), ols=True
    )
    _add_regression(command("fama-macbeth", "the mean of period-by-period cross-sections"), ols=False)

    demo = command("demo", "run the methods on simulated data, and write a report")
    demo.add_argument(
        "folder", nargs="?", default="daskpanel-demo", help="where to write (default: daskpanel-demo)"
    )
    _add_running(demo, default="2")

    replicate = command("replicate", "rerun a simulation study beside its published table")
    replicate.add_argument("name", nargs="?", metavar="NAME", help="the study; without it, list them")
    replicate.add_argument("--reps", type=int, metavar="N", help="simulated samples (default: as published)")
    replicate.add_argument("--out", metavar="FILE", help="the table: .csv or .parquet")
    _add_running(replicate)
    return parser
