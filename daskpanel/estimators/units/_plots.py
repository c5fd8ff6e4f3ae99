"""Plots of results by unit."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.figure import Figure

from daskpanel.results._figures import GUIDE, panels, series_style, term_panels
from daskpanel.results._inference import Floats

_COLOR = series_style(0)["color"]


def plot_histograms(estimates: xr.DataArray) -> Figure:
    with term_panels(estimates["term"].to_numpy()) as (figure, axes):
        for term, axis in axes.items():
            values = estimates.sel(term=term).dropna("unit").to_numpy()
            if len(values):
                low, high = np.quantile(values, [0.005, 0.995], method="nearest")
                axis.hist(values.clip(low, high), bins=min(40, 5 + len(values) // 5), color=_COLOR, alpha=0.7)
                axis.axvline(np.median(values), **GUIDE)
        figure.supylabel("Units", fontsize="medium")
        figure.supxlabel("Estimate, with its median; the outer 1% are in the end bars", fontsize="medium")
    return figure


def plot_paths(low: xr.DataArray, middle: xr.DataArray, high: xr.DataArray, title: str) -> Figure:
    times = middle["time"].to_numpy()
    with term_panels(middle["term"].to_numpy(), most_columns=2) as (figure, axes):
        for term, axis in axes.items():
            axis.fill_between(
                times, low.sel(term=term), high.sel(term=term), color=_COLOR, alpha=0.2, linewidth=0
            )
            axis.plot(times, middle.sel(term=term), color=_COLOR)
            axis.tick_params("x", labelrotation=30)
        figure.suptitle(title, fontsize="medium")
    return figure


def plot_tests(data: xr.Dataset, size: float) -> Figure:
    data = data.isel(unit=(data["status"] == "ok").to_numpy())
    with term_panels(data["term"].to_numpy(), most_columns=2, height=2.8) as (figure, axes):
        for term, axis in axes.items():
            for index, (name, label) in enumerate({"p_value": "IVX", "ols_p_value": "Least squares"}.items()):
                style = series_style(index) | {"linestyle": "none", "markevery": None}
                axis.plot(1 + np.arange(data.sizes["unit"]), data[name].sel(term=term), label=label, **style)
            axis.axhline(size, linestyle=":", **GUIDE)
            axis.set(ylim=(-0.03, 1.03), xlabel="Unit", ylabel=f"p-value (dotted: {size:g})")
            axis.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def plot_series(values: xr.DataArray, correlations: Sequence[Floats]) -> Figure:
    with panels(len(values), 2, 0.4 + 1.7 * len(values)) as (figure, axes):
        for (left, right), series, found in zip(axes, values, correlations, strict=True):
            left.plot(series["time"], series, color=_COLOR, linewidth=0.7)
            left.set_title(series["term"].item())
            left.tick_params("x", labelrotation=30)
            right.vlines(np.arange(len(found)), 0, found, color=_COLOR)
            for height in np.array([-1.96, 0, 1.96]) / np.sqrt(int(series.count())):
                right.axhline(height, linestyle=":" if height else "-", **GUIDE)
            right.set(title="Autocorrelation", xlabel="Lag")
            right.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        figure.suptitle(f"Unit {values['unit'].item()}", fontsize="medium")
    return figure
