"""The public entry to tables."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from daskpanel._errors import PanelError
from daskpanel._options import one_of
from daskpanel._public import public
from daskpanel.engine._storage import Location, PathLike, StorageOptions
from daskpanel.results import _export
from daskpanel.results._base import Shown
from daskpanel.results._coefficients import CoefficientResult
from daskpanel.results._labels import Labels, Names, listed
from daskpanel.results.tables._entries import BELOW, Style
from daskpanel.results.tables._footer import STATISTICS, USUAL
from daskpanel.results.tables._journal import arranged, extended, matrix, side_by_side
from daskpanel.results.tables._latex import as_latex
from daskpanel.results.tables._office import as_excel, as_word
from daskpanel.results.tables._plain import STARS, plain_table
from daskpanel.results.tables._sheet import Numbers, Sheet
from daskpanel.results.tables._text import as_html, as_markdown, as_text

_FORMATS = {"text": as_text, "markdown": as_markdown, "latex": as_latex, "html": as_html}
_FILES: dict[str, Callable[[Sheet], bytes]] = {
    ".tex": lambda sheet: f"{as_latex(sheet)}\n".encode(),
    ".md": lambda sheet: f"{as_markdown(sheet)}\n".encode(),
    ".txt": lambda sheet: f"{as_text(sheet)}\n".encode(),
    ".html": lambda sheet: f'<!doctype html>\n<meta charset="utf-8">\n{as_html(sheet)}\n'.encode(),
    ".docx": as_word,
    ".xlsx": as_excel,
}
Columns = list[tuple[str | None, Any]]


class _Unstated(int):
    """A default that can be told from the same number given by the caller."""


_DIGITS = _Unstated(4)


class Rendered(str):
    """A table's text. It shows as itself at a prompt, and as a table in a notebook if it is text or HTML."""

    _html: str | None = None

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str | None:
        return self._html


@public
def table(
    results: Sequence[Any] | Mapping[str, Any] | pd.DataFrame,
    *,
    format: str = "text",
    labels: Sequence[str] | Mapping[str, str] | None = None,
    digits: int = _DIGITS,
    stars: bool = True,
    journal: bool = False,
    keep: Names | None = None,
    drop: Names = (),
    order: Names = (),
    below: str | None = "std_error",
    decimals: int | None = None,
    significance: Sequence[float] = STARS,
    statistics: Names | None = None,
    extra_rows: Mapping[str, Sequence[Any]] | None = None,
    column_groups: Mapping[str, int] | None = None,
    caption: str | None = None,
    notes: str | Sequence[str] = (),
    anchor: str | None = None,
    path: PathLike | Sequence[PathLike] | None = None,
    storage_options: StorageOptions = None,
) -> str:
    """Set results side by side, or lay out a descriptive table, as text or in files for a paper.

    Args:
        results: Any results, as a list or as a dictionary from column heading to result. A dictionary of such
            lists or dictionaries gives panels, one below another. Descriptive results and frames are a panel each.
        format: Of the text that is returned: "text", "markdown", "latex" (with booktabs rules) or "html".
        labels: A dictionary that renames terms, outcomes, effects, clusters and the rows of the foot; or a list
            of column headings, by default (1), (2), ...
        digits: Significant digits.
        stars: Mark p-values up to 0.1, 0.05 and 0.01. A bootstrap's are its own, not those of its standard
            error.
        journal: Lay the table out as journals do. Panels, a dictionary of labels and any later option imply it.
        keep: Show only these terms, in this order. A variable stands for all its dummies, and * for any text.
        drop: Leave out these terms, rows of the foot, or columns of a descriptive table.
        order: Put these terms first.
        below: Under each estimate: "std_error", "t", "p_value", "interval" or None.
        decimals: In place of `digits`. With neither there are three, or more where an error would show as zero.
        significance: The p-values up to which an estimate gets each further star.
        statistics: The last rows, from "observations", "units", "periods", "r_squared", "adjusted_r_squared",
            "within_r_squared", "first_stage_f", "grs" and "grs_p_value".
        extra_rows: Further rows for the foot, such as `{"Controls": ["No", "Yes"]}`.
        column_groups: Headings that span columns, each with their number, such as `{"Small": 2, "Large": 2}`.
        caption: The title. It makes LaTeX's table a float.
        notes: Paragraphs for below the table.
        anchor: The table's label in LaTeX, and its id in HTML.
        path: A file to write, or several: .tex, .md, .txt, .html, .docx or .xlsx.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=200, months=60, slope=-0.5, feedback=0)
        >>> fits = dp.feols("ret ~ lag(log(tna)) | csw(unit, time)", panel, cluster="unit")
        >>> print(dp.table(fits, labels={"lag(log(tna))": "Size"}, path="size.tex"))
    """
    if format in ("docx", "word", "xlsx", "excel"):
        raise PanelError(
            "format is that of the text; for Word or Excel give path='table.docx' or 'table.xlsx'"
        )
    one_of("format", format, _FORMATS)
    renamed = labels if isinstance(labels, Mapping) else None
    panels = _panels(results, None if isinstance(labels, Mapping) else labels)
    abouts: dict[str, list[Any]] = {
        title: [{} if _is_frame(each) else each.to_xarray().attrs for _, each in columns]
        for title, columns in panels.items()
    }
    grids = {title: _grid(columns) for title, columns in panels.items()}
    optional = (renamed, keep, decimals, statistics, extra_rows, column_groups, caption, anchor, path)
    journal |= any(each is not None for each in optional) or any(map(listed, (drop, order, notes)))
    journal |= (
        below != "std_error" or significance is not STARS or list(panels) != [""] or grids[""] is not None
    )
    if not journal:
        names, own = zip(*panels[""], strict=True)
        texts = plain_table(own, abouts[""], names, digits, stars)
        return _rendered(format, texts.__getitem__)

    if decimals is not None and digits is not _DIGITS:
        raise PanelError("give digits or decimals, not both")
    style = Style(
        Numbers(decimals, None if digits is _DIGITS else digits),
        below if below is None else one_of("below", below, BELOW),
        tuple(sorted(set(significance), reverse=True)) * stars,
    )
    wanted = [
        one_of("statistics", each, STATISTICS) for each in listed(USUAL if statistics is None else statistics)
    ]
    naming = Labels(renamed, [about for own in abouts.values() for about in own])
    made = {}
    for title, columns in panels.items():
        names, own = zip(*columns, strict=True)
        if (grid := grids[title]) is None:
            titled = bool(title or column_groups)
            panel = side_by_side(own, abouts[title], names, naming, style, wanted, titled)
        else:
            panel = matrix(grid, naming, style, drop)
        made[title] = extended(panel, extra_rows or {}, column_groups or {}, style.numbers)
    estimates = any(panel.estimates for panel in made.values())
    paragraphs = list(map(str, listed(notes))) or [""]
    paragraphs[-1] = f"{paragraphs[-1]} {style.note * estimates}".strip()
    if anchor is not None and not (caption and re.fullmatch(r"[A-Za-z0-9:._-]+", anchor)):
        raise PanelError("anchor needs a caption, and takes only letters, digits and the signs : . _ -")
    rows = arranged(made, naming, keep, drop, order)
    sheet = Sheet(rows, estimates, caption or "", list(filter(None, paragraphs)), anchor or "")
    if path is not None:
        _write(sheet, path, storage_options)
    return _rendered(format, lambda name: _FORMATS[name](sheet))


def _rendered(format: str, text: Callable[[str], str]) -> Rendered:
    rendered = Rendered(text(format))
    rendered._html = text("html") if format in ("text", "html") else None
    return rendered


def _is_frame(value: Any) -> bool:
    return isinstance(value, pd.DataFrame)


def _is_column(value: Any) -> bool:
    """A result with a `_grid` is laid out as that frame, unless it has coefficients to set beside others."""
    return isinstance(value, CoefficientResult) or (isinstance(value, Shown) and not hasattr(value, "_grid"))


def _columns(results: Any) -> Columns:
    if isinstance(results, Mapping):
        return [(str(name), each) for name, each in results.items()]
    return [(None, each) for each in ([results] if _is_frame(results) else listed(results))]


def _panels(results: Any, headings: Sequence[str] | None) -> dict[str, Columns]:
    """By title, each column's heading and its result."""
    columns = _columns(results)
    if isinstance(results, Mapping) and not all(_is_column(each) for _, each in columns):
        panels = {str(title): _columns(each) for title, each in columns}
    else:
        panels = {"": columns}
    for title, own in panels.items():
        if not own or not all(isinstance(each, Shown) or _is_frame(each) for _, each in own):
            raise PanelError(
                "table takes a list of one or more results, or a dictionary of results or of panels"
            )
        if headings is not None and (len(headings) or not isinstance(results, Mapping)):
            if len(headings) != len(own):
                raise PanelError(f"labels needs a list of {len(own)}, one for each result")
            panels[title] = [(str(name), each) for name, (_, each) in zip(headings, own, strict=True)]
    return panels


def _grid(columns: Columns) -> pd.DataFrame | None:
    """The frame that a panel is laid out as, if any."""
    (_, first), *others = columns
    if not others:
        return first if _is_frame(first) else getattr(first, "_grid", lambda: None)()
    if not all(_is_column(each) for _, each in columns):
        raise PanelError(
            "descriptive results and frames cannot stand side by side; give a dictionary by title, for panels"
        )
    return None


def _write(sheet: Sheet, paths: Any, storage_options: StorageOptions) -> None:
    locations = [Location.of(each, storage_options) for each in listed(paths)]
    for location in locations:
        if location.suffix not in _FILES:
            raise PanelError(f"cannot tell how to write the path {location}; end it in {', '.join(_FILES)}")
        _export.check_output(location, _FILES, False)
    for location in locations:
        _export.write_bytes(_FILES[location.suffix](sheet), location)
