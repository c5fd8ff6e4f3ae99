"""The options of the commands that fit each unit alone."""

import argparse

from daskpanel.cli.options._shared import (
    ESTIMATES,
    add_list,
    add_model,
    add_output,
    add_windows,
    numbers,
    replicates,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_REGRESSORS = "each unit's regressors, besides an intercept"


def _add_min_periods(model: "Any") -> None:
    model.add_argument(
        "--min-periods", type=int, metavar="N", help="rows a unit needs (default: coefficients + 1)"
    )


def _unit_ols(parser: argparse.ArgumentParser) -> None:
    model = add_model(parser, False, _REGRESSORS, None)
    add_windows(model, "coefficients + 1")
    model.add_argument(
        "--expanding", action="store_true", help="start at --min-periods, with shorter windows"
    )
    model.add_argument("--vcov", metavar="KIND", help="iid (default), HC0 to HC3, or newey-west")
    model.add_argument("--lags", type=int, metavar="N", help="for newey-west")
    model.add_argument(
        "--ks-test", metavar="TERM", help="test the term's scaled estimates for normality around zero"
    )
    add_output(parser, ESTIMATES)


def _ivx(parser: argparse.ArgumentParser) -> None:
    _add_min_periods(
        add_model(parser, True, "predictors, lagged unless written with lag()", "same-period regressors")
    )
    output = add_output(parser, ESTIMATES)
    output.add_argument(
        "--persistence", metavar="FILE", help="plot the longest-lived unit's series and autocorrelations"
    )


def _add_quantiles(parser: argparse.ArgumentParser, model: "Any", tau: str, design: str) -> None:
    _add_min_periods(model)
    model.add_argument(
        "--tau", type=numbers, metavar="SHARES", help=f"such as 0.1,0.5,0.9 or 0.05:0.95:0.05{tau}"
    )
    model.add_argument("--first-step", metavar="KIND", help="ols (default), mean or quantile")
    model.add_argument(
        "--quantile", type=float, metavar="SHARE", help="of the quantile first step (default: 0.5)"
    )
    add_list(model, "--characteristics", "TERM", "condition the quantiles on these")
    model.add_argument(
        "--debias", action="store_true", help="take the first step's noise out of the quantiles"
    )
    drawing = parser.add_argument_group("bootstrap")
    add_list(drawing, "--design", "KIND", f"stochastic, deterministic or both (default: {design})")
    drawing.add_argument("--interval", metavar="KIND", help="adjusted (default), normal, basic or percentile")
    drawing.add_argument(
        "--centered", action="store_true", help="take draws at the pooled share below the estimate"
    )
    drawing.add_argument(
        "--block", type=int, metavar="N", help="draw blocks of N periods, shared by all units"
    )
    drawing.add_argument("--reps", type=int, metavar="N", help="replicates (default: 999)")
    output = add_output(parser, ESTIMATES)
    output.add_argument("--bands", metavar="FILE", help="simultaneous bands over tau")
    output.add_argument("--unit-coefficients", metavar="FILE", help="each unit's estimates")


def _coef_quantiles(parser: argparse.ArgumentParser) -> None:
    model = add_model(parser, False, _REGRESSORS, None)
    model.add_argument("--second-step", metavar="KIND", help="quantile (default) or mean")
    _add_quantiles(parser, model, " (required for quantiles)", "stochastic")


def _timing(parser: argparse.ArgumentParser) -> None:
    model = add_model(parser, False, None, "monthly factors, the market first (default: mktrf,smb,hml,umd)")
    model.add_argument("--daily", required=True, metavar="FILE", help="French's daily factors")
    model.add_argument("--liquidity", required=True, metavar="FILE", help="Pastor and Stambaugh's series")
    model.add_argument("--history", type=int, metavar="N", help="months in the long-run means (default: 60)")
    _add_quantiles(parser, model, " (default: each percentile)", "both")


def _luck_test(parser: argparse.ArgumentParser) -> None:
    model = add_model(parser, False, None, "the benchmark against which alphas are measured")
    model.add_argument("--min-periods", type=int, metavar="N", help="rows a fund needs (default: 8)")
    model.add_argument(
        "--tau", type=numbers, metavar="SHARES", help="such as 0.1,0.9 (default: nine, from 0.01 to 0.99)"
    )
    drawing = parser.add_argument_group("bootstrap")
    drawing.add_argument("--method", metavar="KIND", help="wild (default), fama-french or kosowski")
    drawing.add_argument("--block", type=int, metavar="N", help="give signs or draws to runs of N periods")
    drawing.add_argument("--reps", type=int, metavar="N", help="replicates (default: 10000)")
    output = add_output(parser, ESTIMATES)
    output.add_argument(
        "--false-discoveries", metavar="FILE", help="each fund's alpha and false-discovery rate"
    )


def _orders(text: str) -> list[int]:
    if not all(part.strip().isdecimal() for part in text.split(",")):
        raise argparse.ArgumentTypeError(f"{text!r} is not whole numbers with commas")
    return [int(part) for part in text.split(",")]


def _overlap_ols(parser: argparse.ArgumentParser) -> None:
    model = add_model(parser, False, _REGRESSORS, None)
    _add_min_periods(model)
    add_list(
        model,
        "--auxiliary",
        "TERM",
        "longer series over time alone (default: the longest-lived units' mean y)",
    )
    model.add_argument(
        "--longest", type=int, metavar="N", help="units in that mean (default: those tied for longest)"
    )
    add_list(model, "--auxiliary-x", "TERM", "the auxiliary's regressors (default: --x)")
    model.add_argument(
        "--ar", type=_orders, metavar="N,...", help="order of the errors; or the unit's, then the auxiliary's"
    )
    add_list(model, "--transform", "TERM", "functions of the coefficients, such as 'intercept / mktrf'")
    model.add_argument(
        "--reps",
        type=replicates,
        default=10000,
        metavar="N",
        help="replicates, or 'none' for the closed form (default: 10000)",
    )
    output = add_output(parser, ESTIMATES)
    output.add_argument("--estimates", metavar="FILE", help="a row per unit, as in the paper's Table 3")
    output.add_argument(
        "--intervals", metavar="FILE", help="both intervals and the changed conclusions, as in its Table 4"
    )
    output.add_argument(
        "--screen",
        type=float,
        metavar="SHARE",
        help="keep in these the units whose GARCH residuals correlate above this",
    )


COMMANDS = {
    "unit-ols": ("a regression for each unit, whole or rolling", _unit_ols),
    "ivx": ("a test of persistent predictors for each unit", _ivx),
    "coef-quantiles": ("quantiles of unit coefficients, with bootstrap intervals", _coef_quantiles),
    "timing": ("quantiles of return, volatility and liquidity timing", _timing),
    "luck-test": ("whether the best and worst funds' alphas are more than luck", _luck_test),
    "overlap-ols": ("each unit's coefficients, sharpened by longer series", _overlap_ols),
}
