"""The result of `portfolios`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import warn
from daskpanel._public import public
from daskpanel.funds.sorts._alphas import PortfolioAlphas, double_grid, fitted_alphas, grs_test
from daskpanel.funds.sorts._factors import Factors
from daskpanel.panel._calendar import period_labels
from daskpanel.panel._magnitudes import log_magnitude, unit_mismatch
from daskpanel.results._base import Shown, recorded
from daskpanel.results._summary import Summary, Table, account
from daskpanel.terms._language import Terms, refuse_repeats, regressor_list
from daskpanel.terms._returns import SUSPECT_DEDUCTION

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Portfolios(Shown):
    """Sorted portfolios. Group 1 has the lowest values, and a double sort's portfolios are pairs of groups."""

    _data: xr.Dataset
    _about: Mapping[str, Any]
    _factors: Factors

    def _frame(self, name: str) -> pd.DataFrame:
        groups = [pd.RangeIndex(1, count + 1) for count in self._about["groups"]]
        columns = (
            groups[0].rename("portfolio")
            if len(groups) == 1
            else pd.MultiIndex.from_product(groups, names=self._about["by"])
        )
        return pd.DataFrame(self._data[name].to_numpy().copy(), self._data.get_index("time").copy(), columns)

    def returns(self) -> pd.DataFrame:
        """By period, a column for each portfolio; NaN where it was empty."""
        return self._frame("returns")

    def counts(self) -> pd.DataFrame:
        """The funds behind each of those returns. Of sorts that are held at once, it is their mean."""
        return self._frame("funds")

    @public
    def alphas(
        self,
        factors: Terms = (),
        *,
        risk_free: str | None = None,
        lags: int | None = None,
        level: float = 0.95,
    ) -> PortfolioAlphas:
        """Regress each portfolio's returns, and the top's less the bottom's, on an intercept and the factors.

        The errors are Newey and West's, times sqrt(T / (T - K)) for K coefficients, with t(T - K).

        Args:
            factors: Terms of the panel that was sorted. Without any, the alphas are mean returns.
            risk_free: A term to subtract first, if the returns are not yet in excess of it.
            lags: Of the Bartlett kernel; by default floor(4 (T/100)^(2/9)).
        """
        returns, series, notes = self._excess(factors, risk_free)
        about = {name: self._about[name] for name in ("by", "groups")}
        about |= {"y": " - ".join(filter(None, [self._about["y"], risk_free])), "level": level}
        return fitted_alphas(returns, series, lags, about | {"notes": self._about["notes"] + notes})

    @public
    def grs(self, factors: Terms = (), *, risk_free: str | None = None) -> pd.Series:
        """Gibbons, Ross and Shanken's test that all the portfolios' alphas are zero.

        It is exact if the errors are normal, and independent over time with a constant covariance.

        Returns:
            The F `statistic`, its `df` and `df_denominator`, the `p_value`, and `n_periods`, in which every
            portfolio has a return.
        """
        returns, series, _ = self._excess(factors, risk_free)
        return pd.Series(grs_test(returns.to_numpy(), series.to_numpy()))

    def _excess(self, factors: Terms, risk_free: str | None) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
        names, returns = regressor_list("factors", factors), self.returns()
        refuse_repeats(names)
        series = self._factors.at([*names, *filter(None, [risk_free])], returns.index)
        size, y = log_magnitude(returns.to_numpy().T), self._about["y"]
        sizes = {name: log_magnitude(series[name].to_numpy()) for name in series}
        mismatch = unit_mismatch(y, size, {name: sizes[name] for name in names})
        if risk_free:
            mismatch = mismatch or unit_mismatch(
                y, size, {risk_free: sizes[risk_free]}, (0, SUSPECT_DEDUCTION)
            )
            returns = returns.sub(series[risk_free], axis=0)
        notes = [f"{mismatch}."] if mismatch else []
        for note in notes:
            warn(note)
        return returns, series[names], notes

    def tidy(self) -> pd.DataFrame:
        """By portfolio, as `term`: its mean return with Newey-West inference, and its mean number of `funds`."""
        table = self.alphas().tidy()
        funds = pd.Series(self.counts().mean().to_numpy(), self._names())
        return table.assign(funds=table["term"].map(funds))

    def _names(self) -> list[str]:
        return [", ".join(map(str, np.ravel(each))) for each in self.returns().columns]

    def to_xarray(self) -> xr.Dataset:
        """The `returns`, their `funds`, and the `sorted_mean` of each term in `by` when a portfolio is formed."""
        names = np.array(self._names(), object)
        return self._data.copy(deep=True).assign_coords(portfolio=names).assign_attrs(recorded(self._about))

    def _grid(self) -> pd.DataFrame:
        table, about = self.tidy(), self._about
        if len(about["groups"]) == 2:
            return double_grid(table, about)
        returns = self.returns()
        columns = {
            "Funds": [pd.NA if np.isnan(each) else round(each) for each in table["funds"]],
            about["by"][0]: [*pd.DataFrame(self._data["sorted_mean"].to_numpy()[0]).mean(), np.nan],
            "Mean return": table.to_dict("records"),
            "Std. dev.": [*returns.std(), (returns.iloc[:, -1] - returns.iloc[:, 0]).std()],
        }
        grid = pd.DataFrame(columns, table["term"].tolist(), dtype=object)
        grid.attrs["corner"] = "Portfolio"
        return grid

    def summary(self) -> Summary:
        """How the funds were sorted and held, and the portfolios' mean returns."""
        about, means, table = self._about, self.alphas(), self.tidy()
        first, last = period_labels(self._data["time"].to_numpy()[[0, -1]], about["freq"])
        sorts = [f"{text} into {count}" for text, count in zip(about["by"], about["groups"], strict=True)]
        facts = {
            "Returns": f"{about['y']}, from {first} to {last}",
            "Sorted on": (", then within each group on " if about["conditional"] else ", and on ").join(
                sorts
            ),
            "Where": about["where"],
            "Breakpoints": about["breakpoints"] and f"from the funds with {about['breakpoints']}",
            "Weights": about["weights"] or "equal",
            "Sorts": f"{about['sorts']:,}; rebalance {about['rebalance']}, hold {about['hold']}",
            "Funds": f"over all sorts, {account(about['funds_sorted'], about['funds_left_out'])}",
            "Leaving": f"{about['funds_leaving']:,} had no return{' or no weight' * bool(about['weights'])} "
            "by the end of their holding period",
            "Errors": means._about["errors"],
        }
        shown = table[["term", "funds", "estimate", "std_error", "statistic", "p_value", "n_periods"]]
        shown = shown.rename(columns={"term": "portfolio", "estimate": "mean"}).round({"funds": 1})
        facts = {name: value for name, value in facts.items() if value}
        return Summary("Sorted portfolios", facts, [Table(shown)], about["notes"])

    @public
    def plot(
        self, *, percent: bool | None = None, labels: Mapping[str, str] | None = None, ax: Any = None
    ) -> "Figure":
        """Plot cumulative returns: of every portfolio and of top less bottom, or of a double sort's four corners.

        Args:
            percent: Whether returns are in percent, which compounding must know. If neither this nor the
                variable's `units` say so, the plot shows sums of returns.
            labels: Renames terms and portfolios, as in `table`.
            ax: The matplotlib axes to draw on; by default those of a new figure.
        """
        from daskpanel.funds.sorts._plots import plot_cumulative

        if percent is None:
            percent = {"percent": True, "decimal": False}.get(self._about["units"])
        return plot_cumulative(self.returns(), self._about, percent, labels, ax)
