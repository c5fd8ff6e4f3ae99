"""Plots of results by unit."""

from collections.abc import Mapping, Sequence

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


def plot_both_intervals(data: xr.Dataset, nulls: Mapping[str, Sequence[float]], level: float) -> Figure:
    labels = [text if len(text) <= 30 else f"{text[:27]}..." for text in map(str, data["unit"].to_numpy())]
    with term_panels(data["term"].to_numpy(), height=0.5 + 0.2 * len(labels)) as (figure, axes):
        for term, axis in axes.items():
            shown = data.sel(term=term)
            for index, (prefix, name) in enumerate({"": "Improved", "ols_": "Least squares"}.items()):
                heights, style = np.arange(len(labels)) + 0.17 - 0.34 * index, series_style(index)
                axis.hlines(heights, shown[f"{prefix}conf_low"], shown[f"{prefix}conf_high"], style["color"])
                style |= {"linestyle": "none", "markevery": None}
                axis.plot(
                    shown[f"{prefix}estimate"], heights, label=f"{name}, {100 * level:g}% interval", **style
                )
            low, high = axis.get_xlim()
            for value in (value for value in nulls[term] if low < value < high):
                axis.axvline(value, **GUIDE)
            axis.set_yticks(
                range(len(labels)), labels if axis.get_subplotspec().is_first_col() else [""] * len(labels)
            )
            axis.set_ylim(len(labels) - 0.4, -0.6)
        figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def plot_coverage(data: xr.Dataset) -> Figure:
    with panels(1, 1 + ("n_rows" in data), 3.0) as (figure, axes):
        axis, lines = axes[0, 0], {}
        if "n_units" in data:
            lines["any variable"] = axis.fill_between(data["time"], data["n_units"], color="0.85", step="mid")
            axes[0, 1].hist(data["n_rows"], bins=30, color=_COLOR, alpha=0.7)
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
