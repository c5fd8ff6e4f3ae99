"""A panel's coverage over time, and its terms' percentiles and correlations."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import ticker
from matplotlib.figure import Figure

from daskpanel.results._figures import named_ticks, panels, series_style, term_panels

_MOST_PRINTED = 14  # terms, whose correlations still fit their squares


def plot_coverage(data: xr.Dataset) -> Figure:
    with panels(1, 1 + ("n_rows" in data), 3.0) as (figure, axes):
        axis, lines = axes[0, 0], {}
        if "n_units" in data:
            lines["any variable"] = axis.fill_between(data["time"], data["n_units"], color="0.85", step="mid")
            axes[0, 1].hist(data["n_rows"], bins=30, color=series_style(0)["color"], alpha=0.7)
            axes[0, 1].set(xlabel="Rows in a unit's history", ylabel="Units")
        for index, counts in enumerate(data.get("n_values", ())):
            style = series_style(index) | {"marker": ""}
            (lines[counts["variable"].item()],) = axis.plot(
                data["time"], counts, drawstyle="steps-mid", **style
            )
        axis.set_ylabel("Units with a value" if "n_units" in data else "Has a value")
        axis.tick_params("x", labelrotation=30)
        axis.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        figure.legend(lines.values(), lines.keys(), loc="outside upper center", ncols=3)
    return figure


def plot_percentiles(table: pd.DataFrame) -> Figure:
    """A line across the percentiles, with a tick at each, and a circle at the mean."""
    groups = table["group"].astype(str) if "group" in table else pd.Series("", table.index)
    places = pd.Series(pd.factorize(groups)[0], table.index)
    percentiles = [name for name in table if name[0] == "p"] or ["min", "max"]
    height = min(0.6 + 0.2 * groups.nunique(), 6)
    with term_panels(table["term"].unique().tolist(), height=height) as (figure, axes):
        for term, own in table.groupby("term", sort=False):
            axis, rows, colour = axes[str(term)], places[own.index].to_numpy(), series_style(0)["color"]
            axis.hlines(rows, own[percentiles[0]], own[percentiles[-1]], colour)
            ticks = axis.plot(own[percentiles].to_numpy(), rows, "|", color=colour, markersize=7)
            means = axis.plot(own["mean"], rows, "o", color=series_style(1)["color"], markerfacecolor="none")
            shown = groups.unique()[:: -(-groups.nunique() // 30)].tolist()
            named_ticks(axis.yaxis, pd.Index(groups.unique()).get_indexer(shown).tolist(), shown)
            axis.set_ylim(groups.nunique() - 0.5, -0.5)
        figure.legend(
            [ticks[0], means[0]], [", ".join(percentiles), "mean"], loc="outside lower center", ncols=2
        )
    return figure


def plot_matrix(matrix: pd.DataFrame) -> Figure:
    with panels(1, 1, min(1.8 + 0.4 * len(matrix), 6.5)) as (figure, axes):
        axis, places = axes[0, 0], range(len(matrix))
        image = axis.imshow(matrix.to_numpy(), cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
        for (row, column), value in np.ndenumerate(matrix.to_numpy()) if len(matrix) <= _MOST_PRINTED else ():
            if not np.isnan(value):
                colour = "white" if abs(value) > 0.6 else "black"
                axis.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour)
        for side in (axis.xaxis, axis.yaxis):
            named_ticks(side, places, matrix.index.tolist())
        for label in axis.get_xticklabels():
            label.set(rotation=30, horizontalalignment="right")
        figure.colorbar(image, label="Correlation")
    return figure
