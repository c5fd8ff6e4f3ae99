"""Least squares' intervals beside the improved ones."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from daskpanel.results._figures import GUIDE, series_style, term_panels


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
