"""The result of `luck_test`, with the shares of skilled funds and each fund's false-discovery rate."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._public import public
from daskpanel.estimators._linear import Floats
from daskpanel.results._base import TableResult
from daskpanel.results._summary import Summary, Table, account

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TAUS_SHOWN, _RATE_SHOWN = 11, 0.1
_DRAWN = {
    "wild": "random signs shared by all funds",
    "fama-french": "periods redrawn for all funds together",
    "kosowski": "each fund's own residuals",
}
_NOTES = {
    "fama-french": "Redrawing periods changes the funds' lifetimes, so that this test misses skill in the far tails.",
    "kosowski": "Funds are taken as independent. If they share shocks, this test finds skill far too often.",
}


def _rates(p_values: Floats, lucky: float) -> Floats:
    """Among funds on one side of zero, where `lucky` are expected to have no alpha."""
    order = np.argsort(-p_values)
    rates = np.empty(len(order))
    rates[order] = np.minimum.accumulate(lucky * p_values[order] / np.arange(len(order), 0, -1))
    return np.minimum(rates, 1.0)


@dataclass(frozen=True, eq=False, repr=False)
class LuckResult(TableResult):
    """Quantiles of the alphas' t ratios, as `estimate`, beside what luck alone gives.

    `expected` is the replicates' mean, `luck_low` and `luck_high` hold the middle `level` of them, and
    `share_below` of them lie below the estimate. `p_value` is one-sided, away from zero; at 0.5 it is two-sided.
    """

    _funds: pd.DataFrame
    _draws: Floats

    def draws(self) -> xr.DataArray:
        """The quantiles in each replicate."""
        return xr.DataArray(
            self._draws.T.copy(), {"tau": self.tidy()["tau"].to_numpy()}, ("tau", "replicate")
        )

    @public
    def shares(self, *, threshold: float = 0.5) -> pd.Series:
        """The shares of funds that are `unskilled`, `zero_alpha` and `skilled` (Barras, Scaillet and Wermers 2010).

        Args:
            threshold: Funds whose p-value is above this are taken to have no alpha. Such p-values are uniform,
                which gives the number below it too. The rest on each side of zero have an alpha.
        """
        funds = self._funds.dropna(subset="p_value")
        small = funds["p_value"] <= threshold
        zero = min((~small).mean() / (1 - threshold), 1.0)
        sides = np.array([(small & (sign * funds["statistic"] > 0)).mean() for sign in (-1, 1)])
        sides = np.maximum(sides - zero * threshold / 2, 0)
        sides *= (1 - zero) / (sides.sum() or 1.0)
        return pd.Series({"unskilled": sides[0], "zero_alpha": zero, "skilled": sides[1]}, name="share")

    @public
    def false_discoveries(self, *, threshold: float = 0.5) -> pd.DataFrame:
        """Each fund's alpha, t ratio, two-sided bootstrap p-value and `false_discovery_rate`.

        That rate is the share of zero-alpha funds to expect among those picked, if this fund is picked with all
        whose alpha has the same sign and a p-value as small. `threshold` is as in `shares`.
        """
        funds = self._funds.copy()
        p_values, rates = funds["p_value"].to_numpy(), np.full(len(funds), np.nan)
        known = ~np.isnan(p_values)
        # With no p-value above the threshold, the count alone would promise that no discovery is false.
        lucky = max(self.shares(threshold=threshold)["zero_alpha"] * known.sum(), 1.0) / 2
        for side in (funds["statistic"] > 0, funds["statistic"] <= 0):
            rates[side] = _rates(p_values[side], lucky)
        funds.insert(5, "false_discovery_rate", rates)
        return funds

    def summary(self) -> Summary:
        """The quantiles beside luck, the shares of funds with and without an alpha, and what was left out."""
        about, table, funds = self._about, self.tidy(), self.false_discoveries()
        shown = np.unique(np.linspace(0, len(table) - 1, _TAUS_SHOWN).round().astype(int))
        picked = funds["statistic"][funds["false_discovery_rate"] <= _RATE_SHOWN]
        blocks = f", in blocks of {about['block']} periods" * ((about["block"] or 1) > 1)
        facts = {
            "Outcome": about["y"],
            "Factors": ", ".join(about["factors"]) or "none",
            "Funds": account(about["units_used"], about["units_left_out"]),
            "Rows": account(about["rows_used"], about["rows_left_out"]),
            "Bootstrap": f"{about['reps']:,} replicates of {_DRAWN[about['method']]}{blocks}, seed {about['seed']}",
            "Shares": ", ".join(
                f"{share:.1%} {name.replace('_', ' ')}" for name, share in self.shares().items()
            ),
            "Discoveries": f"{(picked < 0).sum():,} unskilled and {(picked > 0).sum():,} skilled, "
            f"at a false-discovery rate of {_RATE_SHOWN:.0%}",
        }
        notes = [*about["notes"], *filter(None, [_NOTES.get(about["method"])])]
        if lacking := about["refits_left_out"]:
            notes.append(
                f"{lacking:,} refits had too few rows for a t ratio, and are left out of their replicates."
            )
        rounded = dict.fromkeys(("estimate", "expected", "luck_low", "luck_high"), 3)
        caption = "Quantiles of the alphas' t ratios"
        caption += f", at {len(shown)} of {len(table)} values of tau" * (len(shown) < len(table))
        table = table.iloc[shown].drop(columns="share_below").round(rounded)
        return Summary("Luck against skill", facts, [Table(table, caption)], notes)

    @public
    def plot(self, *, ax: Any = None) -> "Figure":
        """Plot the actual t ratios' quantiles against those of luck, with the range that luck allows."""
        from daskpanel.funds._luck_plot import plot_luck

        return plot_luck(self.tidy(), self._about["level"], ax)
