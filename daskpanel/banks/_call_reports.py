"""From call-report items to a bank's cost, outputs, prices and fixed inputs."""

from collections.abc import Mapping
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, listing, warn
from daskpanel._public import public
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.engine._packed import Packed
from daskpanel.engine._sizing import Sizing
from daskpanel.estimators._linear import Floats
from daskpanel.panel._attributes import Record
from daskpanel.panel._calendar import period_labels
from daskpanel.panel._checks import DIMENSIONS, find_name, require_dataset
from daskpanel.panel._dates import find_period
from daskpanel.panel._exact import with_room
from daskpanel.panel._missing import is_missing
from daskpanel.readers._join import join
from daskpanel.terms._evaluate import bind
from daskpanel.terms._language import Terms, term_list

_OUTPUTS = ("consumer_loans", "business_loans", "real_estate_loans", "securities", "off_balance")
_PRICES = ("price_funds", "price_deposits", "price_labor")
CALL_REPORT_MODEL: Mapping[str, Any] = MappingProxyType(
    {"cost": "cost", "outputs": _OUTPUTS, "prices": _PRICES, "fixed": ("premises", "equity")}
)

# Added before taking logs, in thousands of dollars, as published.
_OFFSETS = {
    "consumer_loans": 1,
    "business_loans": 1,
    "real_estate_loans": 1,
    "equity": 1,
    "off_balance": 5,
    "securities": 0,
    "premises": 0,
}
_CREDIT_PLANS, _SPLIT_IN_2011 = ("B538", "B539"), ("K137", "K207")  # the last two were item 2011
_REAL_ESTATE = ("F158", "F159", "1420", "1797", "5367", "5368", "1460", "F160", "F161")
_CORE = ("RCON2215", "RCON6810", "RCON0352", "RCON6648")
_BORROWED = ("RCFN2200", "B993", "B995", "3548", "3190", "3200")
_REQUIRED = (
    "2170",
    "3210",
    "2145",
    "2122",
    "1773",
    "RIAD4073",
    "RIAD4079",
    "RIAD4080",
    "RIAD4135",
    "RIAD4150",
    "RIAD4508",
    "RIAD0093",
)
_REQUIRED += (*_CREDIT_PLANS, *_CORE, "RCONJ473", "RCONJ474")  # type: ignore[assignment]
ITEMS = (
    *_REQUIRED,
    *_SPLIT_IN_2011,
    "2011",
    *_REAL_ESTATE,
    *_BORROWED,
    "RCFD1410",
    "2123",
    "JJ34",
    "1754",
    "JA22",
    "RIADA518",
    "RIADHK03",
)
_DESCRIPTIONS = ("name", "state", "form")


@public
def from_call_reports(
    panel: xr.Dataset,
    *,
    deflator: Any = None,
    base_period: Any = None,
    gross_loans: bool = False,
    keep: Terms = (),
) -> xr.Dataset:
    """The variables of the cost model, from a quarterly panel of MDRM items in thousands of dollars.

    A consolidated (RCFD) item is used where a bank reports it, else the domestic one (RCON). Year-to-date
    income items become each quarter's flow, times four. A bank-quarter with a missing or impossible value is
    dropped; `attrs["rows_dropped"]` counts these by their first reason. `attrs["cost_spikes"]` counts the
    kept ones whose cost is over twice that of both neighbouring quarters, as after a merger.
    `CALL_REPORT_MODEL` names the result's variables as `cost_function` takes them.

    Args:
        panel: From `read_ffiec`, or from `read` on a file with such columns. `name`, `state` and `form` are
            kept.
        deflator: A quarterly price index, as a pandas Series or a DataArray over time, to state dollars in
            the prices of `base_period`.
        base_period: By default the panel's last quarter.
        gross_loans: Add unearned income (2123) back to total loans. The other loan items include it, so
            without this all of it comes out of business loans, which can then be negative.
        keep: Further variables to keep, such as your own covariates.
    """
    panel = require_dataset(panel)
    known = {str(name).upper(): str(name) for name in panel.data_vars}
    names = [known[name] for item in ITEMS for name in _spellings(item) if name in known]
    also = [*["2123"] * gross_loans, *(() if _has(known, "2011") else _SPLIT_IN_2011)]
    lacking = [item for item in (*_REQUIRED, *also) if not _has(known, item)]
    if lacking:
        raise PanelError(
            f"the panel lacks the call-report items {listing(lacking, 12)}; read schedules RC, RCB, RCCI, "
            "RCE and RI"
        )
    # Only consolidated filers have foreign offices.
    expected = _BORROWED if "RCFD2170" in known else _BORROWED[1:]
    if absent := [item for item in expected if not _has(known, item)]:
        warn(
            f"the panel lacks the borrowing items {listing(absent, 6)}; they count as zero, which inflates price_funds"
        )
    kept = [name for name in _DESCRIPTIONS if name in panel.data_vars]
    kept += [find_name(name, list(known.values()), "variable") for name in term_list("keep", keep)]
    bound = bind(panel, list(dict.fromkeys(names)), kept)
    times = bound.panel["time"]
    if times.attrs["freq"] != "quarterly":
        raise PanelError(
            f"call reports are quarterly, and this panel is {times.attrs['freq']}; "
            "flows need successive quarters"
        )
    index = _deflator(bound.panel, deflator, base_period)
    step = partial(
        _block_variables, times.dt.quarter.to_numpy(), times.dt.year.to_numpy() >= 2017, index, gross_loans
    )
    found = reduce_blocks(
        "call-reports", bound.blocks.sized(Sizing(unit_bytes=8 * len(times) * len(names))), step
    )
    dropped = {reason: count for reason, count in found["dropped"].items() if count}
    if found["rows"] == 0:
        raise PanelError(
            "no bank-quarter is usable: "
            f"{'; '.join(f'{count:,} where {reason}' for reason, count in dropped.items())}"
        )
    variables = {
        name: (DIMENSIONS, np.concatenate(parts), {"log_offset": _OFFSETS[name]} if name in _OFFSETS else {})
        for name, parts in found["variables"].items()
    }
    usable = xr.DataArray(~np.isnan(variables["cost"][1]), dims=DIMENSIONS)
    if taken := [name for name in kept if name in variables]:
        raise PanelError(
            f"keep names {listing(map(repr, taken))}, which the cost model makes itself; rename it"
        )
    cost = variables["cost"][1]
    spikes = int((cost[:, 1:-1] > 2 * np.maximum(cost[:, :-2], cost[:, 2:])).sum())
    result = xr.Dataset(variables, bound.panel.coords).assign(
        {name: with_room(bound.panel[name]).where(usable).transpose(*DIMENSIONS) for name in kept}
    )
    return result.assign_attrs(rows_kept=found["rows"], rows_dropped=Record(dropped), cost_spikes=spikes)


def _has(known: Mapping[str, str], item: str) -> bool:
    return any(name in known for name in _spellings(item))


def _spellings(item: str) -> tuple[str, ...]:
    return (item,) if len(item) == 8 else (f"RCFD{item}", f"RCON{item}")


def _deflator(panel: xr.Dataset, deflator: Any, base_period: Any) -> Floats:
    times = panel["time"].to_numpy()
    if deflator is None:
        if base_period is not None:
            raise PanelError("base_period needs a deflator")
        return np.ones(len(times))
    if not isinstance(deflator, pd.Series | xr.DataArray):
        raise PanelError(f"deflator is a Series or DataArray over quarters, not a {type(deflator).__name__}")
    empty = xr.Dataset(coords={"time": panel["time"]})
    index = join(empty, deflator.rename("deflator"))["deflator"].to_numpy().astype(float)
    if not (index > 0).all():
        raise PanelError(
            "deflator must be positive in every quarter, "
            f"and is not in {listing(period_labels(times[~(index > 0)], 'quarterly'))}"
        )
    base = (
        len(times) - 1 if base_period is None else find_period(base_period, times, "quarterly", "base_period")
    )
    if base < 0:
        raise PanelError(f"base_period {base_period} is not one of the panel's quarters")
    return index / index[base]


class _Items:
    """A block's items. One that the panel lacks is blank."""

    def __init__(self, block: Block, quarters: NDArray[np.int64]) -> None:
        self._values = {
            name.upper(): each.dense() if isinstance(each, Packed) else each
            for name, each in block.variables.items()
        }
        self._blank = np.full((len(block.keys), len(quarters)), np.nan)
        self._first_quarter = quarters == 1
        self.present = np.any([~is_missing(each) for each in self._values.values() if each.ndim == 2], axis=0)

    def first(self, *items: str) -> Floats:
        """The first that is reported."""
        found = self._blank
        for name in (name for item in items for name in _spellings(item) if name in self._values):
            found = np.where(np.isnan(found), self._values[name], found)
        return found

    def total(self, *items: str) -> Floats:
        return sum((self.first(item) for item in items[1:]), self.first(items[0]))

    def optional(self, *items: str) -> Floats:
        """The sum of items that some forms or years do not have."""
        return np.nansum([self.first(item) for item in items], axis=0)

    def flow(self, year_to_date: Floats) -> Floats:
        """The quarter's own flow, at an annual rate."""
        before = np.column_stack([self._blank[:, 0], year_to_date[:, :-1]])
        return 4 * (year_to_date - np.where(self._first_quarter, 0, before))


def _block_variables(
    quarters: NDArray[np.int64], from_2017: NDArray[np.bool_], index: Floats, gross: bool, block: Block
) -> dict[str, Any]:
    items = _Items(block, quarters)
    consumer = items.total(*_CREDIT_PLANS, *_SPLIT_IN_2011)
    consumer = np.where(np.isnan(consumer), items.total(*_CREDIT_PLANS, "2011"), consumer)
    real_estate = np.where(
        np.isnan(items.first("RCFD1410")), items.total(*_REAL_ESTATE), items.first("RCFD1410")
    )
    # From 2017 interest on time deposits is split at $250,000, not $100,000, so the middle band changes
    # sides.
    middle = items.first("RCONJ473")
    deposits = items.total(*_CORE) + np.where(from_2017, middle, 0)
    funds = items.first("RCONJ474") + items.optional(*_BORROWED) + np.where(from_2017, 0, middle)
    small_time = np.where(from_2017, items.first("RIADHK03"), items.first("RIADA518"))
    deposit_interest = items.flow(items.total("RIAD4508", "RIAD0093") + small_time)
    interest, pay = items.flow(items.first("RIAD4073")), items.flow(items.first("RIAD4135"))
    dollars = {
        "cost": interest + pay,
        "consumer_loans": consumer,
        "business_loans": items.first("2122") + gross * items.optional("2123") - real_estate - consumer,
        "real_estate_loans": real_estate,
        "securities": items.first("JJ34", "1754") + items.first("1773") + items.optional("JA22"),
        "off_balance": items.flow(items.first("RIAD4079") - items.first("RIAD4080")),
        "premises": items.first("2145"),
        "equity": items.first("3210"),
        "assets": items.first("2170"),
    }
    inputs = {"purchased funds": funds, "core deposits": deposits, "employees": items.first("RIAD4150")}
    spending = (interest - deposit_interest, deposit_interest, pay / index)
    with np.errstate(divide="ignore", invalid="ignore"):
        prices = {
            name: paid / used for name, paid, used in zip(_PRICES, spending, inputs.values(), strict=True)
        }
    variables = {name: values / index for name, values in dollars.items()} | prices

    faults = {
        "the previous quarter is missing, so flows are unknown": ~np.isnan(items.first("RIAD4073"))
        & np.isnan(interest)
    }
    for name, values in (dollars | inputs | prices).items():
        faults[f"{name} is missing"] = np.isnan(values)
        faults[f"{name} is negative"] = values < 0
        if not _OFFSETS.get(name):
            faults[f"{name} is zero"] = values == 0
    usable = items.present
    dropped = {}
    for reason, fault in faults.items():
        dropped[reason] = int((usable & fault).sum())
        usable &= ~fault
    order = ("cost", *_OUTPUTS, *_PRICES, "premises", "equity", "assets")
    return {
        "variables": {name: [np.where(usable, variables[name], np.nan)] for name in order},
        "dropped": dropped,
        "rows": int(usable.sum()),
    }
