"""Plots of local polynomial fits."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.figure import Figure

from daskpanel.results._figures import GUIDE, log_axis, panels, series_style
from daskpanel.results._inference import Floats


def plot_surface(surface: xr.Dataset, neighbors: int, smoothing: float) -> Figure:
    """The criterion against each bandwidth, a curve for each value of the other, with the choice marked."""
    criterion = surface["criterion"]
    best = float(criterion.sel(neighbors=neighbors, smoothing=smoothing))
    across = [name for name in ("neighbors", "smoothing") if surface.sizes[name] > 1] or ["neighbors"]
    chosen = {"neighbors": neighbors, "smoothing": smoothing}
    # Few neighbours can give errors so large that they would flatten everything near the minimum.
    ceiling = max(float(np.quantile(criterion, 0.8)), best * 1.01)
    with panels(1, len(across), 3.0, sharey=True) as (figure, axes):
        for axis, name in zip(axes[0], across, strict=True):
            other = "smoothing" if name == "neighbors" else "neighbors"
            for shade, value in zip(
                np.linspace(0.3, 0.7, surface.sizes[other]), surface[other].to_numpy(), strict=True
            ):
                axis.plot(
                    surface[name],
                    criterion.sel({other: value}),
                    color=colormaps["Greys"](shade),
                    linewidth=0.4,
                )
            axis.plot(
                surface[name], criterion.sel({other: chosen[other]}), **series_style(0) | {"marker": "."}
            )
            axis.axvline(chosen[name], linestyle=":", **GUIDE)
            if name == "neighbors":
                log_axis(axis, "x")
            axis.set_xlabel(
                f"Neighbours (chosen: {neighbors:,})"
                if name == "neighbors"
                else f"Smoothing (chosen: {smoothing:.3g})"
            )
        if ceiling > best:
            axes[0, 0].set_ylim(best - 0.08 * (ceiling - best), ceiling)
        axes[0, 0].set_ylabel(f"Mean squared error, {surface.attrs['holdout']} held out")
    return figure


def plot_profiles(labels: Sequence[str], grids: Floats, fits: Floats, outcome: str) -> Figure:
    """The fit along each variable, with the others at their medians."""
    columns = min(len(labels), 3)
    rows = -(-len(labels) // columns)
    with panels(rows, columns, 0.6 + 2.0 * rows, sharey=True) as (figure, axes):
        for axis, label, grid, fit in zip(axes.flat, labels, grids, fits, strict=False):
            axis.plot(grid, fit, color=series_style(0)["color"])
            axis.set_xlabel(label)
        for axis in axes.flat[len(labels) :]:
            axis.set_visible(False)
        figure.supylabel(f"Fitted {outcome}", fontsize=9)
    return figure
