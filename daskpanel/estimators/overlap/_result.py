"""The result of `overlap_ols`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel._public import public
from daskpanel.results._inference import normal_inference
from daskpanel.results._summary import Summary, Table
from daskpanel.results._units import UnitResult, find_unit, long_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Nulls = Mapping[str, float | Sequence[float]]

_UNITS_LISTED, _UNITS_PLOTTED = 3, 20


@dataclass(frozen=True, eq=False, repr=False)
class OverlapResult(UnitResult):
    """Each unit's improved estimates. Least squares is in the `ols_` columns, and `variance_ratio` is the
    improved variance over its variance."""

    def _intervals(self, level: float | None) -> xr.Dataset:
        data, level = self._data, self._about["level"] if level is None else level
        found: dict[str, Any] = {}
        for prefix in ("ols_", ""):
            columns = normal_inference(
                data[f"{prefix}estimate"].to_numpy(), data[f"{prefix}std_error"].to_numpy(), level
            )
            found |= {prefix + end: (("unit", "term"), columns[end]) for end in ("conf_low", "conf_high")}
        return xr.Dataset(found, {name: data[name] for name in ("unit", "term")})

    def _nulls(self, nulls: Nulls | None) -> dict[str, list[float]]:
        terms = self._data["term"].to_numpy().tolist()
        if nulls is None:
            beta = self._about["x"][:1] if self._about["linear"] else []
            return {term: [0.0, 1.0] if term in beta else [0.0] for term in terms}
        if not isinstance(nulls, Mapping):
            raise PanelError("nulls takes a dictionary of terms and values, such as {'intercept': 0}")
        return {self._term(term): np.ravel(values).astype(float).tolist() for term, values in nulls.items()}

    @public
    def conclusions(self, nulls: Nulls | None = None, *, level: float | None = None) -> pd.DataFrame:
        """Whether each interval lies below, around or above each null value, and where the two methods differ.

        Args:
            nulls: Each term's value or values. By default 0, and for the first regressor, the market, also 1.
        """
        intervals, tables = self._intervals(level), []
        for term, values in self._nulls(nulls).items():
            ends = long_table(intervals.sel(term=[term]), ("unit", "term")).dropna()
            for value in values:
                table = ends[["unit", "term"]].assign(null=value)
                for name, prefix in (("ols", "ols_"), ("improved", "")):
                    sides = [ends[f"{prefix}conf_high"] < value, ends[f"{prefix}conf_low"] > value]
                    table[name] = np.select(sides, ["below", "above"], "around")
                tables.append(table.assign(changed=table["ols"] != table["improved"]))
        if not tables:
            raise PanelError("nulls needs at least one term and value")
        return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)

    def stability(self) -> pd.DataFrame:
        """For each auxiliary series, Nyblom's test that its coefficients stay the same over time."""
        about = self._about
        if "stability_statistics" not in about:
            raise PanelError("this result was saved without the test of stability; fit it again")
        columns = {"statistic": about["stability_statistics"], "p_value": about["stability_p_values"]}
        return pd.DataFrame({"auxiliary": about["auxiliary"], **columns})

    def _wide(self, data: xr.Dataset, screen: pd.DataFrame | None) -> pd.DataFrame:
        columns = {
            f"{term}_{name}": data[name].sel(term=term).to_numpy()
            for term in data["term"].to_numpy()
            for name in data
        }
        table = pd.DataFrame({name: self._data[name].to_numpy() for name in ("unit", "n_rows")} | columns)
        if screen is not None:
            if not isinstance(screen, pd.DataFrame) or not {"unit", "correlation", "passes"} <= set(screen):
                raise PanelError("screen takes the table that funds.garch_screen returns")
            passed = screen.loc[screen["passes"]].set_index("unit")["correlation"]
            table.insert(2, "correlation", table["unit"].map(passed))
            table = table[table["unit"].isin(passed.index)]
        return table.sort_values("n_rows", kind="stable").reset_index(drop=True)

    @public
    def table_estimates(self, screen: pd.DataFrame | None = None) -> pd.DataFrame:
        """The paper's Table 3: a row per unit, shortest first, with both estimates and their variance ratio.

        Args:
            screen: From `funds.garch_screen`. It adds the correlation, and keeps the units that pass.
        """
        return self._wide(self._data[["ols_estimate", "estimate", "variance_ratio"]], screen)

    @public
    def table_intervals(
        self, screen: pd.DataFrame | None = None, *, nulls: Nulls | None = None, level: float | None = None
    ) -> pd.DataFrame:
        """The paper's Table 4, which has `level=0.9`: both intervals, and the `conclusions` that change."""
        table, found = self._wide(self._intervals(level), screen), self.conclusions(nulls, level=level)
        found, signs = found[found["changed"]], {"below": "<", "around": "=", "above": ">"}
        changes: dict[Any, list[str]] = {}
        for row in found.itertuples():
            text = f"{row.term} {signs[row.ols]} {row.null:g} becomes {signs[row.improved]} {row.null:g}"
            changes.setdefault(row.unit, []).append(text)
        return table.assign(changed=["; ".join(changes.get(unit, ())) for unit in table["unit"]])

    def summary(self) -> Summary:
        """The variance ratios across units, the conclusions that change, and what was left out."""
        about, table = self._about, self.tidy()
        if self._data.sizes["unit"] <= _UNITS_LISTED:
            shown = Table(
                table[
                    [
                        "unit",
                        "term",
                        "estimate",
                        "std_error",
                        "ols_estimate",
                        "ols_std_error",
                        "variance_ratio",
                    ]
                ]
            )
        else:
            ratios = table[table["status"] == "ok"].groupby("term", sort=False)["variance_ratio"]
            found = self.conclusions()
            columns = {
                "units": ratios.count(),
                **{f"{share:.0%}": ratios.quantile(share).round(4) for share in (0.1, 0.5, 0.9)},
                "conclusion changes": found[found["changed"]]
                .groupby("term")["unit"]
                .nunique()
                .reindex(ratios.count().index, fill_value=0),
            }
            shown = Table(
                pd.DataFrame(columns).reset_index(),
                "Improved variance over that of least squares, across units",
            )
        series = zip(about["auxiliary"], about["auxiliary_rows"], strict=True)
        facts = self._facts(self._data["status"].isel(term=0).to_series().value_counts()) | {
            "Auxiliary": ", ".join(f"{name} ({rows:,} periods)" for name, rows in series),
            "Intervals": f"{100 * about['level']:g}%, normal",
        }
        if any(about["ar"]):
            facts["AR orders"] = f"{about['ar'][0]}; auxiliary {', '.join(map(str, about['ar'][1:]))}"
        notes = [f"{about['failed_refits']:,} refits did not converge, and are left out."] * bool(
            about["failed_refits"]
        )
        return Summary("Regressions sharpened by overlapping series", facts, [shown], about["notes"] + notes)

    @public
    def plot(self, units: Sequence[Any] | None = None, *, level: float | None = None) -> "Figure":
        """Plot both intervals for each term; by default for the 20 units that gain most on the first term."""
        from daskpanel.estimators.overlap._plots import plot_both_intervals

        if units is None:
            positions = np.argsort(self._data["variance_ratio"].to_numpy()[:, 0], kind="stable")[
                :_UNITS_PLOTTED
            ].tolist()
        else:
            positions = [find_unit(self._data, unit) for unit in ([units] if np.isscalar(units) else units)]
        data = self._data.assign(self._intervals(level).data_vars).isel(unit=positions)
        return plot_both_intervals(data, self._nulls(None), self._about["level"] if level is None else level)
