"""The options that several commands share. Like the parser, this imports nothing heavy."""

import argparse

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

ESTIMATES = "the estimates: .csv, .parquet, .zarr, or an .html report"
REGRESSIONS = (
    "the estimates: .csv, .parquet, .zarr, a .tex, .md, .txt, .docx or .xlsx table, or an .html report"
)
# Passed on to `read` under the same names.
READ_OPTIONS = (
    *("unit", "time", "freq", "date_format", "duplicates", "columns", "text", "numbers"),
    *("missing", "invalid", "encoding", "delimiter", "decimal", "wide", "sheet"),
    *("header", "skip", "keep", "calendar"),
)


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


def replicates(text: str) -> int | None:
    if text.lower() in ("none", "0"):
        return None
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number or 'none'")
    return int(text)


def _delimiter(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def _lines_or_labels(text: str) -> list[int | str]:
    return [int(part) if part.isdecimal() else part for part in _split(text)]


def _header(text: str) -> list[int | str] | bool:
    return False if text.lower() == "none" else _lines_or_labels(text)


def add_list(group: "Any", flag: str, metavar: str, help: str, required: bool = False) -> None:
    group.add_argument(
        flag, type=_split, action="extend", metavar=f"{metavar},...", required=required, help=help
    )


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading a file")
    group.add_argument("--unit", metavar="COLUMN", help="the column of ids")
    group.add_argument("--time", metavar="COLUMN", help="the column of dates or periods, or year,month")
    group.add_argument(
        "--freq", help="yearly, quarterly, monthly, weekly, daily or integer (default: inferred)"
    )
    group.add_argument(
        "--date-format",
        metavar="FORMAT",
        help="dmy, mdy, ymd, excel, sas, stata, stata-month, stata-quarter, or a pattern like %%d/%%m/%%Y",
    )
    group.add_argument("--duplicates", metavar="RULE", help="error (default), first, last, mean, sum or drop")
    add_list(group, "--columns", "COLUMN", "read only these")
    add_list(group, "--text", "COLUMN", "keep these as text")
    add_list(group, "--numbers", "COLUMN", "read these as numbers")
    add_list(group, "--missing", "CODE", "further codes for missing, as in --missing=-99,R")
    group.add_argument(
        "--invalid", metavar="RULE", help="other text in a number column: error (default) or missing"
    )
    add_list(group, "--wide", "NAME", "the variable of a wide table, whose rows are --time or --unit")
    group.add_argument(
        "--sheet", action="append", metavar="NAME", help="of a workbook (default: the one with the table)"
    )
    group.add_argument(
        "--header",
        type=_header,
        metavar="LINE,...",
        help="its lines; or for a file without one, names or 'none'",
    )
    group.add_argument(
        "--skip",
        type=_lines_or_labels,
        action="extend",
        metavar="LABEL,...",
        help="rows to leave out, by label or line number, and columns",
    )
    group.add_argument(
        "--keep",
        type=_split,
        nargs="?",
        const=True,
        metavar="LABEL,...",
        help="rows that look like summaries but are data, or 'section' (alone: all)",
    )
    group.add_argument(
        "--calendar", metavar="DAYS", help="of daily data: weekdays, or as in 'Sun Mon Tue Wed Thu'"
    )
    group.add_argument("--encoding", help="such as cp1252 (default: detected)")
    group.add_argument(
        "--delimiter", type=_delimiter, metavar="CHARACTER", help="or 'tab' or 'space' (default: detected)"
    )
    group.add_argument("--decimal", metavar="MARK", help="'.' or ',' (default: detected)")


def add_running(parser: argparse.ArgumentParser, default: str = "threads") -> None:
    group = parser.add_argument_group("running")
    group.add_argument("--seed", type=int, default=0, help="fixes all random draws (default: 0)")
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=int, metavar="N", help=f"start N local worker processes (default: {default})"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")
    group.add_argument(
        "--memory-limit", metavar="SIZE", help="of each local worker, such as 4GB (default: its share)"
    )
    group.add_argument("--checkpoint", metavar="FOLDER", help="keep finished work here, and resume from it")


def add_output(parser: argparse.ArgumentParser, out: str) -> "Any":
    group = parser.add_argument_group("output")
    group.add_argument("--out", metavar="FILE", help=out)
    group.add_argument("--plot", metavar="FILE", help="the main figure: .png, .pdf, .svg or .eps")
    group.add_argument("--overwrite", action="store_true", help="let --out replace a Zarr store")
    return group


def add_where(group: "Any") -> None:
    group.add_argument(
        "--where", metavar="CONDITION", help="use only these rows, such as 'year(time) >= 2000'"
    )


def add_model(
    parser: argparse.ArgumentParser,
    x_required: bool,
    x: str | None = "terms with a common slope, such as 'lag(log(tna))'",
    factors: str | None = "terms with a loading for each unit",
) -> "Any":
    parser.add_argument("source", metavar="PANEL", help="a store, or a file with --unit and --time")
    model = parser.add_argument_group("model")
    model.add_argument("--y", required=True, metavar="TERM", help="the outcome, such as 'ret - rf'")
    if x:
        add_list(model, "--x", "TERM", x, x_required)
    if factors:
        add_list(model, "--factors", "TERM", factors)
    add_where(model)
    model.add_argument(
        "--french", action="append", metavar="FILE", help="join one of Kenneth French's factor files"
    )
    model.add_argument("--level", type=float, default=0.95, help="coverage of intervals (default: 0.95)")
    return model


def add_windows(model: "Any", least: str) -> None:
    model.add_argument(
        "--window", type=int, metavar="N", help="periods in a rolling window (default: whole sample)"
    )
    model.add_argument(
        "--step", type=int, default=1, metavar="N", help="periods between windows (default: 1)"
    )
    model.add_argument(
        "--min-periods", type=int, metavar="N", help=f"rows a unit needs in a window (default: {least})"
    )


def numbers(text: str) -> list[float]:
    """A list, or first:last:step."""
    try:
        if ":" not in text:
            return [float(part) for part in text.split(",")]
        first, last, step = map(float, text.split(":"))
        return [first + i * step for i in range(min(int((last - first) / step + 1e-9) + 1, 100_000))]
    except (ValueError, ArithmeticError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither numbers with commas nor first:last:step"
        ) from None
