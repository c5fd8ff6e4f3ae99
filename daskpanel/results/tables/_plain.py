"""The plain layout: estimates over their errors, and every recorded fact below them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from daskpanel.results._summary import Table, cell, printable, render
from daskpanel.results.tables._entries import Entry, entries
from daskpanel.results.tables._latex import latex_text
from daskpanel.results.tables._sheet import significant
from daskpanel.results.tables._text import markdown_rows, markdown_text

STARS = (0.1, 0.05, 0.01)
_FOOTER = {
    "y": "Outcome",
    "absorbed": "Absorbed",
    "instrumented": "Instrumented",
    "errors": "Errors",
    "kind": "Bootstrap",
    "null": "p-values test",
    "rows_used": "Rows",
    "units_used": "Units",
    "r_squared": "R-squared",
    "within_r_squared": "Within R-squared",
    "first_stage_f": "First-stage F",
}


def plain_table(
    results: Sequence[Any],
    abouts: Sequence[Mapping[str, Any]],
    names: Sequence[str | None],
    digits: int,
    stars: bool,
) -> dict[str, str]:
    """By format."""
    columns = [entries(result, about) for result, about in zip(results, abouts, strict=True)]
    body = []
    for key in dict.fromkeys(key for column in columns for key in column):
        pairs = [_pair(column[key], digits, stars) if key in column else ("", "") for column in columns]
        body += [[key, *(pair[0] for pair in pairs)], ["", *(pair[1] for pair in pairs)]]
    footer = [[name, *(_fact(about.get(key), digits) for about in abouts)] for key, name in _FOOTER.items()]
    heads = [f"({number})" if name is None else name for number, name in enumerate(names, 1)]
    rows = [["", *heads], *(row for row in body if any(row))]
    footer = [row for row in footer if any(row[1:])]
    note = "Standard errors in parentheses." + " * p <= 0.1, ** p <= 0.05, *** p <= 0.01." * stars

    plain = Table(pd.DataFrame(rows[1:] + footer))
    plain.header, plain.numeric = [printable(name) for name in rows[0]], [False] + [True] * len(results)
    marked = markdown_rows([list(map(markdown_text, row)) for row in rows + footer])
    return {
        "text": f"{plain.text()}\n\n{note}",
        "html": render("summary.html", title="", facts={}, tables=[plain], notes=[note]),
        "markdown": f"{marked}\n\n{markdown_text(note)}",
        "latex": _latex(rows, footer, note),
    }


def _pair(entry: Entry, digits: int, stars: bool) -> tuple[str, str]:
    shown = "n/a" if np.isnan(entry.value) else significant(entry.value, digits) + entry.stars(STARS) * stars
    return shown, "" if np.isnan(entry["std_error"]) else f"({significant(entry['std_error'], digits)})"


def _fact(value: Any, digits: int) -> str:
    if isinstance(value, list):
        return ", ".join(value)
    return "" if value is None else significant(value, digits) if isinstance(value, float) else cell(value)


def _latex(rows: list[list[str]], footer: list[list[str]], note: str) -> str:
    def lines(part: list[list[str]]) -> list[str]:
        return [" & ".join(map(latex_text, row)) + r" \\" for row in part]

    width = len(rows[0])
    parts = [
        rf"\begin{{tabular}}{{l{'c' * (width - 1)}}}",
        r"\toprule",
        *lines(rows[:1]),
        r"\midrule",
        *lines(rows[1:]),
    ]
    parts += [r"\midrule", *lines(footer)] * bool(footer)
    parts += [
        r"\bottomrule",
        rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {latex_text(note)}}}",
        r"\end{tabular}",
    ]
    return "\n".join(parts)
