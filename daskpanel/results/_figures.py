"""What all plots share: a journal's page width, colours that survive greyscale, and users' text as text."""

import io
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

import matplotlib
import numpy as np
from matplotlib import dates, pyplot, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from daskpanel._errors import PanelError
from daskpanel.results._summary import printable

_PAGE_INCHES = 6.5
_STYLE: Any = {
    "font.family": "serif",
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.7,
    "text.parse_math": False,
    "text.usetex": False,
}
# Okabe and Ito's colours. Dashes and markers tell the series apart in print.
_SERIES = (
    {"color": "#0072B2", "linestyle": "-", "marker": "*"},
    {"color": "#D55E00", "linestyle": "--", "marker": "o"},
    {"color": "#009E73", "linestyle": "-.", "marker": "^"},
    {"color": "#CC79A7", "linestyle": ":", "marker": "s"},
    {"color": "#000000", "linestyle": "-", "marker": "x"},
)
GUIDE: dict[str, Any] = {"color": "0.35", "linewidth": 0.6, "zorder": 1}


class _Figure(Figure):
    """Saves at print quality, and appears once in a notebook even as a cell's last value."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        # Journals refuse the Type 3 fonts that matplotlib embeds by default.
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42, "svg.hashsalt": "daskpanel"}):
            options.setdefault("dpi", 300)
            super().savefig(*arguments, **options)

    def _ipython_display_(self) -> None:
        from IPython.display import display

        image = io.BytesIO()
        self.savefig(image, format="png", dpi=200)
        size = {"image/png": {"width": int(self.get_figwidth() * 100)}}
        display({"image/png": image.getvalue(), "text/plain": repr(self)}, metadata=size, raw=True)
        if "inline" in matplotlib.get_backend():
            pyplot.close(self)


@contextmanager
def panels(rows: int, columns: int, height: float, **options: Any) -> Iterator[tuple[Figure, Any]]:
    """A figure and its (row, column) axes. The style holds inside the block and changes no setting."""
    # A notebook's first figure turns on the showing of figures, which leaving the style would turn off again.
    width = max(_PAGE_INCHES, 2.2 * columns)
    figure = pyplot.figure(FigureClass=_Figure, figsize=(width, height), layout="constrained")
    with matplotlib.rc_context(_STYLE):
        yield figure, figure.subplots(rows, columns, squeeze=False, **options)


@contextmanager
def one_panel(ax: Any, height: float) -> Iterator[tuple[Figure, Axes]]:
    """The user's axes with their figure, or else new ones."""
    if ax is None:
        with panels(1, 1, height) as (figure, axes):
            yield figure, axes[0, 0]
        return
    if not isinstance(ax, Axes):
        raise PanelError(f"ax must be a matplotlib Axes or None, not a {type(ax).__name__}")
    with matplotlib.rc_context(
        {name: _STYLE[name] for name in _STYLE if name.startswith(("legend", "text"))}
    ):
        yield cast(Figure, ax.get_figure(root=True)), ax
    for text in (ax.xaxis.label, ax.yaxis.label):  # these existed already, with the user's settings
        text.set(parse_math=False, usetex=False)


def named_ticks(axis: Axis, places: Sequence[float], names: Sequence[str]) -> None:
    axis.set_ticks(places, [printable(name) for name in names], parse_math=False, usetex=False)


def legend(ax: Axes, entries: Sequence[tuple[Any, str]], **options: Any) -> None:
    """From (artist, name) pairs. Left to itself, matplotlib hides names that start with an underscore."""
    made = ax.legend([artist for artist, _ in entries], ["-"] * len(entries), **options)
    for text, (_, name) in zip(made.get_texts(), entries, strict=True):
        text.set_text(printable(name))


def date_axis(ax: Axes) -> None:
    locator = dates.AutoDateLocator(minticks=4, maxticks=10)
    ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))


@contextmanager
def term_panels(
    titles: Collection[str], most_columns: int = 3, height: float = 2.0
) -> Iterator[tuple[Figure, dict[str, Any]]]:
    """A grid of `panels`, one for each title."""
    if len(titles) == 0:
        raise PanelError("there is no term to plot")
    columns = 2 if len(titles) == 4 else min(len(titles), most_columns)
    rows = -(-len(titles) // columns)
    with panels(rows, columns, 0.7 + height * rows) as (figure, axes):
        for axis in axes.flat[len(titles) :]:
            axis.set_visible(False)
        for axis, title in zip(axes.flat, titles, strict=False):
            axis.set_title(title)
        yield figure, dict(zip(titles, axes.flat, strict=False))


def series_style(index: int, points: int = 1) -> dict[str, Any]:
    """The style of a figure's `index`-th series, with markers thinned to what can be seen."""
    every = max(1, points // 25)
    return {
        **_SERIES[index % len(_SERIES)],
        "markerfacecolor": "none",
        "markevery": (index * every // 3, every),
    }


def log_axis(axis: Any, which: str) -> None:
    """A log scale with plain numbers. The default labels are mathematics, which is switched off here."""
    getattr(axis, f"set_{which}scale")("log")
    scale = getattr(axis, f"{which}axis")
    low, high = scale.get_view_interval()
    steps = (1.0,) if high > 100 * low else (1.0, 3.0) if high > 15 * low else (1.0, 2.0, 5.0)
    scale.set_major_locator(ticker.LogLocator(subs=steps) if high > 4 * low else ticker.MaxNLocator(6))
    scale.set_major_formatter(
        lambda value, _: (
            f"{value:,.10g}"
            if high < 3e6
            else np.format_float_scientific(value, 9, trim="-", exp_digits=1).replace("+", "")
        )
    )
    scale.set_minor_formatter(ticker.NullFormatter())
