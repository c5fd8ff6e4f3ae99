"""Returns from prices, and compounding them to a lower frequency."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskpanel._errors import PanelError, counted, warn
from daskpanel._options import whole_number
from daskpanel._public import public
from daskpanel.estimators._linear import Floats
from daskpanel.funds._variables import hundred_percent, refuse_taken, variable
from daskpanel.panel._calendar import FREQUENCIES, Calendar, frequency, period_numbers, period_starts
from daskpanel.panel._checks import checked, require_dataset
from daskpanel.panel._exact import with_room
from daskpanel.panel._trading import on_trading_days
from daskpanel.terms._language import Terms, term_list

_LOST_SHARE = 0.02
_WILD = (-80.0, 400.0)
_MOST_HOLIDAYS = 9


@public
def returns_from_navs(
    panel: xr.Dataset,
    nav: str = "nav",
    *,
    name: str = "ret",
    dates: xr.Dataset | xr.DataArray | Sequence[Any] | None = None,
    distribution: str | None = None,
    limit: float | None = None,
    max_gap: int = 14,
) -> xr.Dataset:
    """Add the return in percent from one period's net asset value, or index level, to the next.

    A return needs a positive value in both periods, so none spans a gap. The variable's `attrs` count what
    was lost.

    Args:
        dates: For daily data, the trading days, or a daily series that has them, such as the benchmark. They
            become the calendar. Otherwise a weekend on which one fund reports is a gap for all the others.
        distribution: Cash paid per share in the period; missing means none.
        limit: Blank returns beyond this many percent either way, as splits and misplaced decimal points give.
        max_gap: The most days between two dates of a daily calendar that a return may span.
    """
    panel = checked(require_dataset(panel, needs=("time",)))
    refuse_taken(panel, name)
    if limit is not None and not limit > 0:
        raise PanelError(f"limit must be a positive number of percent, not {limit!r}")
    paid: Any = 0.0 if distribution is None else variable(panel, distribution).fillna(0.0)
    if dates is not None:
        panel = on_trading_days(panel, dates, "dates")
        if distribution is not None:  # cash paid on a dropped date counts on the next one
            paid = paid.cumsum("time").reindex(time=panel["time"], method="ffill")
            paid = paid - paid.shift(time=1)
    values = variable(panel, nav)
    prices = values.where((values > 0) & np.isfinite(values))
    returns = 100 * ((prices + paid) / prices.shift(time=1) - 1)
    if panel["time"].attrs["freq"] == "daily":
        longest = np.timedelta64(whole_number("max_gap", max_gap, 1), "D")
        returns = returns.where(panel["time"] - panel["time"].shift(time=1) <= longest)
    wild = (returns < _WILD[0]) | (returns > _WILD[1]) if limit is None else abs(returns) > limit
    tallies = {
        "not_positive": values.count() - prices.count(),
        "after_a_gap": prices.count() - prices.notnull().any("time").sum() - returns.count(),
        "beyond_limit": wild.sum(),
        "all": prices.count(),
    }
    counts = {key: int(count) for key, count in xr.Dataset(tallies).compute().items()}
    if (
        dates is None
        and panel["time"].attrs["freq"] == "daily"
        and counts["after_a_gap"] > _LOST_SHARE * counts["all"]
    ):
        warn(
            f"{counted(counts['after_a_gap'], 'value')} of {nav!r} follow a date that the fund skipped, "
            "and get no return; give the trading days as dates="
        )
    if limit is None and (count := counts.pop("beyond_limit")):
        warn(
            f"{counted(count, 'return')} below {_WILD[0]:g}% or above {_WILD[1]:g}% may be splits or errors; "
            "limit= blanks such returns"
        )
    del counts["all"]
    returns = returns if limit is None else returns.where(~wild)
    return panel.assign({name: returns.drop_attrs().assign_attrs(counts, units="percent").variable})


@public
def compound(
    panel: xr.Dataset,
    returns: Terms = "ret",
    *,
    freq: str = "monthly",
    last: Terms = (),
    percent: bool | None = None,
    min_periods: int | None = None,
) -> xr.Dataset:
    """Compound returns to a lower frequency. Variables over units alone are kept, and others only if named.

    Args:
        returns: The variables to compound. An excess return compounds wrongly: do the return and the rate
            apart.
        last: Variables, such as assets, to take from each period's last date.
        percent: Needed unless each variable's `attrs["units"]` says.
        min_periods: Accept a period with this many returns. By default it needs all, so a fund's partial
            first and last months are missing, and so are the calendar's own.
    """
    panel, target = checked(require_dataset(panel, needs=("time",))), frequency(freq)
    times, source = panel["time"].to_numpy(), panel["time"].attrs["freq"]
    if source in ("integer", "weekly") or FREQUENCIES.index(target) >= FREQUENCIES.index(source):
        raise PanelError(f"{source} periods do not add up to {target} ones")
    calendar = Calendar.spanning(times, target, "time")
    places = calendar.positions(times)
    starts = np.flatnonzero(np.diff(places, prepend=-1))
    needed, ends = np.diff(starts, append=len(times)), np.append(starts[1:], len(times)) - 1
    cut = _cut_short(times[starts], times[ends], source, target)
    needed = needed + cut.any(axis=0) if min_periods is None else np.full(len(starts), min_periods)
    found = {}
    for name in term_list("returns", returns):
        values = variable(panel, name)
        scale = hundred_percent(values, percent)
        found[name] = _over_time(partial(_compounded, starts, needed, scale), values, len(starts))
        found[name].attrs = {"units": "percent" if scale > 1 else "decimal"}
        if min_periods is None and source == "daily":
            _warn_of_skipped_days(name, _over_time(partial(_known, starts), values, len(starts)), needed)
    for name in term_list("last", last):
        values = (
            variable(panel, name, numbers=False)
            .isel(time=ends, missing_dims="ignore")
            .drop_vars("time", errors="ignore")
        )
        found[name] = with_room(values).where(xr.DataArray(~cut[1], dims="time"))
    lower = (
        panel.drop_dims("time")
        .assign(found)
        .assign_coords(time=places[starts])
        .reindex(time=np.arange(len(calendar)))
    )
    return lower.assign_coords(time=calendar.coordinate)


def _cut_short(first: Any, last: Any, source: str, target: str) -> Any:
    """Whether the calendar starts late in each longer period, and whether it ends early."""
    numbers = period_numbers(first, target)
    opens, closes = period_starts(numbers, target), period_starts(numbers + 1, target)
    after = period_starts(period_numbers(last, source) + 1, source)
    if source != "daily":
        return np.array([first > opens, after < closes])
    days = [each.astype("datetime64[D]") for each in (opens, first, after, closes)]
    missed, cut = (
        np.array([np.busday_count(days[0], days[1]), np.busday_count(days[2], days[3])]),
        np.zeros((2, len(first)), bool),
    )
    # A daily calendar's own ends may not miss a weekday; between them, a few are holidays.
    cut[0, 0], cut[1, -1] = missed[0, 0] > 1, missed[1, -1] > 0
    return cut | (missed > _MOST_HOLIDAYS)


def _known(starts: Any, values: Floats) -> Floats:
    return np.add.reduceat(np.isfinite(values), starts, axis=-1, dtype=float)


def _compounded(starts: Any, needed: Any, scale: float, values: Floats) -> Floats:
    growth = np.multiply.reduceat(np.where(np.isfinite(values), 1 + values / scale, 1.0), starts, axis=-1)
    return np.where(_known(starts, values) >= needed, scale * (growth - 1), np.nan)


def _warn_of_skipped_days(name: str, counts: xr.DataArray, needed: Any) -> None:
    """A fund's first and last periods are partial anyway, so only those between two others count."""
    inner = (counts > 0) & (counts.shift(time=1) > 0) & (counts.shift(time=-1) > 0)
    short = inner & (counts < xr.DataArray(needed, dims="time"))
    lost, whole = map(int, xr.Dataset({"lost": short.sum(), "whole": inner.sum()}).compute().values())
    if lost > _LOST_SHARE * whole:
        warn(
            f"{lost:,} of {counted(whole, 'period')} inside funds' lives lack a day of {name!r}, and are left "
            "missing; give returns_from_navs the trading days as dates=, or accept fewer days with min_periods="
        )


def _over_time(function: Callable[[Floats], Floats], values: xr.DataArray, size: int) -> xr.DataArray:
    return xr.apply_ufunc(
        function,
        values.chunk(time=-1) if values.chunks else values,
        input_core_dims=[["time"]],
        output_core_dims=[["time"]],
        exclude_dims={"time"},
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"time": size}},
    )
