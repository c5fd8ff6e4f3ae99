"""A sheet as plain text, Markdown or HTML."""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import replace

from daskpanel.results._summary import printable, render
from daskpanel.results.tables._sheet import Cell, Sheet

_GAP = 2


def as_text(sheet: Sheet) -> str:
    cells = _aligned(sheet)
    rows = [
        replace(row, cells=tuple(cells.get((number, first), cell) for first, cell in row.placed()))
        for number, row in enumerate(sheet.rows)
    ]
    widths = Sheet(rows).widths(_GAP)
    total = sum(widths) + _GAP * (len(widths) - 1)
    lines = [*textwrap.wrap(printable(sheet.caption), max(total, 60)), "=" * total]
    for row in rows:
        texts, rules = [], []
        for first, cell in row.placed():
            width = sum(widths[first : first + cell.span]) + _GAP * (cell.span - 1)
            side = "<" if first == 0 else "^" if sheet.centred or cell.underlined else ">"
            texts.append(f"{cell.shown:{side}{width}}")
            rules.append(("-" if cell.underlined else " ") * width)
        lines += ["-" * total] * row.ruled + [(" " * _GAP).join(texts).rstrip()]
        lines += filter(None, [(" " * _GAP).join(rules).rstrip()])
    notes = [line for note in sheet.notes for line in textwrap.wrap(printable(note), max(total, 60))]
    return "\n".join([*lines, "=" * total, *notes])


def _aligned(sheet: Sheet) -> dict[tuple[int, int], Cell]:
    """By row and column, the numbers with a decimal point, padded so that a column's points line up."""
    columns: dict[int, dict[int, tuple[str, str, str]]] = {}
    for number, row in enumerate(sheet.rows if sheet.centred else ()):
        for first, cell in row.placed():
            if cell.value is not None and "." in cell.text:
                columns.setdefault(first, {})[number] = cell.shown.partition(".")
    found: dict[tuple[int, int], Cell] = {}
    for first, parts in columns.items():
        left, right = (max(len(each[side]) for each in parts.values()) for side in (0, 2))
        found |= {(number, first): Cell(f"{a:>{left}}.{b:<{right}}") for number, (a, _, b) in parts.items()}
    return found


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_{}\[\]<>|$&#~!])", r"\\\1", printable(text))


def markdown_rows(rows: Sequence[Sequence[str]], side: str = "--:") -> str:
    lines = [rows[0], [":--"] + [side] * (len(rows[0]) - 1), *rows[1:]]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _paragraph(text: str) -> str:
    """Neither a list, nor a rule, nor code."""
    return re.sub(r"^(\d*)([-+=.)])", r"\1\\\2", markdown_text(text.strip()))


def as_markdown(sheet: Sheet) -> str:
    """Markdown has no spans, so a heading stands over the first of its columns."""
    rows = []
    for row in sheet.rows:
        form = "**{}**" if row.kind == "title" else "{}"
        rows.append(
            [
                text
                for cell in row.cells
                for text in (form.format(markdown_text(cell.shown.strip())), *[""] * (cell.span - 1))
            ]
        )
    table = markdown_rows(rows, ":-:" if sheet.centred else "--:")
    return "\n\n".join(filter(None, [_paragraph(sheet.caption), table, *map(_paragraph, sheet.notes)]))


def as_html(sheet: Sheet) -> str:
    return render("table.html", sheet=sheet)
