"""The options of `portfolios`."""

import argparse

from daskpanel.cli.options._shared import add_list, add_output, add_reading, add_running


def _counts(text: str) -> list[int]:
    if not all(part.strip().isdecimal() for part in text.split(",")):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, or two with a comma")
    return [int(part) for part in text.split(",")]


def add_portfolios(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="PANEL", help="a store, or a file with --unit and --time")
    sort = parser.add_argument_group("sort")
    sort.add_argument("--returns", required=True, metavar="TERM", help="such as 'ret - rf'")
    add_list(sort, "--by", "TERM", "one or two terms, such as 'lag(rolling_mean(ret, 12))'", required=True)
    sort.add_argument("--groups", type=_counts, metavar="N,...", help="for all terms, or each (default: 10)")
    sort.add_argument("--conditional", action="store_true", help="sort on the second term within the first")
    sort.add_argument("--weights", metavar="TERM", help="such as 'lag(tna)' (default: equal)")
    sort.add_argument("--breakpoints", metavar="CONDITION", help="the funds that give the quantiles")
    sort.add_argument("--where", metavar="CONDITION", help="the funds to sort, such as 'lag(tna) >= 15'")
    sort.add_argument("--rebalance", type=int, metavar="N", help="periods between sorts (default: 1)")
    sort.add_argument(
        "--hold", type=int, metavar="N", help="periods that a sort is held (default: --rebalance)"
    )
    alphas = parser.add_argument_group("alphas")
    add_list(alphas, "--factors", "TERM", "also show the alphas on these")
    alphas.add_argument("--risk-free", metavar="TERM", help="subtract this from the returns first")
    alphas.add_argument("--lags", type=int, metavar="N", help="for the Newey-West errors")
    alphas.add_argument(
        "--french", action="append", metavar="FILE", help="join one of Kenneth French's factor files"
    )
    output = add_output(parser, "the mean returns: .csv or .parquet; all results: .zarr, or an .html report")
    output.add_argument("--estimates", metavar="FILE", help="the alphas: .csv or .parquet")
    output.add_argument("--series", metavar="FILE", help="each period's returns: .csv or .parquet")
    add_running(parser)
    add_reading(parser)
