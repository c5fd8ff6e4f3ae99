"""What the results with a row for each unit and term share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, listing
from daskpanel._public._limits import MOST_TABLE_ROWS
from daskpanel.engine._cells import Cells
from daskpanel.panel._checks import find_name
from daskpanel.results._base import Shown, recorded
from daskpanel.results._summary import account

# Of a unit's own fit, by the code that a store holds.
STATUSES = (
    "ok",
    "no rows",
    "too few periods",
    "collinear regressors",
    "no standard error: the fit is exact",
    "no standard error: it rests on one row",
)


def find_unit(data: xr.Dataset | xr.DataArray, unit: Any) -> int:
    """The position of the unit with this id, which may be given as text."""
    found = np.flatnonzero(data.get_index("unit").astype(str) == str(unit))
    if len(found) == 0:
        raise PanelError(
            f"there is no unit {unit!r}; the units are {listing(map(repr, data.get_index('unit').tolist()))}"
        )
    return int(found[0])


def long_table(data: xr.Dataset, keys: Sequence[str]) -> pd.DataFrame:
    """A row for each combination of the keys, with every variable that spans only those."""
    sizes = {key: data.sizes[key] for key in keys}
    if (rows := int(np.prod(list(sizes.values())))) > MOST_TABLE_ROWS:
        raise PanelError(
            f"the table would have {rows:,} rows; select from to_xarray(), which is lazy for a store"
        )
    names = [name for name in (*keys, *data.data_vars) if set(data[name].dims) <= set(keys)]
    data = data[names[len(keys) :]].compute()
    return pd.DataFrame(
        {name: data[name].variable.set_dims(sizes).to_numpy().flatten() for name in names}, copy=False
    )


def rows_table(
    labels: xr.Dataset, keys: Sequence[str], cells: Cells, columns: Mapping[str, NDArray[Any]]
) -> pd.DataFrame:
    """A row for each of these (unit, window) cells and each term. A column is by cell, or by cell and term."""
    terms = labels["term"].to_numpy()
    found = {key: labels[key].to_numpy()[getattr(cells, key)] for key in keys if key != "term"}
    found |= {"term": np.broadcast_to(terms, (len(cells), len(terms)))} | dict(columns)
    return pd.DataFrame(
        {
            name: values.repeat(len(terms)) if values.ndim == 1 else values.flatten()
            for name, values in found.items()
        },
        copy=False,
    )


def spread_over_units(data: xr.Dataset, level: float) -> pd.DataFrame:
    """For each term, the distribution of the estimates, and the shares that are significant on each side."""
    table = long_table(data[["estimate", "p_value"]], ("unit", "term")).dropna(subset="estimate")
    significant = (table["p_value"] < 1 - level).where(table["p_value"].notna()).astype(float)
    table = table.assign(
        below=significant * (table["estimate"] < 0), above=significant * (table["estimate"] > 0)
    )
    groups = table.groupby("term", sort=False)
    estimates = groups["estimate"]
    columns = {
        "units": estimates.count(),
        "mean": estimates.mean(),
        **{f"{share:.0%}": estimates.quantile(share) for share in (0.1, 0.5, 0.9)},
        "share < 0": groups["below"].mean().round(3),
        "share > 0": groups["above"].mean().round(3),
    }
    return pd.DataFrame(columns).reset_index()


@dataclass(frozen=True, eq=False, repr=False)
class UnitResult(Shown):
    _data: xr.Dataset
    _about: Mapping[str, Any]

    def tidy(self) -> pd.DataFrame:
        """The estimates and their inference, a row for each unit and term."""
        return long_table(self._data, ("unit", "term"))

    def to_xarray(self) -> xr.Dataset:
        """The same over `unit` and `term`, with the options as attributes."""
        return self._data.copy(deep=True).assign_attrs(recorded(self._about))

    def _term(self, term: str) -> str:
        return find_name(term, self._data["term"].to_numpy().tolist(), "term")

    def _facts(self, statuses: Mapping[str, int] | None = None) -> dict[str, str]:
        about = self._about
        counts = self._data["status"].to_series().value_counts() if statuses is None else statuses
        return {
            "Outcome": about["y"],
            "Units": f"{about['units_used']:,} used, {self._data.sizes['unit'] - about['units_used']:,} left out",
            "Fits": "; ".join(f"{count:,}: {status}" for status, count in counts.items()),
            "Rows": account(about["rows_used"], about["rows_left_out"]),
            "Errors": about["errors"],
        }
