"""Laying results out as journals print them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from daskpanel._errors import PanelError
from daskpanel.results._labels import Labels, Names, listed
from daskpanel.results.tables._entries import Entry, Style, column_name, entries
from daskpanel.results.tables._footer import footer
from daskpanel.results.tables._sheet import Cell, Numbers, Row, spanning


@dataclass(frozen=True)
class Line:
    """The rows of one term, under the `title` of their part of a panel."""

    term: str
    rows: list[Row]
    title: str = ""


@dataclass(frozen=True)
class Panel:
    """`described` and `statistics` are the rows of its foot, by heading. `dropped` are columns that it has lost."""

    heads: list[Row]
    lines: list[Line]
    described: dict[str, list[Cell]] = field(default_factory=dict)
    statistics: dict[str, list[Cell]] = field(default_factory=dict)
    estimates: bool = False
    dropped: Sequence[str] = ()


def _pair(name: str, cells: Sequence[tuple[Cell, Cell]]) -> list[Row]:
    first, second = zip(*cells, strict=True)
    below = [Row((Cell(), *second), "below")] if any(cell.text for cell in second) else []
    return [Row((Cell(name), *first)), *below]


def _head(names: Sequence[str], corner: str = "") -> Row:
    return Row((Cell(corner), *map(Cell, names)), "head")


def side_by_side(
    results: Sequence[Any],
    abouts: Sequence[Mapping[str, Any]],
    names: Sequence[str | None],
    labels: Labels,
    style: Style,
    statistics: Sequence[str],
    titled: bool,
) -> Panel:
    """A column for each result. `titled` says that a panel or a group of columns names the samples."""
    columns = [entries(result, about) for result, about in zip(results, abouts, strict=True)]
    lines = []
    for key, entry in {key: entry for column in columns for key, entry in column.items()}.items():
        cells = [style.cells(column.get(key)) for column in columns]
        lines.append(Line(entry.keys.get("term", key), _pair(entry.name(labels), cells)))
    named = [column_name(name, about, labels) for name, about in zip(names, abouts, strict=True)]
    outcomes = [labels.name(about.get("y") or "") for about in abouts]
    heads = [spanning(outcomes)] * any(outcomes)
    heads.append(_head([name or f"({number})" for number, name in enumerate(named, 1)]))
    samples = not titled and not any(name and name == given for name, given in zip(named, names, strict=True))
    return Panel(heads, lines, *footer(abouts, labels, statistics, samples), estimates=True)


def matrix(grid: pd.DataFrame, labels: Labels, style: Style, drop: Names) -> Panel:
    """A frame as it stands. Outer levels of its index become titles, and those of its columns span them.

    A cell may hold a row of `tidy`, as a dictionary, which is shown as an estimate.
    """
    if isinstance(grid.index, pd.RangeIndex) and grid.index.name is None and grid.shape[1] > 1:
        grid = grid.iloc[:, 1:].set_axis(pd.Index(grid.iloc[:, 0]))
    dropped = [name for name in listed(drop) if name in list(grid.columns)]
    grid = grid.drop(columns=dropped) if dropped else grid
    if grid.empty:
        raise PanelError("one of the results is a frame without values, or drop leaves it no column")
    *outer, inner = (
        [labels.term(str(name)) for name in grid.columns.get_level_values(level)]
        for level in range(grid.columns.nlevels)
    )
    lines, estimates = [], False
    for index, values in zip(grid.index, grid.astype(object).to_numpy().tolist(), strict=True):
        *titles, term = map(str, index if isinstance(grid.index, pd.MultiIndex) else [index])
        scale = max(
            (abs(each) for each in values if isinstance(each, float) and np.isfinite(each)), default=0
        )
        estimates |= any(isinstance(each, Mapping) for each in values)
        cells = [_matrix_cells(each, scale, style) for each in values]
        lines.append(Line(term, _pair(labels.term(term), cells), ", ".join(map(labels.name, titles))))
    return Panel(
        [*map(spanning, outer), _head(inner, labels.name(grid.attrs.get("corner", "")))],
        lines,
        estimates=estimates,
        dropped=dropped,
    )


def _matrix_cells(value: Any, scale: float, style: Style) -> tuple[Cell, Cell]:
    if isinstance(value, Mapping):
        return style.cells(Entry({}, value))
    return _plain_cell(value, style.numbers, scale), Cell()


def _plain_cell(value: Any, numbers: Numbers, scale: float = np.nan) -> Cell:
    if isinstance(value, bool | np.bool_):
        return Cell("Yes" if value else "No")
    if isinstance(value, int | np.integer):
        return Cell(f"{value:,}", value=int(value), numeric=True)
    if isinstance(value, float | np.floating):
        return numbers.cell(float(value), scale)
    return Cell("" if pd.isna(value) is True else str(value))


def extended(
    panel: Panel, extra_rows: Mapping[str, Sequence[Any]], groups: Mapping[str, int], numbers: Numbers
) -> Panel:
    """With further rows in its foot, and headings over groups of its columns."""
    count = panel.heads[-1].width - 1
    if any(len(row) != count for row in extra_rows.values()):
        raise PanelError(f"each of extra_rows needs {count} values, one for each column")
    if groups and sum(groups.values()) != count:
        raise PanelError(f"column_groups covers {sum(groups.values())} columns, but there are {count}")
    titles = [str(title) for title, span in groups.items() for _ in range(span)]
    extra = {str(name): [_plain_cell(each, numbers) for each in row] for name, row in extra_rows.items()}
    heads = [*panel.heads[:-1], *[spanning(titles)] * bool(titles), panel.heads[-1]]
    if titles and len(heads) > 2 and len(heads[-3].cells) > 2:  # several outcomes stand within the groups
        outcomes = [cell.text for cell in heads[-3].cells[1:] for _ in range(cell.span)]
        heads[-3:-1] = heads[-2], spanning(outcomes, titles)
    return replace(panel, heads=heads, described=extra | panel.described)


def arranged(
    panels: Mapping[str, Panel], labels: Labels, keep: Names | None, drop: Names, order: Names
) -> list[Row]:
    """The panels one below another. Headings that all of them share stand once, at the top."""
    terms = list(dict.fromkeys(line.term for panel in panels.values() for line in panel.lines))
    feet = [
        name for panel in panels.values() for name in (*panel.described, *panel.statistics, *panel.dropped)
    ]
    places = {name: place for place, name in enumerate(labels.chosen(terms, keep, drop, order, feet))}
    shared = next(iter(panels.values())).heads
    shared = shared if all(panel.heads == shared for panel in panels.values()) else []
    parts = [shared]
    for title, panel in panels.items():
        own = [] if shared else panel.heads
        parts.append([Row((Cell(title),), "title")] * bool(title) + own)
        for subtitle, lines in groupby(panel.lines, lambda line: line.title):
            chosen = sorted(
                (line for line in lines if line.term in places), key=lambda line: places[line.term]
            )
            if own or subtitle:
                parts.append([Row((Cell(subtitle),), "title")] * bool(subtitle and chosen))
            parts[-1] += [row for line in chosen for row in line.rows]
        foot = panel.described | panel.statistics
        parts.append(
            [Row((Cell(labels.name(name)), *cells)) for name, cells in foot.items() if name in places]
        )
    parts = [part for part in parts if part]
    rows = [
        replace(row, ruled=i == 0 and n > 0) for n, part in enumerate(parts) for i, row in enumerate(part)
    ]
    width = max(row.width for row in rows)
    return [_widened(row, width) for row in rows]


def _widened(row: Row, width: int) -> Row:
    if row.kind == "title":
        return replace(row, cells=(replace(row.cells[0], span=width),))
    return replace(row, cells=row.cells + (Cell(),) * (width - row.width))
