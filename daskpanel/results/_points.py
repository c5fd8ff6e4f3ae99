"""Estimates with their intervals, from results given as (label, tidy frame) pairs."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.figure import Figure

from daskpanel.results._figures import GUIDE, panels, series_style

Series = Sequence[tuple[str, pd.DataFrame]]


def plotted_terms(series: Series) -> list[str]:
    return list(dict.fromkeys(term for _, table in series for term in table["term"]))


def plot_points(series: Series, shading: str, name: str = "Slope on {term}") -> Figure:
    """Whole-sample estimates with their intervals, a panel for each term."""
    terms = plotted_terms(series)
    with panels(len(terms), 1, len(terms) * (0.9 + 0.3 * len(series))) as (figure, axes):
        for axis, term in zip(axes[:, 0], terms, strict=True):
            for index, (_, table) in enumerate(series):
                style = series_style(index) | {"linestyle": "none", "markersize": 7, "markevery": None}
                for row in table[table["term"] == term].itertuples():
                    axis.plot([row.conf_low, row.conf_high], [index, index], color=style["color"])
                    axis.plot(row.estimate, index, **style)
                    if row.status != "ok":
                        axis.text(0.02, index, row.status, transform=axis.get_yaxis_transform(), va="center")
            axis.axvline(0, **GUIDE)
            axis.set_yticks(range(len(series)), [label for label, _ in series])
            axis.set_ylim(len(series) - 0.5, -0.5)
            axis.set_xlabel(f"{name.format(term=term)}, with its {shading}")
    return figure
