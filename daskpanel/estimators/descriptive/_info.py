"""What a panel holds: its size, its calendar, its gaps, and each variable's range."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import counted, listing
from daskpanel._public import public
from daskpanel.engine._blocks import Block, Blocks, reduce_blocks
from daskpanel.engine._packed import Packed
from daskpanel.panel._calendar import period_labels
from daskpanel.panel._checks import checked, require_dataset
from daskpanel.panel._missing import TEXT_KINDS, is_missing
from daskpanel.panel._rows import warn_if_padded
from daskpanel.results._base import Shown
from daskpanel.results._summary import Summary, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VARIABLES_PLOTTED = 4


@public
def info(panel: xr.Dataset) -> "PanelInfo":
    """Describe a panel's coverage, gaps and missing values. It reads every chunk of a store, and so verifies it.

    A row is a unit and period where any variable over both holds something. A gap is a period without a row
    between a unit's first and last. A variable that is filled in before births and after deaths makes no rows.

    Example:
        >>> dp.info(dp.simulate.fund_panel(funds=100, months=36, unbalanced=True))
    """
    panel = checked(require_dataset(panel, needs=()))
    wide = {str(name): variable for name, variable in panel.data_vars.items() if variable.ndim == 2}
    found: dict[str, Any] = {"variables": {}, "by_period": {}}
    coverage = xr.Dataset(coords={name: panel[name] for name in panel.dims})
    if wide:
        step = partial(_describe_block, warn_if_padded(panel))
        found = reduce_blocks("describe", Blocks(wide, np.arange(panel.sizes["unit"])), step)
        by_unit = {name: ("unit", np.concatenate(parts)) for name, parts in found["by_unit"].items()}
        coverage = coverage.assign(by_unit | {"n_units": ("time", found["units"])})
    rows = []
    for name, variable in panel.data_vars.items():
        counts, sums, lows, highs = np.array(
            found["variables"].get(name) or [_describe(variable.to_numpy())]
        ).T
        count = int(counts.sum())
        rows.append(
            {
                "variable": name,
                "over": ", ".join(map(str, variable.dims)),
                "type": (dict.fromkeys(TEXT_KINDS, "text") | {"M": "date"}).get(
                    variable.dtype.kind, "number"
                ),
                "values": count,
                "missing": (int(found["units"].sum()) if name in wide else variable.size) - count,
                "mean": sum(sums.tolist()) / count if count else np.nan,
                "min": np.fmin.reduce(lows),
                "max": np.fmax.reduce(highs),
                "units": variable.attrs.get("units", ""),
            }
        )
        if variable.dims == ("time",) and not wide:
            found["by_period"][name] = (~is_missing(variable.to_numpy())).astype(np.int64)
    if found["by_period"]:
        counts = xr.DataArray(list(found["by_period"].values()), dims=("variable", "time"))
        coverage = coverage.assign(n_values=counts).assign_coords(
            variable=np.array(list(found["by_period"]), dtype=object)
        )
    return PanelInfo(pd.DataFrame(rows), coverage, dict(panel.attrs))


def _describe_block(padded: list[str], block: Block) -> dict[str, Any]:
    variables: Mapping[str, Packed] = {name: each.on(each.support) for name, each in block.variables.items()}
    known = {name: each.cells.where(each.known) for name, each in variables.items()}
    present = reduce(operator.or_, (cells for name, cells in known.items() if name not in padded))
    known |= {name: known[name] & present for name in padded}
    rows, bounds = present.by_unit, present.stretch_bounds
    gaps, alive = np.zeros_like(rows), np.flatnonzero(rows)
    life = (present.starts + present.lengths)[bounds[alive + 1] - 1] - present.starts[bounds[alive]]
    gaps[alive] = life - rows[alive]
    return {
        "units": present.by_period,
        "by_unit": {"n_rows": [rows], "n_gaps": [gaps]},
        "by_period": {name: cells.by_period for name, cells in known.items()},
        "variables": {
            name: [
                _describe(each.at(known[name])) if each.labels is None else (len(known[name]), *[np.nan] * 3)
            ]
            for name, each in variables.items()
        },
    }


def _describe(values: np.ndarray) -> tuple[float, float, float, float]:
    """Count, sum, least and greatest."""
    present = values[~is_missing(values)]
    if values.dtype.kind not in "biuf":
        return len(present), np.nan, np.nan, np.nan
    if len(present) == 0:
        return 0, 0.0, np.nan, np.nan
    with np.errstate(invalid="ignore"):
        return len(present), present.sum(dtype=np.float64), present.min(), present.max()


@dataclass(frozen=True, eq=False, repr=False)
class PanelInfo(Shown):
    """A panel's coverage."""

    _table: pd.DataFrame
    _coverage: xr.Dataset
    _attributes: Mapping[str, Any]

    def tidy(self) -> pd.DataFrame:
        """A row for each variable. `missing` counts the panel's rows that lack it."""
        return self._table.copy()

    def to_xarray(self) -> xr.Dataset:
        """Each unit's rows and gaps, each period's units, and each variable's values in each period."""
        return self._coverage.copy(deep=True)

    def summary(self) -> Summary:
        """The sizes, the gaps and the variables."""
        data, facts = self._coverage, {}
        if "unit" in data.dims:
            facts["Units"] = (
                f"{data.sizes['unit']:,} ({listing(map(repr, data['unit'].to_numpy()[:4].tolist()), 3)})"
            )
        if "time" in data.dims:
            freq, times = data["time"].attrs["freq"], data["time"].to_numpy()
            facts["Periods"] = f"{len(times):,}, {freq}, {' to '.join(period_labels(times[[0, -1]], freq))}"
        if "n_rows" in data:
            rows, gaps, empty = (
                data["n_rows"].to_numpy(),
                data["n_gaps"].to_numpy(),
                times[data["n_units"] == 0],
            )
            facts["Rows"] = f"{rows.sum():,}, {rows.mean() / len(times):.0%} of units x periods"
            facts["Histories"] = f"{rows.min():,} to {rows.max():,} rows, median {np.median(rows):,.0f}"
            worst = data["unit"].to_numpy()[
                np.argsort(-gaps, kind="stable")[: min(4, np.count_nonzero(gaps))]
            ]
            facts["Gaps"] = (
                f"{counted(int(gaps.sum()), 'period')} inside the lives of "
                f"{counted(int(np.count_nonzero(gaps)), 'unit')}, "
                f"most in {listing(map(repr, worst.tolist()), 3)}"
                if gaps.any()
                else "none"
            )
            if len(empty):
                facts["Empty periods"] = f"{len(empty):,} ({listing(period_labels(empty[:6], freq))})"
        facts |= {
            str(name).replace("_", " ").capitalize(): str(value) for name, value in self._attributes.items()
        }
        table = self._table
        tables = [Table(table if table["units"].any() else table.drop(columns="units"))] if len(table) else []
        return Summary("Panel", facts, tables)

    def plot(self) -> "Figure":
        """Plot the units in each period, with the least complete variables, and the lengths of their histories."""
        from daskpanel.estimators.descriptive._plots import plot_coverage

        data = self._coverage
        if "n_values" in data:
            data = data.isel(
                variable=np.argsort(data["n_values"].sum("time").to_numpy(), kind="stable")[
                    :_VARIABLES_PLOTTED
                ]
            )
        return plot_coverage(data)
