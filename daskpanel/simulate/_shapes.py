"""The calendar of a simulated panel, and parameters that may differ across it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daskpanel._errors import PanelError

Varying = float | Sequence[float] | NDArray[Any]

_FIRST_YEAR = 1678  # of dates in nanoseconds


def period_starts(
    name: str, count: int, last: str, months_each: int = 1, earlier: int = 0
) -> pd.DatetimeIndex:
    """`count` periods up to the one that starts on `last`, and `earlier` more before them."""
    end = pd.Timestamp(last)
    most = (12 * (end.year - _FIRST_YEAR) + end.month + 2) // months_each + 1 - earlier
    if count > most:
        raise PanelError(f"{name} must be at most {most:,}, since the simulated dates end in {end.year}")
    return pd.date_range(end=end, periods=count + earlier, freq="MS" if months_each == 1 else "QS", unit="ns")


def fitting(name: str, values: Varying, shape: tuple[int, ...]) -> NDArray[np.float64]:
    """The values, once it is known that NumPy can spread them over `shape`."""
    found = np.asarray(values, dtype=float)
    try:
        np.broadcast_to(found, shape)
    except ValueError:
        raise PanelError(f"{name} needs one number, or an array that fits the shape {shape}") from None
    return found
