"""The result of `coef_quantiles`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel._options import one_of
from daskpanel._public import public
from daskpanel.panel._checks import find_name
from daskpanel.results._base import Shown, recorded
from daskpanel.results._inference import Floats, basic_ranks, normal_inference
from daskpanel.results._kept import kept
from daskpanel.results._summary import Summary, Table, account
from daskpanel.results._units import long_table
from daskpanel.terms._language import Terms, term_list

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEYS = ("tau", "design", "term", "characteristic")
_RANKED = ("basic", "percentile")
_TAUS_SHOWN = 5
_MOST_FAILED = 0.1


def check_interval(interval: str, reps: int, level: float) -> None:
    if one_of("interval", interval, ("adjusted", "normal", *_RANKED)) in _RANKED:
        basic_ranks(reps, level)


def _order_statistic(ordered: Floats, ranks: Any) -> Floats:
    """Counted from 1, along the last axis."""
    return np.take_along_axis(ordered, np.maximum(ranks, 1).astype(np.intp)[..., None] - 1, axis=-1)[..., 0]


def _infer(estimate: Floats, draws: Floats, interval: str, level: float) -> dict[str, Any]:
    """The columns of `tidy`. A draw is NaN where the redrawn units' characteristics were collinear."""
    known = ~np.isnan(draws)
    count = known.sum(axis=-1)
    gaps = np.where(known, draws - estimate[..., None], 0.0)
    drift = gaps.sum(axis=-1) / np.maximum(count, 1)
    gaps -= known * drift[..., None]
    error = np.sqrt((gaps * gaps).sum(axis=-1) / np.maximum(count - 1, 1))
    status = np.select(
        [count < (1 - _MOST_FAILED) * draws.shape[-1], error <= 1e-13 * np.abs(estimate)],
        ["no standard error: many draws of units are singular", "no standard error: the draws do not vary"],
        "ok",
    ).astype(object)
    # The drift mixes the estimate's bias with its noise. Ignored, coverage falls to 91% in the published
    # designs; counted whole, it passes 99%.
    error = np.hypot(error, drift / 2) if interval == "adjusted" else error
    columns = normal_inference(estimate, np.where(status == "ok", error, np.nan), level)
    if interval in _RANKED:
        ends = np.sort(2 * estimate[..., None] - draws if interval == "basic" else draws, axis=-1)
        tail = np.floor((count + 1) * (1 - level) / 2 + 1e-9)
        beyond = np.minimum((ends <= 0).sum(axis=-1), (ends >= 0).sum(axis=-1))
        found = {
            "p_value": np.minimum(2 * (1 + beyond) / (1 + count), 1.0),
            "conf_low": _order_statistic(ends, tail),
            "conf_high": _order_statistic(ends, count + 1 - np.maximum(tail, 1)),
        }
        columns |= {name: np.where(status == "ok", values, np.nan) for name, values in found.items()}
    return columns | {"status": status}


@dataclass(frozen=True, eq=False, repr=False)
class QuantileResult(Shown):
    """Quantiles of unit coefficients under each design, with their bootstrap draws."""

    _data: xr.Dataset
    _units: xr.Dataset
    _about: Mapping[str, Any]

    def _columns(self, interval: str) -> dict[str, Any]:
        """Each by (tau, design, term, characteristic)."""
        draws = self._data.variables["draws"].transpose(*_KEYS, "replicate").to_numpy()
        estimate = (
            self._data.variables["estimate"].set_dims(dict(zip(_KEYS, draws.shape, strict=False))).to_numpy()
        )
        return _infer(estimate, draws, interval, self._about["level"])

    @cached_property
    @kept
    def _full(self) -> xr.Dataset:
        columns = self._columns(self._about["interval"])
        return xr.Dataset({name: (_KEYS, values) for name, values in columns.items()}, self._data.coords)

    @kept
    def _failed_replicates(self) -> int:
        return int(self._data["draws"].isnull().any(_KEYS).sum())

    def _trimmed(self, data: Any) -> Any:
        """Without `tau` for the mean, and without `characteristic` if there is none."""
        unused = {
            "tau": self._about["second_step"] == "mean",
            "characteristic": data.sizes["characteristic"] == 1,
        }
        return data.squeeze([name for name, drop in unused.items() if drop], drop=True).copy(deep=True)

    def _table(self, data: xr.Dataset) -> pd.DataFrame:
        data = self._trimmed(data)
        return long_table(data, [key for key in _KEYS if key in data.dims])

    def tidy(self) -> pd.DataFrame:
        """A row for each `tau`, design and term. `std_error` is the draws' deviation, widened if "adjusted"."""
        return self._table(self._full)

    def to_xarray(self) -> xr.Dataset:
        """The table over its keys, with the options as attributes."""
        return self._trimmed(self._full).assign_attrs(recorded(self._about))

    def draws(self) -> xr.DataArray:
        """The bootstrap's estimates, over the same keys and `replicate`."""
        return self._trimmed(self._data["draws"].transpose(*_KEYS, "replicate"))

    def unit_coefficients(self) -> pd.DataFrame:
        """The first step: each unit's estimates, or why it was left out."""
        return long_table(self._units, ("unit", "term"))

    @public
    def with_interval(self, interval: str, *, level: float | None = None) -> "QuantileResult":
        """The same draws under another kind of interval, or another level."""
        level = self._about["level"] if level is None else level
        check_interval(interval, self._about["reps"], level)
        return replace(
            self, _data=self._data.copy(), _about={**self._about, "interval": interval, "level": level}
        )

    def _banded(self, level: float) -> xr.Dataset:
        if self._about["second_step"] == "mean":
            raise PanelError("bands run over tau, and second_step='mean' has none")
        draws, full = self._data["draws"], self._full
        plain = xr.DataArray(self._columns("normal")["std_error"], dims=_KEYS)
        largest = (abs(draws - draws.mean("replicate")) / plain).max("tau")
        ordered = np.sort(largest.transpose(*_KEYS[1:], "replicate").to_numpy())
        count = (~np.isnan(ordered)).sum(axis=-1)
        critical = xr.DataArray(
            _order_statistic(ordered, np.minimum(np.ceil(level * (count + 1) - 1e-9), count)), dims=_KEYS[1:]
        )
        reach = full["std_error"] * critical
        return full[["estimate", "std_error"]].assign(
            conf_low=full["estimate"] - reach, conf_high=full["estimate"] + reach, critical_value=critical
        )

    @public
    def bands(self, *, level: float | None = None) -> pd.DataFrame:
        """Simultaneous bands: for each design and term, they cover the quantiles at all `tau` at once.

        A band is the estimate +- `std_error` times a critical value, under the basic and percentile intervals
        too. The critical value is that of the draws' largest standardised distance from their mean.
        """
        return self._table(self._banded(self._about["level"] if level is None else level))

    def summary(self) -> Summary:
        """The quantiles at a few `tau`, what was left out, and how the intervals were made."""
        about, taus = self._about, self._full["tau"].to_numpy()
        shown = np.unique(np.linspace(0, len(taus) - 1, _TAUS_SHOWN).round().astype(int))
        table = self._table(self._full.isel(tau=shown)).drop(columns="statistic")
        terms = {term: position for position, term in enumerate(self._full["term"].to_numpy())}
        table = table.sort_values("term", key=lambda column: column.map(terms), kind="stable")
        drawn = (
            "each unit's own rows" if about["block"] is None else f"shared blocks of {about['block']} periods"
        )
        if debiased := about.get("debias"):
            drawn = "random signs shared by all units" + f", in blocks of {about['block']} periods" * (
                (about["block"] or 1) > 1
            )
        facts = {
            "Outcome": about["y"],
            "First step": about["first_step"],
            "Units": account(about["units_used"], about["units_left_out"]),
            "Rows": account(about["rows_used"], about["rows_left_out"]),
            "Bootstrap": f"{about['reps']:,} replicates of {drawn}, seed {about['seed']}",
            "Singular": f"{about['resamples_redrawn']:,} resamples drawn again; "
            f"{about['resamples_singular']:,} kept the unit's estimate",
            "Intervals": f"{100 * about['level']:g}%, {about['interval']}" + ", centered" * about["centered"],
        }
        if debiased:
            del facts["Singular"]
            facts["First step"] += ", with its noise taken out of the quantiles"
        notes = list(about["notes"])
        if (about["units_used"] * np.minimum(taus, 1 - taus) < 5).any():
            notes.append(
                "Fewer than five units lie beyond the outermost tau. "
                "Intervals there can cover far too little."
            )
        if failed := self._failed_replicates():
            notes.append(
                f"{failed:,} replicates drew units with collinear characteristics, and are left out."
            )
        caption = f"{len(shown)} of {len(taus)} values of tau" if len(shown) < len(taus) else ""
        table = table.drop(columns="status") if (table["status"] == "ok").all() else table
        title = f"{'Means' if about['second_step'] == 'mean' else 'Quantiles'} of unit coefficients"
        return Summary(title, facts, [Table(table, caption)], notes)

    @public
    def plot(self, terms: Terms | None = None, *, simultaneous: bool = False) -> "Figure":
        """Plot each term's quantile curve with each design's intervals, or with its simultaneous band."""
        from daskpanel.estimators.quantiles._plots import plot_curves

        about = self._about
        data = self._banded(about["level"]) if simultaneous else self._full
        if terms is not None:
            known = data["term"].to_numpy().tolist()
            data = data.sel(term=[find_name(term, known, "term") for term in term_list("terms", terms)])
        return plot_curves(data, f"{100 * about['level']:g}% {'band' if simultaneous else 'interval'}")
