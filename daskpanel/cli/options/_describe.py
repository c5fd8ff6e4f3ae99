"""The options of `describe` and `correlate`."""

import argparse

from daskpanel.cli.options._shared import add_list, add_output, add_reading, add_running, add_where, numbers


def add_description(parser: argparse.ArgumentParser, pairs: bool) -> None:
    parser.add_argument("source", metavar="PANEL", help="a store, or a file with --unit and --time")
    table = parser.add_argument_group("table")
    add_list(table, "--terms", "TERM", "what to describe, such as 'ret,log(tna)'", required=True)
    add_where(table)
    if pairs:
        table.add_argument("--method", metavar="KIND", help="pearson (default) or spearman")
    else:
        table.add_argument("--by", metavar="GROUPS", help="describe each group apart, such as style")
        table.add_argument(
            "--tau", type=numbers, metavar="SHARES", help="the percentiles, such as 0.1,0.5,0.9"
        )
    add_output(parser, "the table: .csv, .parquet, .zarr, or an .html report")
    add_running(parser)
    add_reading(parser)
