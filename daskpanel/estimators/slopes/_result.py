"""The result of `one_step`, `two_step` and `recursive_iv`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel._options import one_of
from daskpanel._public import public
from daskpanel.estimators.slopes._summary import summarise
from daskpanel.panel._calendar import period_labels
from daskpanel.panel._dates import find_period
from daskpanel.results import _windows
from daskpanel.results._base import Shown, recorded
from daskpanel.results._inference import Floats
from daskpanel.results._kept import NOT_SAVED
from daskpanel.results._summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class SlopeResult(Shown):
    """Common slopes, for the whole sample or by window. Estimators make it; every method returns a copy."""

    _data: xr.Dataset
    _deviations: Floats | None  # bootstrap draws less the estimate, by (window, term, replicate)
    _units: pd.DataFrame | None

    def tidy(self) -> pd.DataFrame:
        """A row for each window and term: the estimate, its inference, its status and the sample's size."""
        table = self._data.drop_vars(["covariance", "other_term", "n_short_units"]).to_dataframe(
            ["time", "term"]
        )
        table = table.reset_index()
        return table if self._rolling else table.drop(columns="time")

    @public
    def to_xarray(self, *, draws: bool = False) -> xr.Dataset:
        """The estimates over `time` and `term`, with their covariance, and the options as attributes.

        Args:
            draws: Add the bootstrap estimates, as `draws` over `replicate`.
        """
        data = self._data.copy(deep=True)
        data.attrs = recorded(data.attrs)
        if draws:
            data["draws"] = (
                ("time", "term", "replicate"),
                data["estimate"].to_numpy()[..., None] + self._draws(),
            )
        return data if self._rolling else data.isel(time=0, drop=True)

    def summary(self) -> Summary:
        """The estimates, the rows and units used and left out, how errors were made, and any cautions."""
        joint = self._deviations is not None and self._data.sizes["time"] > 1
        return summarise(self._data, self.tidy(), self.constancy_test() if joint else None)

    def unit_coefficients(self) -> pd.DataFrame:
        """Each unit's alpha (`intercept`) and loadings, in each window where it has a usable row."""
        if self._units is None:
            raise PanelError(
                "this fit has no unit coefficients; ask for them with one_step(..., unit_coefficients=True)"
            )
        return self._units.copy()

    @public
    def compare_windows(
        self, *, method: str = "joint", reference: Any = None, level: float | None = None
    ) -> pd.DataFrame:
        """Test each window's slope against that of a reference window. `estimate` is the difference.

        Args:
            method: "joint" takes the difference's error from bootstrap draws shared by all windows, which is
                valid under overlap, and adds `p_adjusted` for making all the comparisons at once.
                "independent" is the published test, which treats the two windows as independent samples.
            reference: The last period of the reference window; by default the last window.
            level: The coverage of the intervals; by default the fit's.
        """
        one_of("method", method, ("joint", "independent"))
        position, coverage = self._window_position(reference), self._level(level)
        estimate, error = self._data["estimate"].to_numpy(), self._data["std_error"].to_numpy()
        if method == "joint":
            draws, freedom = self._draws(), self._freedom
            table = self._by_term(
                lambda j: _windows.joint_differences(
                    estimate[:, j], draws[:, j], position, coverage, freedom[:, j]
                )
            )
        else:
            table = self._by_term(
                lambda j: _windows.independent_differences(estimate[:, j], error[:, j], position, coverage)
            )
        status = self._data["status"].to_numpy()
        status = np.where(
            (status == "ok") & (status[position] != "ok"), "the reference window has no inference", status
        )
        table["status"] = status.ravel()
        table.loc[(table["status"] == "ok") & table["std_error"].isna(), "status"] = (
            "same rows as the reference window"
        )
        return table[table["time"] != self._data["time"].to_numpy()[position]].reset_index(drop=True)

    @public
    def bands(self, *, level: float | None = None) -> pd.DataFrame:
        """Simultaneous bands: for each term, they cover the slopes of all windows at once."""
        self._require_windows()
        estimate, draws, coverage = self._data["estimate"].to_numpy(), self._draws(), self._level(level)
        freedom = self._freedom
        return self._by_term(
            lambda j: _windows.simultaneous_band(estimate[:, j], draws[:, j], coverage, freedom[:, j])
        )

    def constancy_test(self) -> pd.DataFrame:
        """For each term, test that its slope is the same in all windows.

        `estimate` is the windows' precision-weighted mean, `statistic` the largest |t| of a window's gap to
        it, and `p_value` comes from the same maximum in the joint bootstrap draws.
        """
        self._require_windows()
        estimate, draws = self._data["estimate"].to_numpy(), self._draws()
        terms = self._data["term"].to_numpy()
        return pd.DataFrame(
            [{"term": term} | _windows.constancy(estimate[:, j], draws[:, j]) for j, term in enumerate(terms)]
        )

    @public
    def plot(
        self,
        *others: "SlopeResult",
        labels: Sequence[str] | None = None,
        simultaneous: bool = False,
        significance: float = 0.1,
    ) -> "Figure":
        """Plot the estimate, its error and its t statistic by window; for a whole sample, its interval.

        Args:
            others: Further results to overlay.
            labels: A name for each result; by default its method.
            simultaneous: Shade the simultaneous band in place of the pointwise intervals.
            significance: The two-sided level at which the t panel has its lines.
        """
        from daskpanel.estimators.slopes import _plots
        from daskpanel.results import _points

        def table(fit: "SlopeResult") -> pd.DataFrame:
            return fit.tidy().assign(**fit.bands()[["conf_low", "conf_high"]]) if simultaneous else fit.tidy()

        series = self._overlay(others, labels, table)
        levels = dict.fromkeys(f"{100 * fit._level(None):g}%" for fit in (self, *others))
        shading = f"{', '.join(levels)} {'simultaneous band' if simultaneous else 'interval'}"
        if self._rolling:
            return _plots.plot_paths(series, shading, significance)
        return _points.plot_points(series, shading)

    def plot_units(self) -> "Figure":
        """Plot the number of units in each window."""
        from daskpanel.estimators.slopes import _plots

        self._require_windows()
        return _plots.plot_counts(self._data["time"].to_series(), self._data["n_units"].to_numpy())

    @public
    def plot_comparison(
        self,
        *others: "SlopeResult",
        labels: Sequence[str] | None = None,
        method: str = "joint",
        reference: Any = None,
        significance: float = 0.1,
    ) -> "Figure":
        """Plot the p-values of `compare_windows`. The other arguments are those of `plot`."""
        from daskpanel.estimators.slopes import _plots

        time = self._data["time"].to_numpy()[[self._window_position(reference)]]
        series = self._overlay(
            others, labels, lambda fit: fit.compare_windows(method=method, reference=time[0])
        )
        test = "joint bootstrap" if method == "joint" else "as independent samples"
        end = period_labels(time, self._data.attrs["freq"])[0]
        description = f"Each window against the one ending in {end} ({test})"
        return _plots.plot_p_values(series, description, significance)

    @property
    def _rolling(self) -> bool:
        return self._data.attrs["window"] is not None

    @property
    def _freedom(self) -> Floats:
        """Of Student's t, by (window, term)."""
        data = self._data
        return data["df"].to_numpy() if "df" in data else np.full(data["estimate"].shape, np.inf)

    def _level(self, level: float | None) -> float:
        return self._data.attrs["level"] if level is None else level

    def _require_windows(self) -> None:
        if self._data.sizes["time"] < 2:
            raise PanelError(
                "this needs a rolling fit with at least two windows; give the estimator a window"
            )

    def _draws(self) -> Floats:
        if self._deviations is None and self._data.attrs["reps"]:
            raise PanelError(NOT_SAVED)
        if self._deviations is None:
            raise PanelError("this needs bootstrap draws, and the fit made none; give the estimator reps")
        return self._deviations

    def _window_position(self, reference: Any) -> int:
        self._require_windows()
        times, freq = self._data["time"].to_numpy(), self._data.attrs["freq"]
        if reference is None:
            return len(times) - 1
        position = find_period(reference, times, freq, "reference")
        if position < 0:
            first, last = period_labels(times[[0, -1]], freq)
            raise PanelError(f"no window ends in {reference}; they end from {first} to {last}")
        return position

    def _by_term(self, columns: Callable[[int], dict[str, Floats]]) -> pd.DataFrame:
        parts = [columns(j) for j in range(self._data.sizes["term"])]
        index = pd.MultiIndex.from_product(
            [self._data[name].to_numpy() for name in ("time", "term")], names=["time", "term"]
        )
        stacked = {name: np.stack([part[name] for part in parts], axis=1).ravel() for name in parts[0]}
        return pd.DataFrame(stacked, index).reset_index()

    def _overlay(
        self,
        others: Sequence["SlopeResult"],
        labels: Sequence[str] | None,
        table: Callable[["SlopeResult"], pd.DataFrame],
    ) -> list[tuple[str, pd.DataFrame]]:
        fits = [self, *others]
        for fit in others:
            if not isinstance(fit, SlopeResult):
                raise PanelError(
                    f"only results can be overlaid, each as its own argument, not a {type(fit).__name__}"
                )
            if fit._rolling != self._rolling or (
                self._rolling and fit._data["time"].dtype != self._data["time"].dtype
            ):
                raise PanelError(
                    "results to overlay must all be whole-sample, or all rolling on one kind of calendar"
                )
        if labels is None:
            labels = [fit._data.attrs["method"] for fit in fits]
            if len(set(labels)) < len(labels):
                labels = [f"{label} ({number})" for number, label in enumerate(labels, 1)]
        if isinstance(labels, str) or len(labels) != len(fits):
            raise PanelError(f"labels needs a list of {len(fits)}, one for each result")
        return [(str(label), table(fit)) for label, fit in zip(labels, fits, strict=True)]
