"""The options of `bank-scale` and `local-poly`."""

import argparse

from daskpanel.cli.options._shared import (
    ESTIMATES,
    add_list,
    add_model,
    add_output,
    add_reading,
    add_running,
    add_where,
    replicates,
)


def _components(text: str) -> int | str:
    if text.lower() != "none" and not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number or 'none'")
    return "none" if text.lower() == "none" else int(text)


def _rows(text: str) -> int | str:
    try:
        return "auto" if text.lower() == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number or 'auto'") from None


def _add_fit(parser: argparse.ArgumentParser, components: str) -> None:
    fit = parser.add_argument_group("fit")
    fit.add_argument(
        "--components",
        type=_components,
        metavar="N",
        help=f"principal components, or 'none' (default: {components})",
    )
    fit.add_argument("--degree", type=int, metavar="N", help="of the local polynomial (default: 1)")
    fit.add_argument("--neighbors", type=int, metavar="N", help="(default: cross-validated)")
    fit.add_argument(
        "--smoothing", type=float, metavar="S", help="the discrete bandwidth (default: cross-validated)"
    )
    fit.add_argument("--holdout", metavar="WHAT", help="unit (default) or row")
    fit.add_argument(
        "--cv-rows",
        type=_rows,
        metavar="N",
        help="cross-validate on N rows, or 'auto' for enough (default: all)",
    )


def add_local_poly(parser: argparse.ArgumentParser) -> None:
    model = add_model(parser, True, "continuous regressors", None)
    add_list(model, "--discrete", "TERM", "discrete covariates")
    model.add_argument(
        "--no-standardize", action="store_true", help="measure distance in the regressors' own units"
    )
    _add_fit(parser, "none")
    add_output(parser, ESTIMATES)
    add_running(parser)
    add_reading(parser)


def add_bank_scale(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        metavar="PANEL",
        help="call reports (FFIEC bulk files, or a table of their items), FR Y-9C reports, "
        "the FDIC's financials, or any panel",
    )
    data = parser.add_argument_group("variables (default: those made from the filings)")
    data.add_argument("--cost", metavar="TERM")
    add_list(data, "--outputs", "TERM", "output quantities")
    add_list(data, "--prices", "TERM", "input prices; the last is the numeraire")
    add_list(data, "--fixed", "TERM", "quasi-fixed inputs")
    add_list(data, "--discrete", "TERM", "discrete covariates, such as form")
    data.add_argument("--size", metavar="TERM", help="what sorts banks by size (default: assets)")
    add_where(data)
    data.add_argument("--deflator", metavar="FILE", help="a table of date and a quarterly price index")
    data.add_argument("--gross-loans", action="store_true", help="add unearned income back to business loans")
    data.add_argument("--span", metavar="WHAT", help="of a flow: quarter (default) or year-to-date")
    data.add_argument("--companies", metavar="FILE", help="FR Y-9C reports, to count in place of their banks")
    data.add_argument("--ownership", metavar="FILE", help="for --companies: a table of unit and parent")
    _add_fit(parser, "6, as published; none with --outputs")
    measures = parser.add_argument_group("measures")
    add_list(measures, "--periods", "PERIOD", "such as 2019Q4 (default: the first, the middle and the last)")
    measures.add_argument("--bank", metavar="ID", help="report on this one bank, given by id or name")
    measures.add_argument(
        "--specifications",
        metavar="FILE",
        help="JSON: by name, the arguments that each further model changes",
    )
    measures.add_argument("--scale-fixed", action="store_true", help="let fixed inputs grow with outputs")
    measures.add_argument(
        "--reps",
        type=replicates,
        default=1000,
        metavar="N",
        help="bootstrap replicates, or 'none' (default: 1000)",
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
        "--equity-cv-rows", type=_rows, metavar="N", help="score that on N random rows, not the tested banks"
    )
    add_output(
        parser, "an .html report of the whole study, or the expansion paths as .csv, .parquet or .zarr"
    )
    add_running(parser)
    add_reading(parser)
