"""Results that are one vector of coefficients with its covariance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from daskpanel._errors import PanelError
from daskpanel._public import public
from daskpanel.panel._checks import find_name
from daskpanel.results._base import TableResult
from daskpanel.results._inference import Floats, student_inference
from daskpanel.results._kept import plain
from daskpanel.results._summary import Summary, Table, account

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Restriction = str | Mapping[str, float]


def coefficient_table(
    labels: Sequence[str], estimates: Floats, covariance: Floats, status: Any, freedom: Any, level: float
) -> tuple[pd.DataFrame, Floats]:
    """The tidy table, and the covariance with NaN for the terms that have no inference."""
    status = np.array(status, dtype=object)
    estimates, variances = np.where(status == "ok", estimates, np.nan), covariance.diagonal()
    status[(status == "ok") & np.isnan(variances)] = "no standard error: it rests on one cluster or row"
    status[(status == "ok") & ~(variances > (1e-14 * estimates) ** 2)] = (
        "no standard error: variance not positive"
    )
    sound = status == "ok"
    covariance = np.where(sound & sound[:, None], covariance, np.nan)
    columns = student_inference(estimates, np.sqrt(covariance.diagonal()), level, freedom)
    return pd.DataFrame({"term": list(labels)} | columns | {"status": status}), covariance


@dataclass(frozen=True, eq=False, repr=False)
class TermResult(TableResult):
    """A row per term."""

    @public
    def plot(self, *others: "TermResult", labels: Sequence[str] | None = None) -> "Figure":
        """Plot each coefficient with its interval, with any other results' beside it."""
        from daskpanel.results._points import plot_points

        results = [self, *others]
        if not all(isinstance(result, TermResult) for result in results):
            raise PanelError("only results with a row per term can be overlaid, each as its own argument")
        names = [result._name for result in results] if labels is None else labels
        if isinstance(names, str) or len(names) != len(results):
            raise PanelError(f"labels needs a list of {len(results)}, one for each result")
        levels = ", ".join(dict.fromkeys(f"{100 * result._about['level']:g}%" for result in results))
        series = [(str(name), result.tidy()) for name, result in zip(names, results, strict=True)]
        return plot_points(series, f"{levels} interval", "{term}")

    @property
    def _name(self) -> str:
        return self._about["errors"]

    def _shown(self) -> Table:
        table = self._table
        return Table(table.drop(columns="status") if (table["status"] == "ok").all() else table)


@plain
@dataclass(frozen=True, eq=False, repr=False)
class CoefficientResult(TermResult):
    """A vector of coefficients with its covariance."""

    _covariance: Floats

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._about["rows_used"]

    def coef(self) -> pd.Series:
        """The estimates, by term."""
        return self.tidy().set_index("term")["estimate"]

    def se(self) -> pd.Series:
        """The standard errors, by term."""
        return self.tidy().set_index("term")["std_error"]

    def confint(self) -> pd.DataFrame:
        """The intervals at the fit's `level`, by term."""
        return self.tidy().set_index("term")[["conf_low", "conf_high"]]

    def vcov(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        terms = pd.Index(self._table["term"])
        return pd.DataFrame(self._covariance.copy(), terms, terms.rename("other_term"))

    def to_xarray(self) -> xr.Dataset:
        """The table over `term`, in the model's order, with the `covariance`."""
        terms = self._table["term"].to_numpy(dtype=object)
        covariance = xr.DataArray(self._covariance.copy(), {"term": terms, "other_term": terms})
        return super().to_xarray().sel(term=terms).assign(covariance=covariance)

    @public
    def wald(
        self, restrictions: Restriction | Sequence[Restriction], value: float | Sequence[float] = 0.0
    ) -> pd.Series:
        """Test that linear combinations of the coefficients equal `value`, jointly.

        Args:
            restrictions: A term, a dictionary of terms and their multipliers, or a list of either. So
                `["a", "b"]` tests that both are zero, and `{"a": 1, "b": -1}` that they are equal.

        Returns:
            The F `statistic`, its `df` and `df_denominator`, and the `p_value`.
        """
        listed = [restrictions] if isinstance(restrictions, str | Mapping) else list(restrictions)
        if not listed or np.size(value) not in (1, len(listed)):
            raise PanelError("wald needs at least one restriction, and one value for all or for each")
        matrix, used = self._multipliers(listed)
        gaps = matrix @ self._table["estimate"].to_numpy()[used] - np.asarray(value)
        covariance = matrix @ self._covariance[np.ix_(used, used)] @ matrix.T
        scale = np.abs(matrix) @ np.sqrt(self._covariance.diagonal()[used])
        if not (scale > 0).all() or np.linalg.eigvalsh(covariance / scale / scale[:, None])[0] < 1e-12:
            raise PanelError(
                "these restrictions have a singular covariance: they repeat each other, "
                "or outnumber the clusters"
            )
        count, freedom = len(listed), self._about["freedom"]
        statistic = gaps / scale @ np.linalg.solve(covariance / scale / scale[:, None], gaps / scale) / count
        p_value = (
            special.chdtrc(count, count * statistic)
            if np.isinf(freedom)
            else special.fdtrc(count, freedom, statistic)
        )
        return pd.Series({"statistic": statistic, "df": count, "df_denominator": freedom, "p_value": p_value})

    @public
    def lincom(self, weights: Mapping[str, float]) -> pd.Series:
        """A linear combination of the coefficients, such as `{"a": 1, "b": -1}`, with its error, test and interval."""
        matrix, used = self._multipliers([weights])
        if not used.any():
            raise PanelError("lincom needs at least one term whose weight is not zero")
        estimate = matrix @ self._table["estimate"].to_numpy()[used]
        variance = (matrix @ self._covariance[np.ix_(used, used)] @ matrix.T)[0]
        error = np.sqrt(np.where(variance > 0, variance, np.nan))
        columns = student_inference(estimate, error, self._about["level"], self._about["freedom"])
        return pd.Series({name: values[0] for name, values in columns.items()})

    def _multipliers(self, restrictions: Sequence[Restriction]) -> tuple[Floats, Any]:
        """A row for each restriction, over the terms that any of them uses, and which those are."""
        terms = self._table["term"].tolist()
        matrix = np.zeros((len(restrictions), len(terms)))
        for row, restriction in zip(matrix, restrictions, strict=True):
            for term, multiplier in (
                {restriction: 1} if isinstance(restriction, str) else restriction
            ).items():
                row[terms.index(find_name(term, terms, "term"))] = multiplier
        if not np.isfinite(matrix).all():
            raise PanelError("the multipliers of the terms must be finite")
        used = matrix.any(axis=0)
        for term, status in self._table.loc[used, ["term", "status"]].to_numpy():
            if status != "ok":
                raise PanelError(f"{term!r} cannot be tested ({status})")
        return matrix[:, used], used

    def _tables(self) -> list[Table]:
        return [self._shown()]

    def summary(self) -> Summary:
        """The coefficients, the rows and units used and left out, and how the errors were made."""
        about = self._about
        names = {"r_squared": "overall", "adjusted_r_squared": "adjusted", "within_r_squared": "within"}
        absorbed = about["absorbed"]
        if about.get("levels"):
            absorbed = [f"{name} ({count:,})" for name, count in zip(absorbed, about["levels"], strict=True)]
        facts = {
            "Outcome": about["y"],
            "Sample": about.get("sample"),
            "Absorbed": ", ".join(absorbed),
            "Instrumented": ", ".join(about.get("instrumented", ())),
            "Instruments": ", ".join(about.get("instruments", ())),
            "Weights": about.get("weights"),
            "Units": "units_used" in about
            and f"{about['units_used']:,} used, {about['units_left_out']:,} left out",
            "Rows": account(about["rows_used"], about["rows_left_out"]),
            "Errors": about["errors"]
            + (f"; correction: {about['correction']}" if about["correction"] else ""),
            "Intervals": f"{100 * about['level']:g}%, "
            + ("normal" if np.isinf(about["freedom"]) else f"t({about['freedom']:,.0f})"),
            "R-squared": ", ".join(
                f"{about[key]:.4f} {name}" for key, name in names.items() if about.get(key) is not None
            ),
        }
        return Summary(
            about["title"],
            {name: value for name, value in facts.items() if value},
            self._tables(),
            about["notes"],
        )


@dataclass(frozen=True, eq=False, repr=False)
class RegressionResult(CoefficientResult):
    """Coefficients from one regression, which may have absorbed effects."""

    @property
    def r_squared(self) -> float:
        """With the effects counted as explaining. Without any constant, the outcome is not centred."""
        return self._about["r_squared"]

    @property
    def within_r_squared(self) -> float | None:
        """Of what the effects leave; None without effects."""
        return self._about["within_r_squared"]
