"""Actual against lucky t ratios."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from daskpanel.results._figures import GUIDE, one_panel, series_style

_MOST_LABELS = 11


def plot_luck(table: pd.DataFrame, level: float, ax: Any) -> Figure:
    lucky, few = table["expected"], len(table) <= _MOST_LABELS
    with one_panel(ax, 3.6) as (figure, axis):
        shade: dict[str, Any] = {"color": "0.85", "linewidth": 0 if len(table) > 1 else 6}
        axis.fill_between(
            lucky, table["luck_low"], table["luck_high"], label=f"{100 * level:g}% of luck", **shade
        )
        axis.plot(lucky, lucky, label="Luck, on average", **GUIDE)
        colour = series_style(0)["color"]
        axis.plot(lucky, table["estimate"], color=colour, marker="o" if few else "", label="Actual")
        for row in table.itertuples() if few else ():
            place: dict[str, Any] = {
                "xytext": (0, 5),
                "textcoords": "offset points",
                "ha": "right",
                "fontsize": "small",
            }
            axis.annotate(f"{100 * row.tau:g}%", (row.expected, row.estimate), **place)
        axis.set(xlabel="Quantile of t ratios without skill", ylabel="Quantile of t ratios")
        axis.legend(loc="upper left")
    return figure
