"""Plots of bank sizes and scale economies. Tables arrive with their periods as text, but for the translog's."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special, stats

from daskpanel._errors import PanelError
from daskpanel.estimators._linear import Floats
from daskpanel.results._figures import GUIDE, log_axis, panels, series_style, term_panels

_MOST_PANELS = 24


def plot_sizes(sizes: Mapping[str, Floats], label: str) -> Figure:
    logs = {period: np.log10(values[values > 0]) for period, values in sizes.items()}
    pooled = np.concatenate(list(logs.values()))
    grid = np.linspace(pooled.min() - 0.2, pooled.max() + 0.2, 400)
    with panels(1, 1, 3.0) as (figure, axes):
        axis = axes[0, 0]
        for index, (period, values) in enumerate(logs.items()):
            if len(values) > 1 and np.ptp(values) > 0:
                axis.plot(
                    10**grid,
                    stats.gaussian_kde(values)(grid),
                    label=period,
                    **series_style(index) | {"marker": ""},
                )
        log_axis(axis, "x")
        axis.set(xlabel=label, ylabel="Density of the base-10 log", ylim=(0, None))
        axis.legend()
    return figure


def plot_rays(table: pd.DataFrame, level: float) -> Figure:
    rays = table.groupby(["time", "cell"], sort=False)
    if len(rays) > _MOST_PANELS:
        raise PanelError(
            f"{len(rays)} rays are too many for one figure; ask for fewer periods, or plot from tidy()"
        )
    columns = 1 if len(rays) == 1 else 2 if len(rays) in (2, 4) else 3
    rows = -(-len(rays) // columns)
    colour = series_style(0)["color"]
    depth = 1 + table["cell"].str.count(", ").max()
    with panels(rows, columns, 0.9 + (2.0 + 0.15 * depth) * rows, sharex=True, sharey=True) as (figure, axes):
        for axis, ((time, cell), ray) in zip(axes.flat, rays, strict=False):
            theta = ray["theta"]
            band = axis.fill_between(
                theta, ray["band_low"], ray["band_high"], color=colour, alpha=0.15, linewidth=0
            )
            for name in ("conf_low", "conf_high"):
                (limit,) = axis.plot(
                    theta, ray[name].where(ray[name] > 0), color=colour, linestyle="--", linewidth=0.6
                )
            (whole,) = axis.plot(theta, ray["estimate"], color="0.3", linestyle=":")
            (inside,) = axis.plot(theta, ray["estimate"].where(~ray["outside"]), color=colour, linewidth=1.6)
            axis.axhline(1, **GUIDE)
            axis.set_title(time if cell == "all" else f"{time}\n{cell.replace(', ', chr(10))}", fontsize=8)
        for axis in axes.flat[len(rays) :]:
            axis.set_visible(False)
        axes[0, 0].set_ylim(table["estimate"].min() / 1.5, table["estimate"].max() * 1.5)
        for which in "xy":
            log_axis(axes[0, 0], which)
        figure.supxlabel("Outputs, as a multiple of the median bank's", fontsize=9)
        figure.supylabel("Average cost, relative to the median bank's", fontsize=9)
        names = ["Estimate", "Far outside the data", f"{100 * level:g}% pointwise", "Simultaneous"]
        figure.legend([inside, whole, limit, band], names, loc="outside upper center", ncols=4)
    return figure


def plot_expansion(table: pd.DataFrame, level: float) -> Figure:
    periods = table["time"].unique()
    if 4 * len(periods) > _MOST_PANELS:
        raise PanelError(
            f"{len(periods)} periods are too many for one figure; ask for fewer, or plot from tidy()"
        )
    colour = series_style(0)["color"]
    shape = (2, 2) if len(periods) == 1 else (len(periods), 4)
    limits = table[["estimate", "conf_low", "conf_high"]].stack().quantile([0.002, 0.998]).to_numpy()
    with panels(*shape, 0.6 + 2.0 * shape[0], sharey=True) as (figure, axes):
        for axis, (time, quartile) in zip(
            axes.flat, ((time, q) for time in periods for q in range(1, 5)), strict=True
        ):
            banks = table[(table["time"] == time) & (table["size_quartile"] == quartile)].sort_values(
                ["conf_high", "estimate"]
            )
            ranks = np.arange(1, len(banks) + 1)
            axis.vlines(
                ranks,
                banks["conf_low"],
                banks["conf_high"],
                color=colour,
                linewidth=0.4,
                alpha=0.5,
                rasterized=True,
            )
            axis.plot(ranks, banks["estimate"], ".", color="black", markersize=0.8, rasterized=True)
            axis.axhline(1, **GUIDE | {"zorder": 3})
            axis.set_title(f"{time}, size quartile {quartile}")
        axes[0, 0].set_ylim(min(limits[0], 1) - 0.005, max(limits[1], 1) + 0.005)
        figure.supxlabel("Banks, by the interval's upper limit", fontsize=9)
        figure.supylabel(f"Expansion-path measure and {100 * level:g}% interval", fontsize=9)
    return figure


def plot_equity(table: pd.DataFrame, about: Mapping[str, Any]) -> Figure:
    low, high = table["estimate"].quantile([0.005, 0.995])
    cheapest, dearest = about["price"]
    with panels(1, 1, 3.4) as (figure, axes):
        axis = axes[0, 0]
        axis.plot(
            table["size"],
            table["estimate"],
            ".",
            color=series_style(0)["color"],
            markersize=2,
            rasterized=True,
        )
        axis.axhspan(
            -dearest,
            -cheapest,
            color=series_style(1)["color"],
            alpha=0.25,
            linewidth=0,
            label="Equity minimises cost",
        )
        axis.axhline(0, **GUIDE)
        log_axis(axis, "x")
        axis.set(xlabel=about["size"], ylabel=f"Derivative of cost in {about['equity']}")
        axis.set_ylim(np.fmin(low, -dearest) - 0.02, np.fmax(high, 0) + 0.02)
        figure.legend(loc="outside upper center")
    return figure


def plot_translog(table: pd.DataFrame) -> Figure:
    with panels(1, 1, 3.2) as (figure, axes):
        axis = axes[0, 0]
        cells = table[table["status"] == "ok"].groupby("cell")
        lines = [
            axis.plot(rows["time"], rows["statistic"], **series_style(i))[0]
            for i, (_, rows) in enumerate(cells)
        ]
        lines.append(axis.axhline(special.chdtri(table["df"].iloc[0], 0.01), linestyle=":", **GUIDE))
        axis.set(ylabel="Wald statistic", ylim=(0, None))
        names = [*(name for name, _ in cells), "1% critical value"]
        wide = max(map(len, names)) > 25
        figure.legend(
            lines[-12:],
            names[-12:],
            loc="outside upper center",
            ncols=1 if wide else 4,
            fontsize=7 if wide else 9,
        )
    return figure


def plot_profile(table: pd.DataFrame, peers: pd.DataFrame, title: str, level: float) -> Figure:
    colour, other = series_style(0)["color"], series_style(1)["color"]
    times, outside = table["time"], table[table["outside"]]
    with panels(2, 1, 4.8, sharex=True) as (figure, axes):
        top, bottom = axes[:, 0]
        top.vlines(
            times,
            table["elasticity_low"],
            table["elasticity_high"],
            color=colour,
            alpha=0.35,
            label=f"{100 * level:g}% interval",
        )
        top.plot(times, table["elasticity"], ".-", color=colour, markersize=3, label="Elasticity")
        top.plot(peers["time"], peers["elasticity"], "_", color=other, markersize=7, label="Nearest banks")
        if len(outside):
            top.plot(outside["time"], outside["elasticity"], "x", color="black", label="Far outside the data")
        top.axhline(1, **GUIDE)
        top.set(title=title, ylabel="Elasticity of cost in output")
        bottom.plot(times, table["cost"], ".-", color="black", markersize=3, label="Cost")
        bottom.plot(
            times, table["fitted_cost"], ".--", color=other, markersize=3, label="Fitted from other banks"
        )
        log_axis(bottom, "y")
        bottom.set(ylabel="Cost")
        figure.legend(loc="outside lower center", ncols=3)
    return figure


def plot_robustness(table: pd.DataFrame) -> Figure:
    periods = table["time"].unique()
    if len(periods) > _MOST_PANELS:
        raise PanelError(
            f"{len(periods)} periods are too many for one figure; ask for fewer, or plot from tidy()"
        )
    choices = table[table["size_quartile"] != "all"].groupby(["specification", "fixed_inputs"], sort=False)
    order = table["specification"].unique().tolist()
    with term_panels(periods, height=2.2 + 0.1 * len(order)) as (figure, axes):
        lines = {}
        for (name, fixed), rows in choices:
            style = series_style(order.index(name)) | {"linestyle": "--" if fixed == "grow" else "-"}
            label = name if fixed == "none" else f"{name}, fixed inputs {fixed}"
            for period, shown in rows.groupby("time"):
                (lines[label],) = axes[period].plot(
                    shown["size_quartile"].astype(int), shown["elasticity"], **style | {"markevery": 1}
                )
        for axis in axes.values():
            axis.axhline(1, **GUIDE)
            axis.set(xticks=range(1, 5), xlabel="Size quartile")
        figure.supylabel("Median elasticity of cost", fontsize=9)
        figure.legend(list(lines.values()), list(lines), loc="outside upper center", ncols=2)
    return figure
