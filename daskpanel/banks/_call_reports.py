"""From the items of call reports and of FR Y-9C reports to cost, outputs, prices and fixed inputs."""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
import xarray as xr

from daskpanel._public import public
from daskpanel.banks._filings import Accounts, Form, Items, convert
from daskpanel.estimators._linear import Floats
from daskpanel.terms._language import Terms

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
_BALANCE_SHEET = {
    "assets": "2170",
    "equity": "3210",
    "premises": "2145",
    "loans": "2122",
    "securities": "JJ34 + 1773 + JA22? | 1754 + 1773 + JA22? | 0390",
    "consumer_loans": "B538 + B539 + K137 + K207 | B538 + B539 + 2011 | 1975",
}


def _accounts(items: Items, deposits: Floats, large_time: Floats, deposit_interest: Floats) -> Accounts:
    interest, pay, on_deposits = map(items.flow, (items["interest"], items["pay"], deposit_interest))
    funds = large_time + items.borrowed()
    dollars = {
        "cost": interest + pay,
        "consumer_loans": items["consumer_loans"],
        "business_loans": items["loans"] - items["real_estate_loans"] - items["consumer_loans"],
        "real_estate_loans": items["real_estate_loans"],
        "securities": items["securities"],
        "off_balance": items.flow(items["fees"] - items["deposit_fees"]),
    } | {name: items[name] for name in ("premises", "equity", "assets")}
    prices = ((interest - on_deposits) / funds, on_deposits / deposits, pay / items["employees"])
    return Accounts(
        dollars,
        {"purchased funds": funds, "core deposits": deposits, "employees": items["employees"]},
        dict(zip(_PRICES, prices, strict=True)),
        nominal=("price_labor",),
    )


def _bank_accounts(items: Items) -> Accounts:
    # From 2017 interest on time deposits is split at $250,000, not $100,000, so the middle band changes
    # sides.
    late = items.year >= 2017
    return _accounts(
        items,
        items["core"] + np.where(late, items.made("RCONJ473"), 0),
        np.where(late, items.made("RCONJ474"), items["large_time"]),
        items["liquid_interest"] + np.where(late, items.made("RIADHK03"), items.made("RIADA518 | RIAD4512")),
    )


def _company_accounts(items: Items) -> Accounts:
    return _accounts(items, items["core"] + items["small_time"], items["large_time"], items["core_interest"])


_OTHER_PROPERTY = "1420 + 1797 + 5367 + 5368 + 1460"
CALL_REPORT = Form(
    title="call-report",
    remedy="read schedules RC, RCB, RCCI, RCE and RI",
    model=dict(CALL_REPORT_MODEL),
    accounts=_bank_accounts,
    prefixes=("RCFD", "RCON"),
    needed=_BALANCE_SHEET
    | {
        "real_estate_loans": f"RCFD1410 | F158 + F159 + F160 + F161 + {_OTHER_PROPERTY} "
        f"| 1415 + 1480 + {_OTHER_PROPERTY} | RCON1410",
        "interest": "RIAD4073",
        "fees": "RIAD4079",
        "deposit_fees": "RIAD4080",
        "pay": "RIAD4135",
        "employees": "RIAD4150",
        "liquid_interest": "RIAD4508 + RIAD0093 | RIAD4508 + RIAD4509 + RIAD4511",
        "small_time_interest": "RIADHK03 | RIADA518 | RIAD4512",
        "core": "RCON2215 + RCON6810 + RCON0352 + RCON6648",
        "large_time": "RCONJ473 + RCONJ474 | RCON2604",
    },
    optional={"acquired": "RIAD9106", "unearned": "2123"},
    borrowing={
        "RCFN2200": 0,
        "B993 + B995 | B993 | B995 | 2800": 0,
        "3548": 1994,
        "3190 | 2332 + A547 + A548 + 2840? | 2332 + 2333 + 2840? + 2910? | 2850 + 2840? + 2910?": 0,
        "3200": 0,
    },
    descriptions={"name": ("NAME", "RSSD9017"), "state": ("STATE", "RSSD9200"), "form": ("FORM",)},
    attributes={name: {"log_offset": offset} for name, offset in _OFFSETS.items()},
)
Y9C = replace(
    CALL_REPORT,
    title="Y-9C",
    remedy="read schedules HC, HC-C, HC-E and HI",
    accounts=_company_accounts,
    prefixes=("BHCK",),
    needed=_BALANCE_SHEET
    | {
        "real_estate_loans": "1410",
        "interest": "4073",
        "fees": "4079",
        "deposit_fees": "4483",
        "pay": "4135",
        "employees": "4150",
        "core_interest": "6761 + HK03 | 6761 + A518",
        # BHCB items are of commercial banks, and BHOD items of other depositories, which few companies have.
        "core": "BHCB2210 + BHCB3187 + BHCB2389 + BHOD3189? + BHOD3187? + BHOD2389?",
        "small_time": "BHCBHK29 + BHODHK29? | BHCB6648 + BHOD6648?",
        "large_time": "BHCBJ474 + BHODJ474? | BHCB2604 + BHOD2604?",
    },
    optional={"unearned": "2123"},
    borrowing={
        "BHFN6631 + BHFN6636": 0,
        "BHDMB993 + B995 | 2800": 0,
        "3548": 0,
        "3190": 0,
        "4062 + C699?": 0,
    },
)


def _gross(form: Form, gross_loans: bool) -> Form:
    gross = {"loans": "2122 + 2123?", "unearned": "2123"}
    return replace(form, needed={**form.needed, **gross}) if gross_loans else form


@public
def from_call_reports(
    panel: xr.Dataset,
    *,
    deflator: Any = None,
    base_period: Any = None,
    gross_loans: bool = False,
    keep: Terms = (),
    span: str = "quarter",
) -> xr.Dataset:
    """The variables of the cost model, from a quarterly panel of MDRM items in thousands of dollars.

    It takes the forms from 1987 on. A consolidated (RCFD) item is used where a bank reports it, else the
    domestic one (RCON). Year-to-date income items become flows, as in `annualize`. A bank-quarter with a missing
    or impossible value is dropped, and so is one in which an acquisition restarted income (RIAD9106);
    `attrs["rows_dropped"]` counts these by their first reason. `attrs["cost_spikes"]` counts the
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
        span: Flows are those of the "quarter", or the average of the "year-to-date", which suits a panel
            that skips quarters.

    Example:
        >>> items = dp.read_ffiec("data/simulated_call_reports.txt")
        >>> dp.to_frame(dp.banks.from_call_reports(items), ["assets", "cost", "price_deposits"]).head(3)
    """
    return convert(panel, _gross(CALL_REPORT, gross_loans), deflator, base_period, span, keep)


@public
def from_y9c(
    panel: xr.Dataset,
    *,
    deflator: Any = None,
    base_period: Any = None,
    gross_loans: bool = False,
    keep: Terms = (),
    span: str = "quarter",
) -> xr.Dataset:
    """The variables of `from_call_reports` for holding companies, from their FR Y-9C reports of 2001 on.

    The arguments and the counts of dropped rows are those of `from_call_reports`.

    Args:
        panel: Quarterly, with items such as BHCK2170, as from `read(path, unit="RSSD9001", time="RSSD9999")`.

    Example:
        >>> items = dp.read("data/simulated_y9c.csv", unit="RSSD9001", time="RSSD9999")
        >>> dp.to_frame(dp.banks.from_y9c(items), ["assets", "cost", "price_deposits"]).head(3)
    """
    return convert(panel, _gross(Y9C, gross_loans), deflator, base_period, span, keep)
