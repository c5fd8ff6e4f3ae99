"""The options of `feols` and `binscatter`."""

import argparse

from daskpanel.cli.options._shared import ESTIMATES, REGRESSIONS, add_list, add_output, add_running, add_where


def add_feols(parser: argparse.ArgumentParser, binned: bool = False) -> None:
    parser.add_argument("formula", metavar="FORMULA", help="such as 'ret ~ log(tna) | fund + style^month'")
    parser.add_argument("source", metavar="DATA", help="a store, or a file, folder, glob or URL")
    model = parser.add_argument_group("model")
    model.add_argument("--weights", metavar="TERM", help="analytic weights")
    add_list(model, "--cluster", "WHAT", "up to four variables, or interactions such as style^month")
    if binned:
        model.add_argument("--bins", type=int, metavar="N", help="of the first regressor (default: 20)")
    else:
        model.add_argument(
            "--vcov", metavar="KIND", help="iid, HC0 to HC3, CRV1, driscoll-kraay or newey-west"
        )
        model.add_argument("--correction", metavar="KIND", help="fixest (default), per-term or none")
        model.add_argument("--lags", type=int, metavar="N", help="for driscoll-kraay and newey-west")
        model.add_argument("--split", metavar="VARIABLE", help="fit each of its levels apart")
    add_where(model)
    model.add_argument("--unit", metavar="COLUMN", help="the column of ids, for lags and newey-west")
    model.add_argument("--time", metavar="COLUMN", help="the column of dates, for those and driscoll-kraay")
    model.add_argument("--level", type=float, default=0.95, help="coverage of intervals (default: 0.95)")
    add_output(parser, ESTIMATES if binned else REGRESSIONS)
    add_running(parser)
