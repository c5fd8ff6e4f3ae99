"""The result of `ivx`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from daskpanel._errors import PanelError
from daskpanel._public import public
from daskpanel.results._summary import Summary, Table
from daskpanel.results._units import UnitResult
from daskpanel.terms._language import Terms, refuse_repeats, term_list

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNITS_LISTED = 3


@dataclass(frozen=True, eq=False, repr=False)
class IvxResult(UnitResult):
    """Each unit's IVX test. Least squares is in the `ols_` columns. `persistence` is a predictor's AR(1)
    coefficient without an intercept, and `correlation` that of its shocks with y's."""

    @public
    def wald(self, terms: Terms | None = None) -> pd.DataFrame:
        """For each unit, the chi-squared test that these terms' slopes are all zero; by default the predictors'."""
        chosen = (
            self._about["predictors"] if terms is None else [self._term(t) for t in term_list("terms", terms)]
        )
        refuse_repeats(chosen)
        if not chosen:
            raise PanelError("wald needs at least one term")
        data = self._data.sel(term=chosen, other_term=chosen)
        sound, errors = (data["status"] == "ok").to_numpy(), data["std_error"].to_numpy()
        ratios = data["statistic"].to_numpy()[sound, :, None]
        correlations = (data["covariance"].to_numpy() / errors[:, None] / errors[..., None])[sound]
        statistic = np.full(len(sound), np.nan)
        statistic[sound] = (ratios * np.linalg.solve(correlations, ratios)).sum(axis=(1, 2))
        columns = {"statistic": statistic, "df": len(chosen), "p_value": chdtrc(len(chosen), statistic)}
        return pd.DataFrame(
            {"unit": data["unit"].to_numpy()} | columns | {"status": data["status"].to_numpy()}
        )

    def summary(self) -> Summary:
        """How often each test rejects, and what was left out."""
        size, table = 1 - self._about["level"], self.tidy()
        if self._data.sizes["unit"] <= _UNITS_LISTED:
            columns = [
                "unit",
                "term",
                "estimate",
                "std_error",
                "p_value",
                "ols_estimate",
                "ols_p_value",
                "persistence",
            ]
            shown = Table(table[columns])
        else:
            fitted = table[table["status"] == "ok"]
            groups = fitted.assign(ivx=fitted["p_value"] < size, ols=fitted["ols_p_value"] < size).groupby(
                "term", sort=False
            )
            shown = Table(
                groups[["estimate", "ols_estimate", "persistence"]]
                .median()
                .join(groups[["ivx", "ols"]].sum())
                .reset_index(),
                f"Medians across units, and the units in which each test rejects at {100 * size:g}%",
            )
        facts = self._facts() | {"Timing": f"{', '.join(self._about['predictors'])} from before y's period"}
        return Summary("IVX tests for each unit", facts, [shown], self._about["notes"])

    def plot(self) -> "Figure":
        """Plot each unit's p-value for each predictor, under IVX and under least squares."""
        from daskpanel.estimators.units._plots import plot_tests

        return plot_tests(self._data.sel(term=self._about["predictors"]), 1 - self._about["level"])
