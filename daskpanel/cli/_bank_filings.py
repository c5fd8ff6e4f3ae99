"""The panel of `bank-scale`: which kind of filing its source holds, and the cost model's variables from it."""

import csv
import re
from argparse import Namespace
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd
import xarray as xr

import daskpanel
from daskpanel._errors import PanelError, silenced
from daskpanel.banks._call_reports import CALL_REPORT, Y9C, from_call_reports, from_y9c
from daskpanel.banks._fdic import FDIC, from_fdic
from daskpanel.banks._filings import Form
from daskpanel.banks._top_tier import top_tier
from daskpanel.cli._files import file_name, given, is_store, open_panel
from daskpanel.readers._ffiec import is_ffiec, read_schedules
from daskpanel.results._summary import Summary, Table

# For each form: the columns that give it away, and its converter.
_FORMS: list[tuple[str, Form, Callable[..., xr.Dataset]]] = [
    ("RIAD.*", CALL_REPORT, from_call_reports),
    ("BHCK.*", Y9C, from_y9c),
    ("EINTEXP", FDIC, from_fdic),
]
_KEYS = (("IDRSSD", "date"), ("RSSD9001", "RSSD9999"), ("CERT", "REPDTE"))
_FILING_OPTIONS = ("deflator", "gross_loans", "span", "companies", "ownership")


def bank_panel(arguments: Namespace) -> xr.Dataset:
    """The cost model's variables, made from a filing's items if that is what the source holds."""
    if (arguments.companies is None) != (arguments.ownership is None):
        raise PanelError("--companies and --ownership go together")
    panel = _opened(arguments)
    own_model = arguments.outputs is not None and (arguments.cost is not None or "cost" in panel)
    found = None if own_model else _form_of(panel.data_vars)
    if found is None:
        if flags := [f"--{name.replace('_', '-')}" for name in _FILING_OPTIONS if getattr(arguments, name)]:
            raise PanelError(
                f"{' and '.join(flags)} can only apply to call reports and other filings; "
                "adjust these variables beforehand"
            )
        return panel
    form, convert = found
    options: dict[str, Any] = given(arguments, "span") | {"deflator": _deflator(arguments.deflator)}
    if arguments.gross_loans and form is not FDIC:  # whose loans are gross already
        options["gross_loans"] = True
    if arguments.deflator:
        options["base_period"] = panel["time"].to_numpy()[-1]
    banks = convert(panel, **options, keep=_named(arguments, panel))
    if arguments.companies is None:
        return banks
    if form is not CALL_REPORT:
        raise PanelError("--companies needs call reports as the source")
    unread = dict.fromkeys(("unit", "time", "columns", "sheet", "header"))
    filed = _opened(Namespace(**vars(arguments) | unread | {"source": arguments.companies}))
    companies = from_y9c(filed, **options, keep=_named(arguments, filed))
    return top_tier(banks, companies, _ownership(arguments.ownership))


def usual_model(panel: xr.Dataset) -> dict[str, Any]:
    return dict((FDIC if "price_overhead" in panel.data_vars else CALL_REPORT).model)


def account_of_rows(panel: xr.Dataset, arguments: Namespace) -> Summary | None:
    dropped = panel.attrs.get("rows_dropped")
    if dropped is None:
        return None
    facts = {"Rows": f"{panel.attrs['rows_kept']:,} kept"}
    if spikes := panel.attrs.get("cost_spikes"):
        facts["Spikes"] = f"{spikes:,} of them cost over twice as much as both neighbouring quarters"
    if arguments.deflator:
        facts["Dollars"] = f"of the last quarter, by {file_name(arguments.deflator)}"
    title = {FDIC.title: "FDIC financials", Y9C.title: "FR Y-9C reports"}.get(panel.attrs.get("filing", ""))
    reasons = Table(pd.DataFrame({"dropped because": list(dropped), "rows": list(dropped.values())}))
    return Summary(title or "Call reports", facts, [reasons])


def _form_of(columns: Iterable[Any]) -> tuple[Form, Callable[..., xr.Dataset]] | None:
    names = [str(name).upper() for name in columns]
    for pattern, form, convert in _FORMS:
        if any(re.fullmatch(pattern, name) for name in names):
            return form, convert
    return None


def _opened(arguments: Namespace) -> xr.Dataset:
    source = arguments.source
    if is_store(source):
        return open_panel(arguments)
    if is_ffiec(source):
        return read_schedules(source, set(CALL_REPORT.items))
    if not (arguments.unit and arguments.time):
        unit, time = _keys(source)
        arguments.unit, arguments.time = arguments.unit or unit, arguments.time or time
        if time != "date":  # one quarter, or year-ends alone, would pass for another frequency
            arguments.freq = arguments.freq or "quarterly"
    return open_panel(arguments)


def _keys(source: str) -> tuple[str, str]:
    """The publisher's names for the bank and the date, as the file spells them."""
    with silenced():
        known = {name.upper(): name for name in daskpanel.preview(source).columns}
    pairs = ((known[unit], known[time.upper()]) for unit, time in _KEYS if {unit, time.upper()} <= set(known))
    return next(pairs, _KEYS[0])


def _named(arguments: Namespace, panel: xr.Dataset) -> list[str]:
    """The panel's own variables that the options name."""
    terms = [*(arguments.discrete or ()), arguments.size or "", getattr(arguments, "where", None) or ""]
    return [word for word in re.findall(r"\w+", " ".join(terms)) if word in panel.data_vars]


def _deflator(path: str | None) -> xr.DataArray | None:
    if not path:
        return None
    series = daskpanel.read(path, unit=None, time="date")
    if len(series.data_vars) != 1:
        raise PanelError(f"{path} must have two columns: date, and the price index")
    return next(iter(series.data_vars.values()))


def _ownership(path: str) -> pd.DataFrame:
    try:
        if path.lower().endswith(".parquet"):
            return pd.read_parquet(path)
        return pd.read_csv(path, sep=None, engine="python", dtype=str, encoding="utf-8-sig")
    except (OSError, ValueError, csv.Error) as error:
        raise PanelError(f"cannot read {file_name(path)} as a CSV or Parquet table: {error}") from None
