"""The trading calendar of a daily panel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError, silenced
from daskpanel._public import public
from daskpanel.panel._calendar import Calendar, Days, period_numbers
from daskpanel.panel._checks import checked, require_dataset
from daskpanel.panel._dates import parse_times
from daskpanel.panel._exact import extended

TradingDays = xr.Dataset | xr.DataArray | Sequence[Any] | str


@public
def set_calendar(panel: xr.Dataset, calendar: TradingDays) -> xr.Dataset:
    """Put a daily panel on a trading calendar, so that a lag is one trading day.

    Rows on other days are left out, and trading days that the panel lacks are added as missing.

    Args:
        calendar: The trading days, or a daily series that has them, such as a benchmark. Or "weekdays", or
            names such as "Sun Mon Tue Wed Thu", for the panel's own dates that fall on those days.

    Example:
        >>> import pandas as pd
        >>> rows = pd.DataFrame({"day": pd.date_range("2020-01-03", periods=5), "nav": [10, 10, 10, 11, 12]})
        >>> navs = dp.from_frame(rows, unit=None, time="day")
        >>> dp.set_calendar(navs, "weekdays").to_dataframe()
    """
    panel = require_dataset(panel, needs=("time",))
    # A daily panel stays daily however few of its days were selected, and their gaps are about to be mended.
    panel = panel.assign_coords(time=panel["time"].assign_attrs(spacing="irregular"))
    with silenced():
        panel = checked(panel)
    return on_trading_days(panel, calendar, "calendar")


def on_trading_days(panel: xr.Dataset, days: Any, option: str) -> xr.Dataset:
    if panel["time"].attrs["freq"] != "daily":
        raise PanelError(f"{option} applies to a daily panel")
    calendar = trading_calendar(days, panel["time"].to_numpy(), option)
    return extended(panel, "time", calendar.times).assign_coords(time=calendar.coordinate)


def trading_calendar(days: Any, observed: Days, option: str) -> Calendar:
    """The user's trading days from the first date observed to the last."""
    seen = np.unique(observed.astype("datetime64[D]"))
    if np.isscalar(days) or days is None:
        try:
            week = np.busdaycalendar("1111100" if days == "weekdays" else str(days))
        except ValueError:
            raise PanelError(
                f"{option} takes a list of days, a daily series, 'weekdays' or names such as "
                f"'Sun Mon Tue Wed Thu', not {days!r}"
            ) from None
        chosen = seen[np.is_busday(seen, busdaycal=week)]
    else:
        if isinstance(days, xr.Dataset) or (isinstance(days, xr.DataArray) and days.dtype.kind != "M"):
            days = require_dataset(xr.Dataset(coords=days.coords), needs=("time",))["time"]
        labels = pd.Index(days.to_numpy() if isinstance(days, xr.DataArray) else days)
        chosen = np.unique(parse_times(labels, option, "daily").values) if len(labels) else seen[:0]
        chosen = chosen[(chosen >= seen[0]) & (chosen <= seen[-1])]
    if not np.isin(chosen, seen).any():
        raise PanelError(f"none of the dates in {option}= is a day of the panel")
    return Calendar("daily", period_numbers(chosen, "daily"))
