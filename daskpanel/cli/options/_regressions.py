"""The options of `ols` and `fama-macbeth`."""

import argparse

from daskpanel.cli.options._shared import (
    REGRESSIONS,
    add_list,
    add_model,
    add_output,
    add_reading,
    add_running,
)


def add_regression(parser: argparse.ArgumentParser, ols: bool) -> None:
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
        model.add_argument("--min-units", type=int, metavar="N", help="leave out periods with fewer rows")
    add_output(parser, REGRESSIONS)
    add_running(parser)
    add_reading(parser)
