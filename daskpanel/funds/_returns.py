"""Returns from prices, and compounding them to a lower frequency."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskpanel._errors import PanelError, counted, listing, warn
from daskpanel._options import whole_number
from daskpanel._public import public
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.engine._cells import Cells, Ints
from daskpanel.engine._grids import chunked_alike
from daskpanel.engine._packed import Packed
from daskpanel.engine._regrid import regridded
from daskpanel.estimators._linear import Flags
from daskpanel.funds._histories import Histories, floating, grouped, numbers, only
from daskpanel.funds._variables import hundred_percent, refuse_taken, variable
from daskpanel.panel._calendar import FREQUENCIES, Calendar, frequency, period_numbers, period_starts
from daskpanel.panel._checks import checked, require_dataset
from daskpanel.panel._exact import extended, with_room
from daskpanel.panel._trading import TradingDays, on_trading_days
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
    dates: TradingDays | None = None,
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

    Example:
        >>> import pandas as pd
        >>> rows = pd.DataFrame({"fund": "A", "month": [202001, 202002, 202003], "nav": [10.0, 10.2, 9.69]})
        >>> dp.to_frame(dp.funds.returns_from_navs(dp.from_frame(rows, unit="fund", time="month")))
    """
    panel = checked(require_dataset(panel, needs=("time",)))
    refuse_taken(panel, name)
    if limit is not None and not limit > 0:
        raise PanelError(f"limit must be a positive number of percent, not {limit!r}")
    variables = {} if distribution is None else {"paid": variable(panel, distribution)}
    days = panel["time"].to_numpy()
    if dates is not None:
        panel = on_trading_days(panel, dates, "dates")
    variables["nav"], times = variable(panel, nav), panel["time"].to_numpy()
    near = np.ones(len(times), bool)
    if panel["time"].attrs["freq"] == "daily":
        near[1:] = np.diff(times) <= np.timedelta64(whole_number("max_gap", max_gap, 1), "D")
    histories, step = Histories(variables), _Returns(np.searchsorted(times, days), near, limit)
    counts = reduce_blocks("nav-counts", histories.blocks, step.counts)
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
    dtype = np.result_type(*(floating(each.dtype) for each in variables.values()))
    returns = histories.mapped("nav-returns", step, len(times), dtype)
    returns.attrs = counts | {"units": "percent"}
    return chunked_alike(panel.assign({name: returns}))


@dataclass(frozen=True)
class _Returns:
    """Cash counts in the period `credited`, which for a dropped date is the next one.

    A period has a return only if it is `near` the one before.
    """

    credited: Ints
    near: Flags
    limit: float | None

    def _cash(self, paid: Packed, cells: Cells) -> Any:
        paid = only(paid, paid.known & paid.cells.spread(self.credited < len(self.near)))
        credited, starts = _coarser(paid.cells, self.credited, len(self.near))
        cash = Packed(credited, np.add.reduceat(paid.values, starts)).at(cells)
        return np.where(np.isnan(cash), 0.0, cash)

    def _returns(self, block: Block) -> tuple[Packed, Flags]:
        """At each usable price; and whether each is wild."""
        values = numbers(block.variables["nav"])
        prices = only(values, (values.values > 0) & np.isfinite(values.values))
        cells = prices.cells
        with np.errstate(all="ignore"):
            paid = self._cash(numbers(block.variables["paid"]), cells) if "paid" in block.variables else 0.0
            returns = 100 * ((prices.values + paid) / prices.lagged(1, cells) - 1)
        returns[~cells.spread(self.near)] = np.nan
        low, high = _WILD if self.limit is None else (-self.limit, self.limit)
        return Packed(cells, returns), (returns < low) | (returns > high)

    def counts(self, block: Block) -> dict[str, int]:
        returns, wild = self._returns(block)
        prices, funds = len(returns.cells), int(np.count_nonzero(returns.cells.by_unit))
        return {
            "not_positive": int(numbers(block.variables["nav"]).known.sum()) - prices,
            "after_a_gap": prices - funds - int(returns.known.sum()),
            "beyond_limit": int(wild.sum()),
            "all": prices,
        }

    def __call__(self, block: Block) -> Packed:
        returns, wild = self._returns(block)
        return returns if self.limit is None else only(returns, ~wild)


def _coarser(cells: Cells, places: Ints, periods: int) -> tuple[Cells, Ints]:
    """The cells once each period has gone to its place in another calendar, and the first row of each."""
    return grouped((cells.shape[0], periods), cells.unit * periods + cells.spread(places))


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
            first and last months are missing, and so are the calendar's own, and any month in which
            a daily calendar lacks more weekdays than holidays explain.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=100, months=36)
        >>> dp.to_frame(dp.funds.compound(panel, "ret", freq="yearly", last="tna", percent=True)).head(3)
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
    incomplete = cut.any(axis=0)
    if min_periods is None and source == "daily" and target != "weekly":
        incomplete |= np.isin(
            period_numbers(times[starts], target), period_numbers(_thin_months(times), target)
        )
    needed = needed + incomplete if min_periods is None else np.full(len(starts), min_periods)
    found, longer = {}, np.searchsorted(places[starts], places)
    for name in term_list("returns", returns):
        values = variable(panel, name)
        scale, histories = hundred_percent(values, percent), Histories({"returns": values})
        dtype = floating(values.dtype) if values.dtype.kind == "f" else np.dtype(float)
        step = partial(_compounded, longer, needed, scale, dtype)
        found[name] = histories.mapped("compound", step, len(starts), dtype)
        found[name].attrs = {"units": "percent" if scale > 1 else "decimal"}
        if min_periods is None and source == "daily":
            counts = reduce_blocks("skipped-days", histories.blocks, partial(_short_periods, longer, needed))
            _warn_of_skipped_days(name, *counts.tolist())
    for name in term_list("last", last):
        found[name] = _at_ends(variable(panel, name, numbers=False), ends, cut[1])
    lower = panel.drop_dims("time").assign(found).assign_coords(time=places[starts])
    lower = extended(lower, "time", np.arange(len(calendar)))
    return chunked_alike(lower.assign_coords(time=calendar.coordinate))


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


def _thin_months(times: Any) -> Any:
    """The months in which a daily calendar, between its ends, lacks too many weekdays. Warns of them."""
    days = times.astype("datetime64[D]")
    own = days.astype("datetime64[M]")
    months = np.arange(own[0], own[-1] + 1)
    weekdays = np.busday_count(np.maximum(months, days[0]), np.minimum(months + 1, days[-1] + 1))
    thin = months[weekdays - np.bincount((own - own[0]).astype(np.intp)) > _MOST_HOLIDAYS]
    if len(thin):
        warn(
            f"the calendar lacks over {_MOST_HOLIDAYS} weekdays in {counted(len(thin), 'month')} ({listing(thin)}), "
            "so returns over them are left missing; min_periods= accepts fewer days"
        )
    return thin.astype(times.dtype)


def _at_ends(values: xr.DataArray, ends: Ints, early: Flags) -> xr.Variable:
    packed = regridded(values.variable, 1, np.where(early, -1, ends)) if values.ndim == 2 else None
    if packed is not None:
        return packed
    values = values.isel(time=ends, missing_dims="ignore").drop_vars("time", errors="ignore")
    return with_room(values).where(xr.DataArray(~early, dims="time")).variable


def _in_longer_periods(longer: Ints, block: Block) -> tuple[Any, Cells, Ints, Ints]:
    """The finite returns; the cells of longer periods that have any; and the first and the count in each."""
    returns = numbers(block.variables["returns"])
    returns = only(returns, np.isfinite(returns.values))
    cells, starts = _coarser(returns.cells, longer, int(longer[-1]) + 1)
    return returns.values, cells, starts, np.diff(starts, append=len(returns.values))


def _compounded(longer: Ints, needed: Ints, scale: float, dtype: Any, block: Block) -> Packed:
    values, cells, starts, counts = _in_longer_periods(longer, block)
    growth = np.multiply.reduceat(1 + values.astype(dtype, copy=False) / scale, starts)
    return Packed(cells, np.where(counts >= cells.spread(needed), scale * (growth - 1), np.nan))


def _short_periods(longer: Ints, needed: Ints, block: Block) -> Ints:
    """The periods that lack a day, and all. A fund's first and last are partial anyway, and do not count."""
    _, cells, _, counts = _in_longer_periods(longer, block)
    inner = cells & cells.moved(1) & cells.moved(-1)
    return np.array([(Packed(cells, counts).at(inner) < inner.spread(needed)).sum(), len(inner)])


def _warn_of_skipped_days(name: str, lost: int, whole: int) -> None:
    if lost > _LOST_SHARE * whole:
        warn(
            f"{lost:,} of {counted(whole, 'period')} inside funds' lives lack a day of {name!r}, and are left "
            "missing; give returns_from_navs the trading days as dates=, or accept fewer days with min_periods="
        )
