"""The plot of a bootstrap's draws."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from daskpanel._errors import PanelError
from daskpanel.results._figures import panels, series_style

_FARTHEST_SHOWN = 12.0


def plot_draws(draws: pd.DataFrame, observed: pd.Series) -> Figure:
    if draws.empty:
        raise PanelError("no term is identified, so there are no draws to plot")
    columns = min(draws.shape[1], 3)
    rows = -(-draws.shape[1] // columns)
    with panels(rows, columns, 0.6 + 2.2 * rows) as (figure, axes):
        for axis, term in zip(axes.flat, draws, strict=False):
            ratios, statistic = draws[term].dropna(), observed[term]
            reach = np.fmax(
                np.fmax(ratios.abs().quantile(0.995), 3.5),
                1.1 * abs(statistic) * (abs(statistic) < _FARTHEST_SHOWN),
            )
            edges = np.linspace(-reach, reach, 61)
            shares = np.full(len(ratios), 1 / (max(len(ratios), 1) * (edges[1] - edges[0])))
            axis.hist(
                ratios, edges, weights=shares, color=series_style(0)["color"], alpha=0.5, label="Bootstrap"
            )
            axis.plot(
                edges,
                np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi),
                color="black",
                linestyle="--",
                label="Normal",
            )
            axis.axvline(statistic, color=series_style(1)["color"], label="Sample")
            axis.set(xlim=(-reach, reach), xlabel=f"t ratio (sample: {statistic:.2f})", title=term)
        for axis in axes.flat[draws.shape[1] :]:
            axis.set_visible(False)
        axes[0, 0].set_ylabel("Density")
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
