"""Results side by side, as text, Markdown, LaTeX or HTML."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from daskpanel._errors import PanelError
from daskpanel._options import one_of
from daskpanel._public import public
from daskpanel.panel._calendar import period_labels
from daskpanel.results._base import Shown
from daskpanel.results._summary import Table, cell, printable, render

_STARS = (0.1, 0.05, 0.01)
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
}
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


class Rendered(str):
    """A table's text. It shows as itself at a prompt, and as a table in a notebook if it is text or HTML."""

    _html: str | None = None

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str | None:
        return self._html


@public
def table(
    results: Sequence[Any] | Mapping[str, Any],
    *,
    format: str = "text",
    labels: Sequence[str] | None = None,
    digits: int = 4,
    stars: bool = True,
) -> str:
    """Set results side by side: each estimate, with its standard error below it.

    Args:
        results: Any results, as a list or as a dictionary from column label to result.
        format: "text", "markdown", "latex" (a `tabular` with booktabs rules) or "html".
        labels: A label for each column; by default (1), (2), ...
        digits: Significant digits.
        stars: Mark p-values up to 0.1, 0.05 and 0.01. A bootstrap's are its own, not those of its standard
            error.
    """
    one_of("format", format, ("text", "markdown", "latex", "html"))
    if isinstance(results, Mapping):
        results, labels = list(results.values()), labels or list(results)
    listed: list[Any] = [results] if isinstance(results, Shown) else list(results)
    if not listed or not all(isinstance(result, Shown) for result in listed):
        raise PanelError("table takes a list of one or more results")
    names = [f"({number})" for number in range(1, len(listed) + 1)] if labels is None else labels
    if isinstance(names, str) or len(names) != len(listed):
        raise PanelError(f"labels needs a list of {len(listed)}, one for each result")

    abouts = [result.to_xarray().attrs for result in listed]
    columns = [_entries(result, about, digits, stars) for result, about in zip(listed, abouts, strict=True)]
    body = []
    for key in dict.fromkeys(key for column in columns for key in column):
        pairs = [column.get(key, ("", "")) for column in columns]
        body += [[key, *(pair[0] for pair in pairs)], ["", *(pair[1] for pair in pairs)]]
    footer = [[name, *(_fact(about.get(key), digits) for about in abouts)] for key, name in _FOOTER.items()]
    rows = [["", *map(str, names)], *(row for row in body if any(row))]
    footer = [row for row in footer if any(row[1:])]
    note = "Standard errors in parentheses." + " * p <= 0.1, ** p <= 0.05, *** p <= 0.01." * stars

    plain = Table(pd.DataFrame(rows[1:] + footer))
    plain.header, plain.numeric = [printable(name) for name in rows[0]], [False] + [True] * len(listed)
    html = render("summary.html", title="", facts={}, tables=[plain], notes=[note])
    writers: dict[str, Callable[[], str]] = {
        "text": lambda: f"{plain.text()}\n\n{note}",
        "html": lambda: html,
        "markdown": lambda: _markdown(rows + footer, note),
        "latex": lambda: _latex(rows, footer, note),
    }
    rendered = Rendered(writers[format]())
    rendered._html = html if format in ("text", "html") else None
    return rendered


def _number(value: float, digits: int) -> str:
    return (
        np.format_float_positional(value, digits, unique=False, fractional=False).rstrip(".")
        if 1e-6 < abs(value) < 1e9
        else f"{value:.{digits}g}"
    )


def _entries(result: Any, about: Mapping[str, Any], digits: int, stars: bool) -> dict[str, tuple[str, str]]:
    """By row label: the estimate, or a test's statistic, and its error."""
    tidy = result.tidy()
    if "statistic" not in tidy:
        raise PanelError(f"a {type(result).__name__} has no estimates to set side by side")
    keys = [
        name
        for name in ("unit", "time", "cell", "tau", "design", "theta", "term", "characteristic")
        if name in tidy
    ]
    if "time" in keys:
        tidy["time"] = period_labels(tidy["time"].to_numpy(), about["freq"])
    entries = {}
    for row in tidy.to_dict("records"):
        value, error = row.get("estimate", row["statistic"]), row.get("std_error", np.nan)
        marks = "*" * sum(row["p_value"] <= bound for bound in _STARS) * stars
        shown = "n/a" if np.isnan(value) else _number(value, digits) + marks
        label = ", ".join(f"{row[key]:g}" if isinstance(row[key], float) else str(row[key]) for key in keys)
        entries[label] = (shown, "" if np.isnan(error) else f"({_number(error, digits)})")
    return entries


def _fact(value: Any, digits: int) -> str:
    if isinstance(value, list):
        return ", ".join(value)
    return "" if value is None else _number(value, digits) if isinstance(value, float) else cell(value)


def _markdown(rows: list[list[str]], note: str) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"([\\`*_{}\[\]<>|$&#~!])", r"\\\1", printable(text))

    lines = [[escaped(text) for text in row] for row in rows]
    lines.insert(1, [":--"] + ["--:"] * (len(rows[0]) - 1))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + f"\n\n{escaped(note)}"


def _latex(rows: list[list[str]], footer: list[list[str]], note: str) -> str:
    def escaped(text: str) -> str:
        text = re.sub(
            r"[\\~^<>|\[&%$#_{}]", lambda found: _LATEX.get(found[0], "\\" + found[0]), printable(text)
        )
        text = re.sub(r"^-(?=[\d.]+(e[-+]\d+)?\**$)", "$-$", text)
        return f"{{}}{text}" if text.startswith("*") else text  # after a line break, * would be its option

    def lines(part: list[list[str]]) -> list[str]:
        return [" & ".join(map(escaped, row)) + r" \\" for row in part]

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
        rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {escaped(note)}}}",
        r"\end{tabular}",
    ]
    return "\n".join(parts)
