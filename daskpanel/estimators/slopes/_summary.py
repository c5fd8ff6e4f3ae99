"""The summary of a common-slope result."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from daskpanel._errors import counted
from daskpanel.results._summary import Summary, Table, account, with_period_labels

_MOST_WINDOWS = 12


def summarise(data: xr.Dataset, tidy: pd.DataFrame, constancy: pd.DataFrame | None) -> Summary:
    about = data.attrs
    rolling = about["window"] is not None
    short = f"fewer than {about['min_periods']} usable periods{' in every window' if rolling else ''}"
    interval = "Student's t" if "df" in tidy and about["interval"] == "normal" else about["interval"]
    facts = {
        "Outcome": about["y"],
        "Per unit": ", ".join(["intercept", *about["factors"]]),
        "Periods": f"{about['periods'][0]} to {about['periods'][1]}, {about['freq']}",
        "Windows": f"{data.sizes['time']:,} of {about['window']} periods, step {about['step']}"
        if rolling
        else "",
        "Units": f"{about['units_used']:,} used, {about['units_left_out']:,} left out"
        + (f" ({short})" if about["units_left_out"] else ""),
        "Rows": account(about["rows_used"], about["rows_left_out"]),
        "Errors": f"{about['errors']}; small-sample correction: {about['correction']}",
        "Bootstrap": f"{counted(about['reps'], 'replicate')}, seed {about['seed']}" if about["reps"] else "",
        "Intervals": f"{100 * about['level']:g}%, {interval}",
    }
    if about["reps"] and "bootstrap" not in about["errors"] and interval != "basic":
        facts["Bootstrap"] += ", for inference across windows only"

    hidden = ["n_rows", "df", "unit_error", "clustered_error", "feedback_correlation"]
    hidden += ["status"] * bool((tidy["status"] == "ok").all()) + ["n_units"] * (not rolling)
    shown = tidy.drop(columns=hidden, errors="ignore")
    caption = ""
    if rolling:
        times = data["time"].to_numpy()
        if len(times) > _MOST_WINDOWS:
            picks = [round(i * (len(times) - 1) / (_MOST_WINDOWS - 1)) for i in range(_MOST_WINDOWS)]
            shown = shown[shown["time"].isin(times[picks])]
            caption = (
                f"{_MOST_WINDOWS} of the {len(times):,} windows, evenly spread; tidy() and --out have all"
            )
        shown = with_period_labels(shown, about["freq"])
    tables = [Table(shown, caption)]
    if constancy is not None:
        tables.append(
            Table(
                constancy, "Test that the slope is the same in all windows (largest |t| against their mean)"
            )
        )
    if attrition := about.get("attrition"):
        facts["Closures"] = f"{attrition['closures']:,} in {attrition['rows']:,} rows at risk"
        tables += attrition_tables(attrition)
    title = f"{about['method'][0].upper()}{about['method'][1:]} estimates"
    return Summary(title, {name: value for name, value in facts.items() if value}, tables, about["notes"])


def attrition_tables(attrition: Mapping[str, Any]) -> list[Table]:
    if not attrition["terms"]:
        return []
    closing = pd.DataFrame(attrition["terms"])
    closing["statistic"] = closing["estimate"] / closing["std_error"]
    return [
        Table(closing, "Closure model: a logit of a row's being its unit's last"),
        Table(pd.DataFrame(attrition["largest_weights"]), "Largest survival weights"),
    ]
