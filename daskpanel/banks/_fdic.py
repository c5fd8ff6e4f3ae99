"""From the FDIC's BankFind financials to a cost model in which one price is a proxy."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import xarray as xr

from daskpanel._public import public
from daskpanel.banks._filings import Accounts, Form, Items, convert
from daskpanel.terms._language import Terms

_OUTPUTS = ("consumer_loans", "business_loans", "real_estate_loans", "securities", "noninterest_income")
FDIC_MODEL: Mapping[str, Any] = MappingProxyType(
    {"cost": "cost", "outputs": _OUTPUTS, "prices": ("price_funds", "price_overhead"), "fixed": ("equity",)}
)
_PROXY = (
    "price_overhead, noninterest expense over assets, is a proxy: the FDIC's file has no salaries, employees or "
    "premises. A large bank's saving on overhead then counts as a lower price and not as an economy of scale, "
    "which pulls the elasticity towards 1."
)


def _accounts(items: Items) -> Accounts:
    interest, overhead = items.flow(items["interest"]), items.flow(items["overhead"])
    liabilities = items["assets"] - items["equity"]
    dollars = {
        "cost": interest + overhead,
        "consumer_loans": items["consumer_loans"],
        "business_loans": items["loans"] - items["real_estate_loans"] - items["consumer_loans"],
        "real_estate_loans": items["real_estate_loans"],
        "securities": items["securities"],
        "noninterest_income": items.flow(items["fees"]),
        "equity": items["equity"],
        "assets": items["assets"],
    }
    prices = {"price_funds": interest / liabilities, "price_overhead": overhead / items["assets"]}
    return Accounts(dollars, {"liabilities": liabilities}, prices)


FDIC = Form(
    title="FDIC",
    remedy="ask BankFind for these fields",
    model=dict(FDIC_MODEL),
    accounts=_accounts,
    needed={
        "assets": "ASSET",
        "equity": "EQ",
        "loans": "LNLSGR",
        "consumer_loans": "LNCON",
        "real_estate_loans": "LNRERES + LNRENRES + LNRECONS + LNREMULT",
        "securities": "SC",
        "interest": "EINTEXP",
        "fees": "NONII",
        "overhead": "NONIX",
    },
    descriptions={"name": ("NAMEFULL", "NAME"), "state": ("STALP",), "charter": ("BKCLASS",)},
    attributes={name: {"log_offset": 1} for name in _OUTPUTS}
    | {"equity": {"log_offset": 0}, "price_overhead": {"caveat": _PROXY}},
)


@public
def from_fdic(
    panel: xr.Dataset,
    *,
    deflator: Any = None,
    base_period: Any = None,
    keep: Terms = (),
    span: str = "quarter",
) -> xr.Dataset:
    """The variables that `FDIC_MODEL` names, from the FDIC's BankFind financials in thousands of dollars.

    Cost is interest plus noninterest expense. `price_funds` is interest over liabilities. `price_overhead`,
    noninterest expense over assets, is a proxy for the prices of labour and premises, and the summaries say so.
    The arguments and the counts of dropped rows are those of `from_call_reports`.

    Args:
        panel: Quarterly, as from `read(path, unit="CERT", time="REPDTE")`. NAMEFULL, STALP and BKCLASS are
            kept as `name`, `state` and `charter`.

    Example:
        >>> items = dp.read("data/simulated_fdic.csv", unit="CERT", time="REPDTE")
        >>> dp.to_frame(dp.banks.from_fdic(items), ["assets", "cost", "price_funds"]).head(3)
    """
    return convert(panel, FDIC, deflator, base_period, span, keep)
