"""The result of `binscatter`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from daskpanel._public import public
from daskpanel.results._base import TableResult
from daskpanel.results._labels import Labels
from daskpanel.results._summary import Summary, Table, account

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class BinscatterResult(TableResult):
    """By bin, the regressor's mean `x`, and the `estimate` of the outcome with all else at its mean.

    The errors are those of a bin's distance from the outcome's overall mean.
    """

    def summary(self) -> Summary:
        """The bins, and the slope of the linear model."""
        about = self._about
        facts = {
            "Model": about["model"],
            "Weights": about["weights"],
            "Rows": account(about["rows_used"], about["rows_left_out"]),
            "Errors": about["errors"],
            "Linear slope": f"{about['slope']:.6g} ({about['slope_error']:.6g})",
        }
        facts = {name: value for name, value in facts.items() if value}
        return Summary(f"Means in bins of {about['x']}", facts, [Table(self._table)], about["notes"])

    @public
    def plot(self, *, line: bool = True, labels: Mapping[str, str] | None = None, ax: Any = None) -> "Figure":
        """Plot the bins' means with their intervals.

        Args:
            line: Add the linear model's fit.
            labels: Renames the regressor and the outcome, as in `table`.
            ax: The matplotlib axes to draw on; by default those of a new figure.
        """
        from daskpanel.results._figures import GUIDE, one_panel, series_style

        about, table, naming = self._about, self._table, Labels(labels)
        with one_panel(ax, 3.2) as (figure, ax):
            colour = series_style(0)["color"]
            ax.vlines(table["x"], table["conf_low"], table["conf_high"], color=colour, linewidth=0.9)
            ax.plot(table["x"], table["estimate"], "o", color=colour, markersize=4)
            if line:
                ends = table["x"].to_numpy()[[0, -1]]
                ax.plot(ends, about["y_mean"] + about["slope"] * (ends - about["x_mean"]), **GUIDE)
            ax.set(xlabel=naming.name(about["x"]), ylabel=naming.name(about["y"]))
        return figure
