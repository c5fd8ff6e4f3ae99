"""A sheet as LaTeX, which needs only the booktabs package."""

import re
import unicodedata

from daskpanel.results._summary import printable
from daskpanel.results.tables._sheet import Cell, Sheet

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
# The most characters in a line of each size, on a page with margins of an inch.
_SIZES = ((80, ""), (92, r"\small"), (104, r"\footnotesize"))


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


def as_latex(sheet: Sheet) -> str:
    digits = [0] * sheet.width
    for first, cell in (placed for row in sheet.rows for placed in row.placed()):
        digits[first] = max(digits[first], _whole_digits(cell))
    lines = []
    for number, row in enumerate(sheet.rows):
        texts, rules = [], []
        for first, cell in row.placed():
            text = (
                _number(cell, digits[first] if sheet.centred else None)
                if cell.numeric
                else _typeset(cell.text)
            )
            if row.kind == "title":
                text = rf"\multicolumn{{{cell.span}}}{{l}}{{\textit{{{text}}}}}"
            elif cell.span > 1:
                text = rf"\multicolumn{{{cell.span}}}{{c}}{{{text}}}"
            texts.append(text)
            rules += [rf"\cmidrule(lr){{{first + 1}-{first + cell.span}}}"] * cell.underlined
        spaced = row.kind == "body" and not row.ruled and sheet.rows[number - 1].kind == "below"
        lines += [r"\midrule"] * row.ruled + [r"\addlinespace[0.3em]"] * spaced
        line = " & ".join(texts)
        # A rule would take a parenthesis after it for its option.
        lines += ["{}" * line.startswith("(") + line + r" \\", *filter(None, [" ".join(rules)])]
    characters = sum(sheet.widths()) + 2 * sheet.width
    size = next((size for most, size in _SIZES if characters <= most), r"\scriptsize")
    columns = ("c" if sheet.centred else "r") * (sheet.width - 1)
    starred = any(row.cells[-1].stars for row in sheet.rows)
    body = [
        r"\noindent\begin{minipage}{\linewidth}" + size,
        r"\setlength{\tabcolsep}{0.4em}",
        rf"\begin{{tabular*}}{{\linewidth}}{{@{{\hspace{{\tabcolsep}}\extracolsep{{\fill}}}}l{columns}"
        + r"@{\hspace{1.3em}}" * starred
        + "}",
        r"\toprule",
        *lines,
        r"\bottomrule",
        r"\end{tabular*}",
        *(rf"\par\smallskip{{\footnotesize {_typeset(note)}\par}}" for note in sheet.notes),
        r"\end{minipage}",
    ]
    if not sheet.caption:
        return "\n".join(body)
    caption = rf"\caption{{{_typeset(sheet.caption)}}}" + rf"\label{{{sheet.anchor}}}" * bool(sheet.anchor)
    return "\n".join([r"\begin{table}[htbp]", caption, r"\smallskip", *body, r"\end{table}"])
