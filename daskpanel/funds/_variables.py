"""Finding a panel's variables by name, and the units of its returns."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel.panel._checks import find_name
from daskpanel.panel._missing import blanks_as_nan

_NO = ("", "0", "0.0", "n", "no", "f", "false", "none")


def variable(panel: xr.Dataset, name: str, *, numbers: bool = True) -> xr.DataArray:
    found = panel[find_name(name, [str(each) for each in panel.data_vars], "variable")]
    if numbers and (found.dtype.kind not in "biuf" or "time" not in found.dims):
        raise PanelError(f"variable {name!r} must be numbers that vary over periods")
    return blanks_as_nan(found)


def hundred_percent(returns: xr.DataArray, percent: bool | None) -> float:
    """100 for returns in percent, and 1 for decimals. It is never guessed."""
    recorded = {"percent": True, "decimal": False}.get(returns.attrs.get("units", ""))
    if percent is None and recorded is None:
        raise PanelError(f"say whether {returns.name!r} is in percent, with percent=True or percent=False")
    return 100.0 if (recorded if percent is None else percent) else 1.0


def refuse_taken(panel: xr.Dataset, name: str) -> None:
    if name in panel.variables:
        raise PanelError(f"the panel already has {name!r}; drop it, or give another name=")


def is_set(flags: Any, name: str) -> Any:
    """Anything but a missing value, zero, or a word for no. In CRSP's `et_flag`, F is an ETF and N an ETN."""
    places, labels = pd.factorize(flags.ravel())
    words = [str(label).strip().casefold() for label in labels]
    coded = name.casefold() == "et_flag" and set(words) <= {"", "f", "n"}
    found = [bool(word) if coded else word not in _NO for word in words]
    return np.array([*found, False])[places].reshape(flags.shape)
