"""A summary: facts, tables and notes, shown as text or as HTML."""

import functools
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from daskpanel.panel._calendar import period_labels

_WIDTH = 100
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def cell(value: object) -> str:
    """A value as it is shown in a table."""
    if isinstance(value, float | np.floating):
        return "-" if np.isnan(value) else f"{value:.6g}"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    return printable(str(value))


def account(used: int, left_out: Mapping[str, int]) -> str:
    """How many were used, and how many were left out for each reason."""
    reasons = "; ".join(f"{count:,}: {reason}" for reason, count in left_out.items() if count)
    return f"{used:,} used, {sum(left_out.values()):,} left out" + (f" ({reasons})" if reasons else "")


def with_period_labels(table: pd.DataFrame, freq: str) -> pd.DataFrame:
    """The table with its `time` as people write it."""
    return table.assign(time=period_labels(table["time"].to_numpy(), freq))


def printable(text: str) -> str:
    """Text that cannot steer a terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


class Table:
    """Cells as text. Numbers align to the right."""

    def __init__(self, frame: pd.DataFrame, caption: str = "", numeric: Sequence[str] = ()) -> None:
        self.caption = caption
        frame = frame.astype({"unit": str}) if "unit" in frame else frame  # an id is no quantity
        self.header = [str(name) for name in frame.columns]
        self.numeric = [frame[name].dtype.kind in "iuf" or name in numeric for name in frame.columns]
        columns = [
            [_p_value(value) if str(name).startswith("p_") else cell(value) for value in frame[name].tolist()]
            for name in frame.columns
        ]
        self.rows = [list(row) for row in zip(*columns, strict=True)]

    def text(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(len(line[j]) for line in lines) for j in range(len(self.header))]
        shown = [
            "  ".join(
                text.rjust(width) if right else text.ljust(width)
                for text, width, right in zip(line, widths, self.numeric, strict=True)
            ).rstrip()
            for line in lines
        ]
        return "\n".join([self.caption] * bool(self.caption) + shown)


def _p_value(value: float) -> str:
    return "-" if np.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"


class Summary(str):
    """The text of a summary. It shows as itself at a prompt, and as tables in a notebook."""

    _parts: tuple[str, Mapping[str, str], Sequence[Table], Sequence[str]]

    def __new__(
        cls, title: str, facts: Mapping[str, str], tables: Sequence[Table], notes: Sequence[str] = ()
    ) -> "Summary":
        indent = max(map(len, facts), default=0) + 2
        blocks = [
            "\n".join(
                [printable(title), *(_wrapped(name.ljust(indent), value) for name, value in facts.items())]
            ),
            *(table.text() for table in tables),
            "\n".join(_wrapped("Note: ", note) for note in notes),
        ]
        summary = super().__new__(cls, "\n\n".join(filter(None, blocks)))
        summary._parts = (title, facts, tables, notes)
        return summary

    def __getnewargs__(self) -> Any:
        return self._parts

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        title, facts, tables, notes = self._parts
        return render("summary.html", title=title, facts=facts, tables=tables, notes=notes)


def _wrapped(lead: str, text: str) -> str:
    return textwrap.fill(
        printable(text),
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_on_hyphens=False,
    )


def render(template: str, **values: Any) -> str:
    """Fill an HTML template. Every value is escaped."""
    return _templates().get_template(template).render(**values)


@functools.cache
def _templates() -> Any:
    import jinja2

    loader = jinja2.PackageLoader("daskpanel.results", "templates")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
