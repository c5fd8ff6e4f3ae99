"""The result of `unit_ols`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError, warn
from daskpanel._public import public
from daskpanel._public._limits import MOST_TABLE_ROWS
from daskpanel.engine._arrays import each_chunk
from daskpanel.engine._cells import Cells, Ints
from daskpanel.engine._chunks import Held
from daskpanel.engine._grids import contents, lazy_grid, some_units
from daskpanel.engine._packed import Packed
from daskpanel.engine._resources import byte_setting
from daskpanel.estimators.units._model import RESULTS
from daskpanel.panel._calendar import period_labels
from daskpanel.results._base import recorded
from daskpanel.results._inference import Floats, student_inference
from daskpanel.results._summary import Summary, Table
from daskpanel.results._units import STATUSES, UnitResult, find_unit, rows_table, spread_over_units

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DERIVED = ("statistic", "p_value", "conf_low", "conf_high")
_MOST_PLOTTED = 20_000_000


def result_memory() -> int:
    return byte_setting("result-memory", "1GiB")


def _with_rows(variables: Mapping[str, Packed]) -> dict[str, Packed]:
    counts = variables["n_rows"]
    cells = counts.cells.where(counts.values > 0)
    return {name: replace(each.on(cells), blank=RESULTS[name][1]) for name, each in variables.items()}


def _in_windows(windows: Ints, variables: Mapping[str, Packed]) -> dict[str, Any]:
    units, count = next(iter(variables.values())).cells.shape
    cells = Cells.listed((units, count), np.add.outer(count * np.arange(units), windows).ravel())
    return {
        name: each.at(cells).reshape(units, len(windows), *each.shape[2:]) for name, each in variables.items()
    }


def _derived(level: float, estimate: Floats, error: Floats, freedom: Floats) -> tuple[Floats, ...]:
    columns = student_inference(estimate, error, level, freedom)
    return tuple(columns[name] for name in _DERIVED)


@dataclass(frozen=True, eq=False, repr=False)
class UnitOlsResult(UnitResult):
    """Each unit's regression, in each window."""

    _whole_in_arrays = True

    def _completed(self, data: xr.Dataset) -> xr.Dataset:
        """With the tests, intervals and status texts, which are made on demand because they are large."""
        derived = xr.apply_ufunc(
            partial(_derived, self._about["level"]),
            data["estimate"],
            data["std_error"],
            data["n_rows"] - data.sizes["term"],
            output_core_dims=[()] * len(_DERIVED),
            dask="parallelized",
            output_dtypes=[float] * len(_DERIVED),
        )
        status = xr.apply_ufunc(
            np.array(STATUSES, dtype=object).take,
            data["status_code"],
            dask="parallelized",
            output_dtypes=[object],
        )
        return (
            data[["estimate", "std_error"]]
            .assign(dict(zip(_DERIVED, derived, strict=True)))
            .assign(vif=data["vif"], r_squared=data["r_squared"], n_rows=data["n_rows"], status=status)
        )

    def to_xarray(self) -> xr.Dataset:
        """The table over `unit`, `term` and, for windows, `time`. It is lazy if it is large, or in a store."""
        data = self._data.copy(deep=True)
        for name, each in data.data_vars.items() if data.nbytes > result_memory() else ():
            if isinstance(held := contents(each), Held):
                data[name] = each.dims, lazy_grid("fits", held)
        data = data if self._about["window"] else data.isel(time=0, drop=True)
        return self._completed(data).drop_attrs(deep=False).assign_attrs(recorded(self._about))

    @public
    def tidy(self, *, empty: bool = True) -> pd.DataFrame:
        """A row for each unit, window and term, with the fit's R-squared and the term's variance inflation.

        Args:
            empty: Keep the windows in which a unit has no rows. On a ragged panel they are most of the table.
        """
        (units, windows, terms), statuses = self._data["estimate"].shape, self._about["statuses"]
        rows = terms * (units * windows - statuses.get("no rows", 0))
        if rows > MOST_TABLE_ROWS:
            raise PanelError(f"the table would have {rows:,} rows; select from to_xarray(), which is lazy")
        if empty and units * windows * terms > MOST_TABLE_ROWS:
            empty = False
            warn(f"windows without rows are left out, since they would make {units * windows * terms:,} rows")
        parts = each_chunk("fits", self._data[list(RESULTS)], _with_rows)
        fits = {name: Packed.stacked([part[name] for part in parts]) for name in RESULTS}
        estimate, error, counts = (fits[name].values for name in ("estimate", "std_error", "n_rows"))
        derived = _derived(self._about["level"], estimate, error, counts[:, None] - terms)
        columns = {name: fits.pop(name) for name in ("estimate", "std_error")}
        cells = columns["estimate"].cells
        columns |= {
            name: Packed(cells, values) for name, values in zip(_DERIVED, derived, strict=True)
        } | fits
        cells = Cells.full(units, windows) if empty else cells
        found = {name: each.at(cells) for name, each in columns.items()}
        found["status"] = np.array(STATUSES, dtype=object)[found.pop("status_code")]
        keys = ("unit", "time", "term") if self._about["window"] else ("unit", "term")
        return rows_table(self._data, keys, cells, found)

    def _windows(self, data: xr.Dataset, windows: Ints) -> xr.Dataset:
        parts = each_chunk("windows", data, partial(_in_windows, windows))
        found = {
            name: (each.dims, np.concatenate([part[name] for part in parts])) for name, each in data.items()
        }
        return data.coords.to_dataset().isel(time=windows).assign(found)

    @cached_property
    def _last(self) -> xr.Dataset:
        """The last window that has fits."""
        return self._completed(
            self._windows(self._data, np.array([self._about["shown_window"]])).isel(time=0)
        )

    def summary(self) -> Summary:
        """How the coefficients are spread over units, and what was left out."""
        about, caption = self._about, "Across units"
        facts = self._facts(about["statuses"])
        facts["Rows"] = facts["Rows"].replace(" used,", " usable,", 1)  # some may be in fits that failed
        if about["window"]:
            facts["Windows"] = (
                f"{self._data.sizes['time']:,} of {about['window']} periods, {about['step']} apart"
            ) + "; the first are shorter" * bool(about.get("expanding"))
            caption += (
                f", in the window to {period_labels(self._last['time'].to_numpy()[None], about['freq'])[0]}"
            )
        caption += f"; shares are of estimates significant at {100 * (1 - about['level']):g}%"
        return Summary(
            "Least squares for each unit",
            facts,
            [Table(spread_over_units(self._last, about["level"]), caption)],
            about["notes"],
        )

    @public
    def plot(self, unit: Any = None) -> "Figure":
        """Plot the coefficients' spread over units, by window if there are several; or one unit's windows."""
        from daskpanel.estimators.units import _plots

        if not self._about["window"]:
            if unit is not None:
                raise PanelError("one unit is plotted over its windows; fit with window=")
            return _plots.plot_histograms(self._last["estimate"])
        if unit is not None:
            place = find_unit(self._data, unit)
            own = {
                name: (each.dims[1:], some_units(each, place, place + 1).dense()[0])
                for name, each in self._data.items()
            }
            chosen = self._completed(self._data.coords.to_dataset().isel(unit=place).assign(own))
            title = f"{chosen['unit'].item()}: estimate and {100 * self._about['level']:g}% interval"
            return _plots.plot_paths(chosen["conf_low"], chosen["estimate"], chosen["conf_high"], title)
        estimates = self._data[["estimate"]]
        windows = np.arange(0, estimates.sizes["time"], -(-estimates["estimate"].size // _MOST_PLOTTED))
        shown = self._windows(estimates, windows)["estimate"]
        shown = (
            shown.where(shown.notnull().any("unit"), 0.0)
            .quantile([0.1, 0.5, 0.9], "unit")
            .where(shown.notnull().any("unit"))
        )
        return _plots.plot_paths(shown[0], shown[1], shown[2], "The median, and 10% to 90% of units")

    @public
    def ks_test(self, term: str = "intercept") -> pd.DataFrame:
        """Kolmogorov-Smirnov tests that the term's rescaled estimates are standard normal across units.

        Scaled by each unit's standard error, the null is that every true coefficient is zero; each t ratio is
        taken to the normal score with the same p-value. Scaled by their root mean square, the null is that the
        estimates share one normal distribution around zero, which unequal precision alone can break. Both take
        units as independent. With windows, the last one is tested.
        """
        from scipy.stats import kstest, norm

        fits = self._last.sel(term=self._term(term))
        tested = fits[["statistic", "p_value"]].dropna("unit")
        ratios = np.copysign(norm.isf(tested["p_value"] / 2), tested["statistic"].to_numpy())
        estimates = fits["estimate"].dropna("unit").to_numpy()
        if len(ratios) < 2:
            raise PanelError(f"fewer than two units have {term!r} with a standard error")
        samples = {"standard error": ratios, "root mean square": estimates / np.sqrt(np.mean(estimates**2))}
        tests = {name: kstest(values, "norm") for name, values in samples.items()}
        return pd.DataFrame(
            {
                "scaled_by": name,
                "n_units": len(samples[name]),
                "statistic": test.statistic,
                "p_value": test.pvalue,
            }
            for name, test in tests.items()
        )
