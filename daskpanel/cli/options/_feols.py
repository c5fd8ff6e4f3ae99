"""The options of `feols`."""

import argparse

from daskpanel.cli.options._shared import add_list, add_output, add_running, add_where


def add_feols(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("formula", metavar="FORMULA", help="such as 'ret ~ log(tna) | fund + style^month'")
    parser.add_argument("source", metavar="DATA", help="a store, or a file, folder, glob or URL")
    model = parser.add_argument_group("model")
    model.add_argument("--weights", metavar="TERM", help="analytic weights")
    add_list(model, "--cluster", "WHAT", "up to four variables, or interactions such as style^month")
    model.add_argument("--vcov", metavar="KIND", help="iid, HC0 to HC3, CRV1, driscoll-kraay or newey-west")
    model.add_argument("--correction", metavar="KIND", help="fixest (default), per-term or none")
    model.add_argument("--lags", type=int, metavar="N", help="for driscoll-kraay and newey-west")
    add_where(model)
    model.add_argument("--split", metavar="VARIABLE", help="fit each of its levels apart")
    model.add_argument("--unit", metavar="COLUMN", help="the column of ids, for lags and newey-west")
    model.add_argument("--time", metavar="COLUMN", help="the column of dates, for those and driscoll-kraay")
    model.add_argument("--level", type=float, default=0.95, help="coverage of intervals (default: 0.95)")
    add_output(parser, "the estimates: .csv, .parquet, .zarr, a .tex, .md or .txt table, or an .html report")
    add_running(parser)
