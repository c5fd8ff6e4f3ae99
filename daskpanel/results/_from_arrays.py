"""A result from the arrays of its store alone: those that release f625bae saved, and `unit_ols`'s of any size.

Such a store does not name its kind, which is told from its variables and attributes.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel.results._state import restored
from daskpanel.results._summary import Summary, Table, account
from daskpanel.results._units import STATUSES, long_table

About = dict[str, Any]
_NO_ATTRIBUTES = ("daskpanel_version", "command_line", "status_codes")


def from_arrays(data: xr.Dataset, source: str) -> Any:
    if "daskpanel_version" not in data.attrs:
        raise PanelError(f"the path {source} holds a panel, not a result; open it with load")
    about = {name: value for name, value in data.attrs.items() if name not in _NO_ATTRIBUTES}
    names = {*about, *data.variables}
    for marks, build, unset in _KINDS:
        if set(marks.split()) <= names:
            # Attributes that were None were not written.
            return build(data.drop_attrs(deep=False), dict.fromkeys(unset.split()) | about)
    raise PanelError(f"the path {source} holds only the arrays of a result; open them with load")


def _rows(data: xr.Dataset, keys: Sequence[str]) -> pd.DataFrame:
    """Without the combinations of keys that only filled the arrays."""
    table = long_table(data, keys).dropna(subset="status").reset_index(drop=True)
    return table.astype({name: int for name in ("banks", "df", "size_quartile") if name in table})


def _table(kind: str, keys: tuple[str, ...], data: xr.Dataset, about: About) -> Any:
    fields = {"_table": _rows(data, keys), "_keys": keys, "_about": about}
    if "covariance" in data:
        fields["_covariance"] = data["covariance"].to_numpy()
    return restored(kind, fields)


def _by_unit(kind: str, data: xr.Dataset, about: About) -> Any:
    return restored(kind, {"_data": data.compute(), "_about": about})


def _status_codes(statuses: np.ndarray) -> np.ndarray:
    return pd.Index(STATUSES).get_indexer(statuses.ravel()).astype(np.int8).reshape(statuses.shape)


def _unit_fits(data: xr.Dataset, about: About) -> Any:
    if "status" in data:
        codes = xr.apply_ufunc(_status_codes, data["status"], dask="parallelized", output_dtypes=[np.int8])
        data = data[["estimate", "std_error", "vif", "r_squared", "n_rows"]].assign(status_code=codes)
    if "time" not in data.dims:
        data = data.compute().expand_dims(time=1, axis=1).assign_coords(time=[0])
    return restored("UnitOlsResult", {"_data": data, "_about": about})


def _slopes(data: xr.Dataset, about: About) -> Any:
    data = data.compute() if "time" in data.dims else data.compute().expand_dims(time=[0])
    return restored("SlopeResult", {"_data": data.assign_attrs(about), "_deviations": None})


def _quantiles(data: xr.Dataset, about: About) -> Any:
    single = {"tau": [np.nan], "characteristic": np.array(["intercept"], dtype=object)}
    full = data.compute().expand_dims({name: single[name] for name in single if name not in data.dims})
    full = full.transpose("tau", "design", "term", "characteristic")
    return restored("QuantileResult", {"_about": about}, {"_full": full, "_failed_replicates": 0})


def _local(data: xr.Dataset, about: About) -> Any:
    table, surface = _rows(data, ("term",)), None
    if "criterion" in data:
        surface = data.drop_dims("term").compute().assign_attrs(holdout=about["holdout"])
    smoothing = about["chosen_smoothing"]
    facts = {
        "Outcome": about["y"],
        "Units": f"{about['units_used']:,} used, {about['units_left_out']:,} left out",
        "Rows": account(about["rows_used"], about["rows_left_out"]),
        "Bandwidths": f"{about['chosen_neighbors']:,} neighbours"
        + ("" if smoothing is None else f", smoothing {smoothing:.4g}"),
    }
    title = f"Local {('constant', 'linear', 'quadratic')[about['degree']]} regression"
    summary = Summary(
        title, facts, [Table(table, f"At the median, with errors clustered by {about['holdout']}")]
    )
    kept = {"tidy": table, "summary": summary, "_about": about, "_criterion": surface}
    return restored("LocalPolyResult", {"_outcome": about["y"]}, kept)


def _info(data: xr.Dataset, about: About) -> Any:
    data = data.compute()
    counts = data["n_values"].sum("time").to_series() if "n_values" in data else pd.Series(dtype=int)
    table = pd.DataFrame({"variable": counts.index, "values": counts.to_numpy(), "units": ""})
    return restored("PanelInfo", {"_table": table, "_coverage": data, "_attributes": about})


_TERM, _BANKS = ("term",), ("unit", "time")
_MEASURES = "reps pilot pilot_neighbors components largest_included"
# The names that mark a kind, what builds it, and its attributes that may be None.
_KINDS: list[tuple[str, Callable[[xr.Dataset, About], Any], str]] = [
    ("vif shown_window", _unit_fits, "window"),
    ("method n_short_units", _slopes, "window reps"),
    ("second_step design", _quantiles, "block"),
    ("predictors persistence", partial(_by_unit, "IvxResult"), ""),
    ("variance_ratio auxiliary", partial(_by_unit, "OverlapResult"), "reps"),
    ("chosen_neighbors", _local, "components cv_rows chosen_smoothing"),
    ("studentised failed", partial(_table, "BootstrapResult", _TERM), "weights correction null"),
    ("covariance n_periods", partial(_table, "FamaMacBethResult", _TERM), ""),
    ("covariance r_squared", partial(_table, "OlsResult", _TERM), "within_r_squared weights correction"),
    ("size_quartile returns", partial(_table, "ExpansionPath", _BANKS), _MEASURES),
    ("p_too_little verdict", partial(_table, "EquityTest", _BANKS), _MEASURES),
    ("theta band_low", partial(_table, "RayScale", ("time", "cell", "theta")), _MEASURES),
    ("cell banks df", partial(_table, "TranslogTest", ("time", "cell")), ""),
    ("n_gaps", _info, ""),
    ("n_values", _info, ""),
]
