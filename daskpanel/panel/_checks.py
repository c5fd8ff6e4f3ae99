"""Bringing any Dataset with `unit` and `time` to the form that estimators and stores rely on."""

import difflib
from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError, listing, warn
from daskpanel.panel._calendar import FREQUENCIES, Calendar, Days, infer_frequency, period_labels
from daskpanel.panel._dates import parse_times
from daskpanel.panel._exact import extended
from daskpanel.panel._spacing import UNITS_SAMPLED, Histories, Spacing
from daskpanel.panel._units import unit_labels

DIMENSIONS = ("unit", "time")
_SET_CALENDAR = "give the trading days with set_calendar"


def require_dataset(panel: object, needs: Collection[str] = DIMENSIONS) -> xr.Dataset:
    """The Dataset, with any coordinates besides `unit` and `time` as ordinary variables."""
    if not isinstance(panel, xr.Dataset):
        raise PanelError(
            f"a panel is an xarray Dataset, not a {type(panel).__name__}; make one with from_frame, "
            "read or load"
        )
    for dimension in needs:
        if dimension not in panel.dims:
            raise PanelError(
                f"the panel has no {dimension!r} dimension (it has {listing(panel.dims) or 'none'}); "
                f"read a file with {dimension}=, or name a Dataset's dimensions 'unit' and 'time' with rename"
            )
    return panel.reset_coords(
        [name for name in panel.coords if name not in panel.xindexes and name not in DIMENSIONS]
    )


def checked(panel: xr.Dataset) -> xr.Dataset:
    """The panel with sorted, distinct units and a whole calendar. Nothing lazy is computed, unless
    periods must be added to 64-bit integers."""
    for name, variable in panel.data_vars.items():
        if not set(variable.dims) <= set(DIMENSIONS):
            raise PanelError(
                f"variable {name!r} has dimensions {variable.dims}; a panel has only unit and time"
            )
    for dimension in DIMENSIONS:
        if panel.sizes.get(dimension) == 0:
            raise PanelError(f"the panel is empty: its {dimension!r} dimension has length 0")
    if "unit" in panel.dims:
        panel = _sorted_units(panel)
    if "time" in panel.dims:
        panel = _whole_calendar(panel)
    return panel.transpose(*(dimension for dimension in DIMENSIONS if dimension in panel.dims))


def _index(panel: xr.Dataset, dimension: str) -> pd.Index:
    index = panel.get_index(dimension)
    if isinstance(index, pd.MultiIndex):
        raise PanelError(f"the panel's {dimension!r} coordinate has several levels; give it plain labels")
    if index.hasnans:
        raise PanelError(f"the panel's {dimension!r} coordinate has missing labels")
    return index


def _sorted_units(panel: xr.Dataset) -> xr.Dataset:
    index = _index(panel, "unit")
    if index.has_duplicates:
        raise PanelError(f"the panel repeats units: {listing(index[index.duplicated()].unique())}")
    labels = unit_labels(index, "unit")
    panel = panel.assign_coords(unit=("unit", labels, panel["unit"].attrs))
    return panel if (labels[1:] > labels[:-1]).all() else panel.isel(unit=np.argsort(labels))


def _whole_calendar(panel: xr.Dataset) -> xr.Dataset:
    index = _index(panel, "time")
    recorded = panel["time"].attrs.get("freq")
    stamps = parse_times(
        index, "time", "integer" if recorded == "integer" and index.dtype.kind in "iu" else None
    )
    calendar = None
    if stamps.freq is None and recorded in FREQUENCIES and recorded != "integer":
        # xarray carries attributes through `resample` and `sel`, so the record counts only if it still fits.
        calendar = Calendar.spanning(stamps.values, recorded, "time")
        coarser = recorded == "daily" and len(index) > 2 and infer_frequency(stamps.values) != "daily"
        if not np.array_equal(calendar.times, np.sort(stamps.values)) or (
            coarser and "spacing" not in panel["time"].attrs
        ):
            calendar = None
    if calendar is None:
        calendar = Calendar.spanning(stamps.values, stamps.freq or infer_frequency(stamps.values), "time")
        sparse = recorded != calendar.freq and calendar.warn_if_sparse(stamps.values, "time")
        _warn_if_thinned(recorded, calendar.freq)
        if recorded is None and not sparse:
            _check_histories(panel, stamps.values, calendar)
    if "spacing" not in panel["time"].attrs:
        calendar.warn_of_holes("time", _SET_CALENDAR)

    positions = pd.Index(calendar.positions(stamps.values))
    if positions.has_duplicates:
        repeated = period_labels(calendar.times[positions[positions.duplicated()].unique()], calendar.freq)
        raise PanelError(f"the panel's {calendar.freq} time coordinate repeats periods: {listing(repeated)}")
    attributes = panel["time"].attrs | {"freq": calendar.freq}
    if not positions.equals(pd.RangeIndex(len(calendar))):
        panel = extended(panel.assign_coords(time=positions.to_numpy()), "time", np.arange(len(calendar)))
    return panel.assign_coords(time=("time", calendar.times, attributes))


def _check_histories(panel: xr.Dataset, dates: Days, calendar: Calendar) -> None:
    """A user's own Dataset has not been through the checks of rows. Its values in memory stand in for them."""
    grids = [
        each
        for each in panel.data_vars.values()
        if each.ndim == 2 and each.dtype.kind == "f" and not each.chunks
    ]
    if not grids or calendar.freq == "integer":
        return
    order = np.argsort(dates)
    sample = {"unit": slice(None, None, -(-panel.sizes["unit"] // UNITS_SAMPLED)), "time": order}
    units, periods = np.nonzero(
        np.any([each.variable.isel(sample).transpose(*DIMENSIONS).notnull() for each in grids[:3]], axis=0)
    )
    spacing = Spacing(lambda: Histories(units, dates[order][periods]), tuple, "time")
    spacing.warn_of_slow_units(calendar.freq, "from_frame finds each unit's own frequency, or takes freq=")
    spacing.warn_of_thin_days(calendar, _SET_CALENDAR)


def _warn_if_thinned(recorded: object, freq: str) -> None:
    """Selecting every January and resampling to years leave the same dates."""
    if recorded in FREQUENCIES[:-1] and FREQUENCIES.index(freq) < FREQUENCIES.index(str(recorded)):
        warn(
            f"the panel was {recorded}, but its dates are now {freq}, and so are its lags and windows. If you "
            f"resampled it, confirm with panel['time'].attrs['freq'] = {freq!r}. If you selected periods and "
            f"want {recorded} lags, select them with an estimator's where= instead"
        )


def find_name(wanted: str, names: Collection[str], what: str) -> str:
    """`wanted`, or the one name that differs from it only in letter case or surrounding spaces."""
    if wanted in names:
        return wanted
    alike = [name for name in names if name.strip().casefold() == str(wanted).strip().casefold()]
    if len(alike) == 1:
        return alike[0]
    close = alike or difflib.get_close_matches(str(wanted), list(names), n=1)
    hint = f"did you mean {close[0]!r}? " if close else ""
    raise PanelError(
        f"no {what} named {wanted!r}; {hint}There are: {listing(names, 20)}".replace("; There", "; there")
    )
