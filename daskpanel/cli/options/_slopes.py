"""The options of `one-step`, `two-step` and `recursive-iv`."""

import argparse

from daskpanel.cli.options._shared import (
    ESTIMATES,
    _split,
    add_list,
    add_model,
    add_output,
    add_reading,
    add_running,
    add_windows,
    replicates,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

SLOPE_COMMANDS = {
    "one-step": "common slopes with unit alphas and loadings; random-weight bootstrap",
    "two-step": "the traditional estimator: factor regressions, then fixed effects",
    "recursive-iv": "common slopes, robust to feedback from returns to size",
}


def _add_errors(model: "Any", cluster: str, lags: str) -> None:
    add_list(model, "--cluster", "WHAT", cluster)
    model.add_argument("--lags", type=int, metavar="N", help=f"periods for which shared shocks last ({lags})")
    model.add_argument(
        "--reps",
        type=replicates,
        default=5000,
        metavar="N",
        help="bootstrap replicates, or 'none' (default: 5000)",
    )


def _add_attrition(model: "Any", help: str) -> None:
    model.add_argument("--attrition", type=_split, nargs="?", const=True, metavar="TERM,...", help=help)


def add_fund_scale(parser: argparse.ArgumentParser) -> None:
    model = add_model(parser, x_required=True)
    model.add_argument(
        "--min-periods", type=int, metavar="N", help="rows a unit needs (default: factors + 2)"
    )
    _add_errors(model, "a variable such as the family (default: unit)", "default: as the data show")
    _add_attrition(model, "the closure model's terms (default: x and trailing abnormal returns)")
    add_output(parser, ESTIMATES)
    add_running(parser)
    add_reading(parser)


def add_slopes(parser: argparse.ArgumentParser, command: str) -> None:
    model = add_model(parser, x_required=True)
    add_windows(model, "factors + 2")
    _add_errors(model, "unit (default) or a variable, time, or one of each", "with time in --cluster")
    if command == "recursive-iv":
        _add_attrition(model, "weight by survival; alone, from x and trailing abnormal returns")
    output = add_output(parser, ESTIMATES)
    output.add_argument("--bands", metavar="FILE", help="simultaneous bands over the windows")
    output.add_argument(
        "--comparisons", metavar="FILE", help="each window tested against the last, by both tests"
    )
    if command == "one-step":
        model.add_argument("--interval", default="normal", metavar="KIND", help="normal (default) or basic")
        output.add_argument("--unit-coefficients", metavar="FILE", help="each unit's alpha and loadings")
    add_running(parser)
    add_reading(parser)
