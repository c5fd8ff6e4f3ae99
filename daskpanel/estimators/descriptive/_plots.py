"""A panel's coverage over time."""

import xarray as xr
from matplotlib import ticker
from matplotlib.figure import Figure

from daskpanel.results._figures import panels, series_style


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
