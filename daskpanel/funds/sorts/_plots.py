"""Portfolios' cumulative returns."""

import textwrap
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from daskpanel.results._figures import GUIDE, date_axis, legend, log_axis, one_panel, series_style
from daskpanel.results._labels import Labels

_MOST_NAMED, _LEGEND_CHARACTERS = 10, 22


def _lines(
    returns: pd.DataFrame, groups: list[int], naming: Labels
) -> list[tuple[str | None, pd.Series, dict[str, Any]]]:
    """Each one's name in the legend, its returns and its style."""
    if len(groups) == 2:
        corners = product(*((1, count) for count in groups))
        return [
            (naming.name(f"{a}, {b}"), returns[a, b], series_style(i) | {"marker": ""})
            for i, (a, b) in enumerate(corners)
        ]
    (count,) = groups
    colours = colormaps["viridis"](np.linspace(0, 0.9, count))
    lines: list[Any] = [
        (
            naming.name(str(group), f"{group}{' (low)' * (group == 1)}{' (high)' * (group == count)}")
            if count <= _MOST_NAMED or group in (1, count)
            else None,
            returns[group],
            {"color": colours[group - 1], "linewidth": 1.5 if group in (1, count) else 0.7},
        )
        for group in range(count, 0, -1)
    ]
    spread = returns[count] - returns[1]
    return [*lines, (naming.name(f"{count} - 1"), spread, {"color": "black", "linestyle": "--"})]


def plot_cumulative(
    returns: pd.DataFrame,
    about: Mapping[str, Any],
    percent: bool | None,
    labels: Mapping[str, str] | None,
    ax: Any,
) -> Figure:
    """An empty portfolio earns nothing, and its line has a gap."""
    naming = Labels(labels)
    with one_panel(ax, 3.4) as (figure, ax):
        named = []
        for name, own, style in _lines(returns, about["groups"], naming):
            path = own.cumsum() if percent is None else (1 + own / (100 if percent else 1)).cumprod()
            (line,) = ax.plot(path.index.to_numpy(), path.to_numpy(), **style)
            named += [(line, name)] if name else []
        ax.axhline(0 if percent is None else 1, **GUIDE)
        if percent is not None and 0 < 10 * ax.dataLim.ymin < ax.dataLim.ymax:
            log_axis(ax, "y")
        if about["freq"] != "integer":
            date_axis(ax)
        ax.set_ylabel(f"{naming.name(about['y'])}, summed" if percent is None else "Value of 1 invested")
        title = ",\n".join(textwrap.fill(naming.name(text), _LEGEND_CHARACTERS) for text in about["by"])
        legend(ax, named, title=title, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure
