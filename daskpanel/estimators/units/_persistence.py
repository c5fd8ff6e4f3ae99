"""One unit's series and their autocorrelations."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel._options import whole_number
from daskpanel._public import public
from daskpanel.estimators._linear import Floats
from daskpanel.results._units import find_unit
from daskpanel.terms._evaluate import evaluate
from daskpanel.terms._language import Terms, term_list

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@public
def plot_persistence(panel: xr.Dataset, terms: Terms, *, unit: Any = None, lags: int = 24) -> "Figure":
    """Plot each term over one unit's life, beside its autocorrelations, to see which need `ivx`.

    Args:
        unit: By default the first of those with the most rows.
        lags: In calendar periods. Pairs across a gap are left out.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=3, months=120)
        >>> dp.plot_persistence(panel, ["ret", "log(tna)"])
    """
    from daskpanel.estimators.units._plots import plot_series

    labels, lags = term_list("terms", terms), whole_number("lags", lags, 1)
    if not labels:
        raise PanelError("terms needs at least one term")
    values = xr.concat([evaluate(panel, label) for label in labels], "term")
    complete = values.notnull().all("term")
    position = int(complete.sum("time").to_numpy().argmax()) if unit is None else find_unit(values, unit)
    chosen = values.isel(unit=position).compute()
    rows = np.flatnonzero(chosen.notnull().all("term"))
    if len(rows) < 3:
        raise PanelError(f"unit {chosen['unit'].item()!r} has fewer than three periods with all the terms")
    chosen = chosen.isel(time=slice(rows[0], rows[-1] + 1))
    correlations = [_autocorrelations(series, min(lags, len(series) - 1)) for series in chosen.to_numpy()]
    return plot_series(chosen.assign_coords(term=labels), correlations)


def _autocorrelations(series: Floats, lags: int) -> Floats:
    centred = np.nan_to_num(series - np.nanmean(series))
    products = np.array([centred[lag:] @ centred[: len(centred) - lag] for lag in range(lags + 1)])
    return products / (products[0] or np.nan)
