"""The public `join`, which also takes pandas objects."""

from typing import Any

import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel._public import public
from daskpanel.panel._checks import checked, require_dataset
from daskpanel.panel._join import joined
from daskpanel.readers._frames import from_frame


@public
def join(panel: xr.Dataset, other: Any, *, delay: int | None = None) -> xr.Dataset:
    """Add the variables of `other`, matched by period and by unit.

    The result keeps the units and the calendar of `panel`. Dates match by the period that they fall in,
    so a month's first day matches its last. Periods and units of `panel` that `other` lacks, and units of
    `other` that `panel` lacks, are reported in a warning. `attrs["join"]` has the counts.

    Args:
        panel: A panel.
        other: A Dataset or a named DataArray over `time`, `unit` or both; or a pandas Series or DataFrame
            with dates, or unit ids, as its index.
        delay: Carry reports of longer periods, such as quarters, into the panel. A report is known this many of the
            panel's periods after its own period ends, and holds until the next is due. With `delay=2` a first
            quarter fills May to July. In a daily panel the delay counts calendar days.

    Example:
        >>> funds = dp.read("data/simulated_funds.csv", unit="fund", time="month")
        >>> factors = dp.read("data/simulated_factors.csv", unit=None, time="month")
        >>> dp.to_frame(dp.join(funds, factors)).head(3)
    """
    panel = checked(require_dataset(panel, needs=("time",)))
    return joined(panel, _as_dataset(other, panel), delay)


def _as_dataset(other: Any, panel: xr.Dataset) -> xr.Dataset:
    if isinstance(other, pd.Series | xr.DataArray):
        if other.name is None:
            raise PanelError("the series to join has no name; give it one with .rename('name')")
        other = other.to_frame() if isinstance(other, pd.Series) else other.to_dataset()
    if isinstance(other, pd.DataFrame):
        if isinstance(other.index, pd.MultiIndex) or (
            isinstance(other.index, pd.RangeIndex) and other.index.name is None
        ):
            raise PanelError(
                "a frame to join needs dates as its index; or make it a panel first, with from_frame"
            )
        if _indexed_by_unit(other.index, panel):
            other = xr.Dataset(
                {name: ("unit", other[name].to_numpy()) for name in other}, {"unit": other.index.to_numpy()}
            )
        else:
            other = from_frame(other.rename_axis("time"), unit=None, time="time")
    other = require_dataset(other, needs=())
    if not other.data_vars:
        raise PanelError("there is nothing to join: the other side has no variables")
    return checked(other)


def _indexed_by_unit(index: pd.Index, panel: xr.Dataset) -> bool:
    if index.name in ("unit", "time"):
        return index.name == "unit"
    if "unit" not in panel.dims or not index.isin(panel.get_index("unit")).any():
        return False
    if index.dtype.kind in "iuf" and panel["time"].attrs["freq"] == "integer":
        raise PanelError(
            "the index to join may be units or periods; say which with .rename_axis('unit') or ('time')"
        )
    return True
