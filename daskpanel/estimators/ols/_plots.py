"""The plot of a fit's correlations."""

import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from daskpanel.results._figures import GUIDE, panels, series_style


def plot_correlations(table: pd.DataFrame) -> Figure:
    terms = ["residual", *(term for term in table["term"].unique() if term != "residual")]
    sides = {
        "unit": ("Within a unit", "Periods apart"),
        "time": ("Within a period", "Places apart among the sorted units"),
    }
    with panels(1, 2, 3.0, sharey=True) as (figure, axes):
        for axis, (within, (title, label)) in zip(axes[0], sides.items(), strict=True):
            rows = table[table["within"] == within]
            lines = [
                axis.plot(
                    *rows.loc[rows["term"] == term, ["lag", "correlation"]].to_numpy().T, **series_style(i)
                )[0]
                for i, term in enumerate(terms)
            ]
            axis.axhline(0, **GUIDE)
            axis.set(title=title, xlabel=label)
            axis.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        axes[0, 0].set_ylabel("Correlation")
        figure.legend(lines, terms, loc="outside upper center", ncols=min(len(terms), 3))
    return figure
