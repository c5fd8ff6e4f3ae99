"""The options of `one-step`, `two-step` and `recursive-iv`."""

import argparse

from daskpanel.cli.options._shared import (
    ESTIMATES,
    add_model,
    add_output,
    add_reading,
    add_running,
    add_windows,
    replicates,
)

SLOPE_COMMANDS = {
    "one-step": "common slopes with unit alphas and loadings; random-weight bootstrap",
    "two-step": "the traditional estimator: factor regressions, then fixed effects",
    "recursive-iv": "common slopes, robust to feedback from returns to size",
}


def add_slopes(parser: argparse.ArgumentParser, one_step: bool) -> None:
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
