"""Quantile curves."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from daskpanel.results._figures import GUIDE, series_style, term_panels

_STYLES = {"stochastic": series_style(1), "deterministic": series_style(0) | {"linestyle": "-."}}


def plot_curves(data: xr.Dataset, shading: str) -> Figure:
    conditional = data.sizes["characteristic"] > 1
    curves = {
        f"{term}: {name}" if conditional else term: data.sel(term=term, characteristic=name)
        for term in data["term"].to_numpy()
        for name in data["characteristic"].to_numpy()
    }
    taus = data["tau"].to_numpy()
    positions, single = np.nan_to_num(taus), len(taus) == 1
    with term_panels(curves) as (figure, axes):
        for title, axis in axes.items():
            curve = curves[title]
            axis.plot(
                positions,
                curve["estimate"].isel(design=0),
                "ko" if single else "k-",
                label="Estimate",
                zorder=3,
            )
            for design in data["design"].to_numpy():
                style = {name: _STYLES[design][name] for name in ("color", "linestyle")}
                style |= {"linewidth": 0.9, "marker": "_" if single else "", "markersize": 14}
                for end, label in (
                    ("conf_low", f"{design.capitalize()} design, {shading}"),
                    ("conf_high", None),
                ):
                    axis.plot(positions, curve[end].sel(design=design), label=label, **style)
            low, high = axis.get_ylim()
            if low < 0 < high:
                axis.axhline(0, **GUIDE)
            if single:
                axis.set_xticks(positions, ["mean" if np.isnan(taus[0]) else f"{taus[0]:g}"])
        figure.supxlabel(
            "Quantile across units" if np.isfinite(taus[0]) else "Across units", fontsize="medium"
        )
        figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=3, columnspacing=1)
    return figure
