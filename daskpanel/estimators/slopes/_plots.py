"""Plots of common slopes. Each function takes results as (label, tidy frame) pairs to overlay."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.figure import Figure
from scipy.special import ndtri

from daskpanel.results._figures import GUIDE, panels, series_style
from daskpanel.results._points import Series, plotted_terms


def _time_axis(axis: Any, times: pd.Series, columns: int = 1) -> None:
    axis.set_xlabel("Last period of the window")
    if times.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=max(5, 10 // columns))
        axis.xaxis.set_major_locator(locator)
        axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        axis.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))


def _legend(figure: Figure, handles: dict[int, Any], series: Series, title: str | None = None) -> None:
    labels = [series[index][0] for index in handles]
    figure.legend(
        list(handles.values()), labels, loc="outside upper center", ncols=min(len(labels), 3), title=title
    )


def plot_paths(series: Series, shading: str, significance: float) -> Figure:
    """Estimate, standard error and t by window, with a column of panels for each term."""
    terms = plotted_terms(series)
    critical = ndtri(1 - significance / 2)
    with panels(3, len(terms), 6.6, sharex=True, height_ratios=(3, 2, 2)) as (figure, axes):
        handles = {}
        for column, term in zip(axes.T, terms, strict=True):
            for index, (_, table) in enumerate(series):
                rows = table[table["term"] == term]
                style = series_style(index, len(rows) * len(terms))
                for axis, name in zip(column, ("estimate", "std_error", "statistic"), strict=True):
                    (handles[index],) = axis.plot(rows["time"], rows[name], **style)
                column[0].fill_between(
                    rows["time"],
                    rows["conf_low"],
                    rows["conf_high"],
                    color=style["color"],
                    alpha=0.14,
                    linewidth=0,
                )
            column[0].set_title(f"Slope on {term}")
            column[0].axhline(0, **GUIDE)
            column[1].set_ylim(bottom=0)
            for bound in (-critical, critical):
                column[2].axhline(bound, linestyle=":", **GUIDE)
            _time_axis(column[2], series[0][1]["time"], len(terms))
        for axis, label in zip(
            axes[:, 0],
            (f"Estimate\n(shaded: {shading})", "Standard error", f"t statistic\n(dotted: ±{critical:.3f})"),
            strict=True,
        ):
            axis.set_ylabel(label)
        figure.align_ylabels()
        _legend(figure, handles, series)
    return figure


def plot_counts(times: pd.Series, counts: Any) -> Figure:
    with panels(1, 1, 2.6) as (figure, axes):
        axis = axes[0, 0]
        axis.plot(times, counts, drawstyle="steps-mid", color=series_style(0)["color"])
        axis.set_ylim(0, 1.05 * max(np.max(counts), 1))
        axis.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        axis.yaxis.set_major_formatter("{x:,.0f}")
        axis.set_ylabel("Units in the window")
        _time_axis(axis, times)
    return figure


def plot_p_values(series: Series, description: str, significance: float) -> Figure:
    terms = plotted_terms(series)
    with panels(1, len(terms), 3.0, sharey=True) as (figure, axes):
        handles = {}
        for axis, term in zip(axes[0], terms, strict=True):
            for index, (_, table) in enumerate(series):
                rows = table[table["term"] == term]
                style = series_style(index) | {
                    "linestyle": "none",
                    "markersize": 4 if len(rows) < 150 else 2.5,
                }
                (handles[index],) = axis.plot(rows["time"], rows["p_value"], **style)
            axis.axhline(significance, linestyle=":", **GUIDE)
            axis.set_ylim(-0.03, 1.03)
            axis.set_title(f"Slope on {term}")
            _time_axis(axis, series[0][1]["time"], len(terms))
        axes[0, 0].set_ylabel(f"p-value (dotted: {significance:g})")
        _legend(figure, handles, series, description)
    return figure
