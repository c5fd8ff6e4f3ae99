"""Year-to-date income items as flows at an annual rate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, listing
from daskpanel._options import one_of
from daskpanel._public import public
from daskpanel.estimators._linear import Floats
from daskpanel.panel._checks import DIMENSIONS, find_name, require_dataset
from daskpanel.terms._evaluate import bind
from daskpanel.terms._language import Terms, term_list

_MARK = "annualized"


@dataclass(frozen=True)
class Quarters:
    """A calendar of successive quarters, and the span of time that a flow is measured over."""

    year: NDArray[np.int64]
    quarter: NDArray[np.int64]
    span: str

    @classmethod
    def of(cls, panel: xr.Dataset, span: str) -> "Quarters":
        one_of("span", span, ("quarter", "year-to-date"))
        if (freq := panel["time"].attrs["freq"]) != "quarterly":
            raise PanelError(
                f"filings are quarterly, and this panel is {freq}; read it with freq='quarterly', "
                "and if it skips quarters give span='year-to-date'"
            )
        if done := [name for name in panel.data_vars if _MARK in panel[name].attrs]:
            raise PanelError(f"{listing(done)} had been annualized already; start from the items as filed")
        dates = pd.DatetimeIndex(panel["time"].to_numpy())
        return cls(dates.year.to_numpy(np.int64), dates.quarter.to_numpy(np.int64), span)

    def flow(self, year_to_date: Floats) -> Floats:
        """Time is the last axis."""
        if self.span == "year-to-date":
            return 4 * year_to_date / self.quarter
        return 4 * (year_to_date - np.where(self.quarter == 1, 0, _before(year_to_date)))

    def restarted(self, acquired: Floats) -> NDArray[np.bool_]:
        """Where the flow is unknown, because income was counted afresh from a date, written as YYYYMMDD."""
        this_year = acquired > 10_000 * self.year + 101
        if self.span == "year-to-date":
            return this_year
        # A date may first be reported a quarter late. The restart shows when it is.
        this_quarter = acquired > 10_000 * self.year + 300 * (self.quarter - 1) + 100
        earlier = _before(acquired)
        return this_year & (this_quarter | (earlier != acquired))


def _before(values: Floats) -> Floats:
    return np.concatenate([np.full_like(values[..., :1], np.nan), values[..., :-1]], axis=-1)


@public
def annualize(
    panel: xr.Dataset, variables: Terms, *, span: str = "quarter", acquired: str | None = None
) -> xr.Dataset:
    """The quarterly panel, with these year-to-date variables replaced by flows at an annual rate.

    A quarter's flow is four times the rise since the quarter before, or in a first quarter four times the
    item. It is missing if the quarter before is. A negative flow is kept.

    Args:
        variables: Items that accumulate from January on.
        span: "year-to-date" takes the average of the year so far, which needs no earlier filing.
        acquired: A variable with the date, as the number YYYYMMDD, from which an acquired bank counts its
            income afresh (pushdown accounting), such as `RIAD9106`. Flows across that date become missing.

    Example:
        >>> items = dp.read("data/simulated_fdic.csv", unit="CERT", time="REPDTE")
        >>> print(items["NONIX"].values[0])
        >>> print(dp.banks.annualize(items, "NONIX")["NONIX"].values[0])
    """
    panel = require_dataset(panel)
    known = [str(name) for name in panel.data_vars]
    names = [find_name(name, known, "variable") for name in term_list("variables", variables)]
    dates = [] if acquired is None else [find_name(acquired, known, "variable")]
    if not names:
        raise PanelError("variables must name at least one year-to-date item")
    items = bind(panel, list(dict.fromkeys([*names, *dates]))).panel
    if flat := [name for name in items.data_vars if items[name].dims != DIMENSIONS]:
        raise PanelError(f"{listing(flat)} must vary over both units and periods")
    quarters = Quarters.of(items, span)

    def flow(year_to_date: Any, *date: Any) -> Floats:
        found = quarters.flow(year_to_date.astype(float))
        return np.where(quarters.restarted(date[0].astype(float)), np.nan, found) if date else found

    def annualized(name: str) -> xr.Variable:
        found = xr.apply_ufunc(
            flow,
            *(items[each] for each in (name, *dates)),
            input_core_dims=[["time"]] * (1 + len(dates)),
            output_core_dims=[["time"]],
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"allow_rechunk": True},
        )
        return xr.Variable(DIMENSIONS, found.data, panel[name].attrs | {_MARK: span})

    return panel.assign(items.assign({name: annualized(name) for name in names})[names])
