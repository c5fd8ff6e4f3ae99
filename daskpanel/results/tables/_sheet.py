"""A table that is laid out, in no format yet."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np

from daskpanel.results._summary import printable

_DECIMALS, _MOST_DECIMALS = 3, 8


@dataclass(frozen=True)
class Cell:
    """With a `value`, the text is that number, perhaps in parentheses. Any other text is the user's.

    It covers `span` columns, and `underlined` draws a rule below them.
    """

    text: str = ""
    stars: str = ""
    value: float | None = None
    span: int = 1
    underlined: bool = False
    numeric: bool = False

    @property
    def shown(self) -> str:
        return printable(self.text) + self.stars

    @property
    def typeset(self) -> str:
        """The text with true minus signs."""
        return self.text.replace("-", "\N{MINUS SIGN}") if self.numeric else printable(self.text)


@dataclass(frozen=True)
class Row:
    """`kind` is "head", "title" (of a panel), "body" or "below" (an estimate). A `ruled` row has a rule above it."""

    cells: tuple[Cell, ...]
    kind: str = "body"
    ruled: bool = False

    def placed(self) -> Iterator[tuple[int, Cell]]:
        """Each cell with its first column."""
        column = 0
        for cell in self.cells:
            yield column, cell
            column += cell.span

    @property
    def width(self) -> int:
        return sum(cell.span for cell in self.cells)


@dataclass(frozen=True)
class Sheet:
    """The first column holds names. The others are `centred`, or else align to the right."""

    rows: list[Row]
    centred: bool = True
    caption: str = ""
    notes: list[str] = field(default_factory=list)
    anchor: str = ""

    @property
    def width(self) -> int:
        return self.rows[0].width

    @property
    def heads(self) -> int:
        """The rows of headings with which it starts."""
        return next(number for number, row in enumerate(self.rows) if row.kind != "head")

    def widths(self, gap: int = 2) -> list[int]:
        """The characters that each column needs."""
        widths = [0] * self.width
        cells = [placed for row in self.rows for placed in row.placed()]
        for first, cell in sorted(cells, key=lambda placed: placed[1].span):
            lacking = len(cell.shown) - sum(widths[first : first + cell.span]) - gap * (cell.span - 1)
            for step in range(cell.span):
                widths[first + step] += max(0, (lacking + step) // cell.span)
        return widths


def spanning(titles: Sequence[str], within: Sequence[str] | None = None) -> Row:
    """A row of headings, in which equal neighbours become one if the headings that they stand `within` do."""
    runs = groupby(zip(titles, within or titles, strict=True))
    cells = [Cell(title, span=len(list(same)), underlined=bool(title)) for (title, _), same in runs]
    return Row((Cell(), *cells), "head")


def significant(value: float, digits: int) -> str:
    return (
        np.format_float_positional(value, digits, unique=False, fractional=False).rstrip(".")
        if 1e-6 < abs(value) < 1e9
        else f"{value:.{digits}g}"
    )


@dataclass(frozen=True)
class Numbers:
    """To so many `decimals`, or significant `digits`. With neither, to three decimals or as many as `scale` needs."""

    decimals: int | None = None
    digits: int | None = None

    def text(self, value: float, scale: float = np.nan) -> str:
        if self.digits is not None or not abs(value) < 1e15:
            return significant(value, self.digits or _DECIMALS)
        places = _DECIMALS if self.decimals is None else self.decimals
        if self.decimals is None and 0 < abs(scale) < 10.0**-_DECIMALS:
            places = 1 - int(np.floor(np.log10(abs(scale))))
            if places > _MOST_DECIMALS:
                return f"{value:.2e}"
        return f"{value:z,.{places}f}"

    def cell(self, value: float, scale: float = np.nan, stars: str = "", form: str = "{}") -> Cell:
        if np.isnan(value):
            return Cell()
        return Cell(form.format(self.text(value, scale)), stars, float(value), numeric=True)
