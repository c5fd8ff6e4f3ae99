"""A sheet as LaTeX, which needs only the booktabs package."""

import re
import textwrap
import unicodedata
from dataclasses import replace
from itertools import groupby

from daskpanel.results._summary import printable
from daskpanel.results.tables._sheet import Cell, Row, Sheet

_SPECIAL = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
}
# pdfLaTeX lacks these as text, and labels cannot hold commands, so they are how a label gets mathematics.
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_MATHEMATICS = (
    {
        unicodedata.lookup(
            f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.upper().replace('MBDA', 'MDA')}"
        ): f"\\{name}"
        for name in f"{_GREEK} {_CAPITALS}".split()
    }
    | {"≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "∞": r"\infty", "√": r"\surd"}
    | {"\N{MULTIPLICATION SIGN}": r"\times", "\N{MINUS SIGN}": "-"}
)
_SCRIPTS = {"^": ("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-"), "_": ("₀₁₂₃₄₅₆₇₈₉₊₋ₜᵢ", "0123456789+-ti")}
_PAGE_ROWS, _CELL_CHARACTERS = 46, 14
# The most characters in a line, and the most rows, in each size of type, on a page with margins of an inch.
_SIZES = ((80, 36, ""), (92, 40, r"\small"), (104, _PAGE_ROWS, r"\footnotesize"))


def latex_text(text: str) -> str:
    text = re.sub(
        r"[\\~^<>|\[&%$#_{}]", lambda found: _SPECIAL.get(found[0], "\\" + found[0]), printable(text)
    )
    text = re.sub(r"^-(?=[\d.]+(e[-+]\d+)?\**$)", "$-$", text)
    return f"{{}}{text}" if text.startswith("*") else text  # after a line break, * would be its option


def _typeset(text: str) -> str:
    text = re.sub(
        r"(?<=-)(?=-)|(?<=[!?`])(?=`)|(?<=')(?=')|(?<=,)(?=,)", "{}", latex_text(text)
    )  # no ligatures
    text = re.sub(r'(?<![^\s(])"', "``", text).replace('"', "''")
    for sign, (written, meant) in _SCRIPTS.items():
        for run in sorted(set(re.findall(f"[{written}]+", text)), key=len, reverse=True):
            text = text.replace(run, f"${sign}{{{run.translate(str.maketrans(written, meant))}}}$")
    return "".join(f"${_MATHEMATICS[each]}$" if each in _MATHEMATICS else each for each in text)


def _whole_digits(cell: Cell) -> int:
    return (
        len(re.sub(r"\D", "", cell.text.partition(".")[0]))
        if cell.value is not None and "." in cell.text
        else 0
    )


def _number(cell: Cell, digits: int | None) -> str:
    """In a centred column, signs and stars take no room, and all numbers are padded to so many whole `digits`."""
    text, stars = cell.text.replace("-", "$-$"), f"$^{{{cell.stars}}}$" * bool(cell.stars)
    if cell.value is None:
        return f"{{{text}}}"
    if digits is not None and _whole_digits(cell):
        text = re.sub(r"^(\(?\$-\$|\()", r"\\llap{\1}", text)
        text, stars = text.removesuffix(")"), ")" * text.endswith(")") + stars
        if lacking := digits - _whole_digits(cell):
            text = rf"\phantom{{{'0' * lacking}}}{text}"
    return text + rf"\rlap{{{stars}}}" * bool(stars)


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, _CELL_CHARACTERS, break_long_words=False, break_on_hyphens=False) or [""]


def _is_wrapped(first: int, cell: Cell) -> bool:
    """Long text in one column would widen the whole table."""
    return first > 0 and cell.span == 1 and not cell.numeric and len(_wrapped(cell.text)) > 1


def _cell(sheet: Sheet, row: Row, first: int, cell: Cell, digits: int) -> str:
    if cell.numeric:
        return _number(cell, digits if sheet.centred else None)
    if _is_wrapped(first, cell):
        lines = r"\\".join(map(_typeset, _wrapped(cell.text)))
        return (
            rf"\begin{{tabular}}[{'b' if row.kind == 'head' else 't'}]{{@{{}}c@{{}}}}{lines}\end{{tabular}}"
        )
    text = _typeset(cell.text)
    if row.kind == "title":
        return rf"\multicolumn{{{cell.span}}}{{l}}{{\textit{{{text}}}}}"
    return rf"\multicolumn{{{cell.span}}}{{c}}{{{text}}}" if cell.span > 1 else text


def _size(sheet: Sheet) -> str:
    """The largest type in which the table fits a page."""
    rows = [
        Row(
            tuple(
                Cell(max(_wrapped(cell.text), key=len)) if _is_wrapped(first, cell) else cell
                for first, cell in row.placed()
            )
        )
        for row in sheet.rows
    ]
    characters, lines = sum(Sheet(rows).widths()) + 2 * sheet.width, min(len(rows), _PAGE_ROWS)
    return next((size for wide, long, size in _SIZES if characters <= wide and lines <= long), r"\scriptsize")


def _pages(rows: list[Row]) -> list[list[Row]]:
    """Each starts with the headings that are in force. No estimate is parted from its error or its title."""
    pages: list[list[Row]] = []
    while len(rows) > _PAGE_ROWS:
        breaks = [
            number
            for number in range(_PAGE_ROWS // 2, _PAGE_ROWS + 1)
            if rows[number].kind != "below" and rows[number - 1].kind in ("body", "below")
        ]
        if not breaks:
            break
        page, rows = rows[: breaks[-1]], rows[breaks[-1] :]
        pages.append(page)
        heads = [list(run) for kind, run in groupby(page, lambda row: row.kind) if kind == "head"][-1]
        if next(row.kind for row in rows if row.kind != "title") != "head":
            rows = [*heads, replace(rows[0], ruled=True), *rows[1:]]
    return [*pages, rows]


def _tabular(sheet: Sheet, rows: list[Row]) -> list[str]:
    digits = [0] * sheet.width
    for first, cell in (placed for row in sheet.rows for placed in row.placed()):
        digits[first] = max(digits[first], _whole_digits(cell))
    lines = []
    for number, row in enumerate(rows):
        rules = [
            rf"\cmidrule(lr){{{first + 1}-{first + cell.span}}}"
            for first, cell in row.placed()
            if cell.underlined
        ]
        spaced = row.kind == "body" and not row.ruled and rows[number - 1].kind == "below"
        lines += [r"\midrule"] * (row.ruled and number > 0) + [r"\addlinespace[0.3em]"] * spaced
        line = " & ".join(_cell(sheet, row, first, cell, digits[first]) for first, cell in row.placed())
        # A rule would take a parenthesis after it for its option.
        lines += ["{}" * line.startswith("(") + line + r" \\", *filter(None, [" ".join(rules)])]
    columns = ("c" if sheet.centred else "r") * (sheet.width - 1)
    starred = any(row.cells[-1].stars for row in sheet.rows)
    return [
        r"\setlength{\tabcolsep}{0.4em}",
        rf"\begin{{tabular*}}{{\linewidth}}{{@{{\hspace{{\tabcolsep}}\extracolsep{{\fill}}}}l{columns}"
        + r"@{\hspace{1.3em}}" * starred
        + "}",
        r"\toprule",
        *lines,
        r"\bottomrule",
        r"\end{tabular*}",
    ]


def as_latex(sheet: Sheet) -> str:
    pages, start = _pages(sheet.rows), r"\noindent\begin{minipage}{\linewidth}" + _size(sheet)
    notes = [rf"\par\smallskip{{\footnotesize {_typeset(note)}\par}}" for note in sheet.notes]
    caption = rf"\caption{{{_typeset(sheet.caption)}}}" + rf"\label{{{sheet.anchor}}}" * bool(sheet.anchor)
    parts = []
    for number, rows in enumerate(pages, 1):
        lines = [start, *_tabular(sheet, rows), *notes * (number == len(pages)), r"\end{minipage}"]
        if sheet.caption:
            title = caption if number == 1 else r"\centerline{\tablename~\thetable, continued}"
            lines = [r"\begin{table}[htbp]", title, r"\smallskip", *lines, r"\end{table}"]
        parts.append("\n".join(lines))
    return "\n\n".join(parts)
