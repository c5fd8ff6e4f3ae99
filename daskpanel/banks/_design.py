"""The cost model's variables: which they are, their logs, and the way back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, listing
from daskpanel._options import one_of
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.local._rows import LongRows, Rows, gather_rows
from daskpanel.panel._calendar import period_labels
from daskpanel.panel._checks import require_dataset
from daskpanel.panel._dates import find_period
from daskpanel.terms._language import Terms, refuse_repeats, term_list

Periods = Any | Sequence[Any]  # one period, a list of them, or None for the last


@dataclass(frozen=True)
class CostVariables:
    """`levels` are (row, variable) arrays of the outputs, the fixed inputs and then the prices, in dollars."""

    cost_name: str
    outputs: tuple[str, ...]
    fixed: tuple[str, ...]
    prices: tuple[str, ...]
    size_name: str | None
    offsets: Floats
    trend: str | None

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.outputs, *self.fixed, *self.prices)

    def cost(self, rows: Rows) -> Floats:
        return rows.numbers[:, 0]

    def levels(self, rows: Rows) -> Floats:
        return rows.numbers[:, 1 : 1 + len(self.names)]

    def size(self, rows: Rows) -> Floats:
        if self.size_name is None:
            return self.levels(rows)[:, : len(self.outputs)].sum(axis=1)
        return rows.numbers[:, [self.cost_name, *self.names, self.size_name].index(self.size_name)]

    def y(self, rows: Rows) -> Floats:
        return np.log(self.cost(rows) / self.levels(rows)[:, -1])

    def x(self, rows: Rows) -> Floats:
        return self.regressors(self.levels(rows), rows.time)

    @property
    def size_label(self) -> str:
        return self.size_name or "sum of outputs"

    @property
    def y_label(self) -> str:
        return f"log({self.cost_name} / {self.prices[-1]})"

    @property
    def labels(self) -> tuple[str, ...]:
        quantities = zip((*self.outputs, *self.fixed), self.offsets, strict=True)
        logs = [f"log({offset:g} + {name})" if offset else f"log({name})" for name, offset in quantities]
        time = {"log": ["log(time)"], "linear": ["time"], None: []}[self.trend]
        return (*logs, *(f"log({name} / {self.prices[-1]})" for name in self.prices[:-1]), *time)

    def regressors(self, levels: Floats, periods: NDArray[np.integer] | None) -> Floats:
        """The smoother's x. Dividing by the last price makes cost homogeneous of degree one in prices.

        `periods` are positions in the calendar; None leaves time out.
        """
        count = len(self.offsets)
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = [np.log(levels[:, :count] + self.offsets), np.log(levels[:, count:-1] / levels[:, -1:])]
        if periods is not None and self.trend is not None:
            clock = periods[:, None] + 1.0
            columns.append(np.log(clock) if self.trend == "log" else clock)
        return np.hstack(columns)

    def scaled(self, levels: Floats, factor: Floats | float, scale_fixed: bool) -> Floats:
        """The levels with the outputs, and perhaps the fixed inputs, multiplied by each row's factor."""
        grown = levels.copy()
        grown[:, : len(self.outputs) + scale_fixed * len(self.fixed)] *= np.reshape(factor, (-1, 1))
        return grown


@dataclass(frozen=True)
class Design(CostVariables):
    """The variables with their rows, and the panel that they came from."""

    rows: LongRows
    panel: xr.Dataset

    @property
    def variables(self) -> CostVariables:
        """The part that is small enough to travel with tasks."""
        return CostVariables(*(getattr(self, each.name) for each in fields(CostVariables)))

    @property
    def times(self) -> NDArray[Any]:
        return self.rows.coordinates["time"].to_numpy()

    def periods(self, time: Periods) -> list[int]:
        """The positions of the periods that a user names, each of which must have rows."""
        observed = self.rows.observed
        if time is None:
            return [int(observed[-1])]
        wanted = list(time) if pd.api.types.is_list_like(time) and np.ndim(time) > 0 else [time]
        found = [find_period(period, self.times, self.rows.freq, "each time asked for") for period in wanted]
        lacking = [period for period, position in zip(wanted, found, strict=True) if position not in observed]
        if lacking or not wanted:
            first, last = period_labels(self.times[observed[[0, -1]]], self.rows.freq)
            raise PanelError(
                f"there are no usable rows in {listing(lacking) or 'no period'}; "
                f"they run from {first} to {last}"
            )
        return sorted(set(found))

    def rows_in(self, time: Periods) -> Rows:
        """The rows of these periods, by period and then unit."""
        rows = self.rows.where("time", self.periods(time))
        return rows[np.argsort(rows.time, kind="stable")]

    def rows_of(self, unit: int, time: Periods) -> Rows:
        """One unit's rows: in these periods, or without any in all."""
        rows = self.rows.where("unit", [unit])
        if time is not None:
            rows = rows.where("time", self.periods(time))
        if len(rows) == 0:
            label = self.rows.coordinates["unit"].to_numpy()[unit]
            raise PanelError(f"bank {label} has no usable row{'' if time is None else ' then'}")
        return rows

    @property
    def caveats(self) -> list[str]:
        """What the model's variables say of themselves in their attribute `caveat`."""
        names = (name for term in self.rows.terms.values() for name in term.names if name in self.panel)
        return list(dict.fromkeys(filter(None, (self.panel[name].attrs.get("caveat") for name in names))))

    def row_labels(self, rows: Rows) -> dict[str, NDArray[Any]]:
        return {
            "unit": self.rows.coordinates["unit"].to_numpy()[rows.unit],
            "time": self.times[rows.time],
        }


def specify(
    panel: xr.Dataset,
    cost: str,
    outputs: Terms,
    prices: Terms,
    fixed: Terms,
    discrete: Terms,
    size: str | None,
    offsets: Mapping[str, float] | None,
    trend: str | None,
    where: str | None = None,
) -> Design:
    panel = require_dataset(panel)
    made, paid, held = (
        tuple(term_list(*pair)) for pair in (("outputs", outputs), ("prices", prices), ("fixed", fixed))
    )
    categories = term_list("discrete", discrete)
    if not made or not paid:
        raise PanelError("a cost function needs at least one term in outputs, and one in prices")
    refuse_repeats([cost, *made, *held, *paid, *categories])
    if trend is not None:
        one_of("trend", trend, ("log", "linear"))
    size = size or ("assets" if "assets" in panel.data_vars else None)
    names = list(dict.fromkeys([cost, *made, *held, *paid, *([size] if size else [])]))
    added = _offsets(panel, (*made, *held), offsets or {})
    variables = CostVariables(cost, made, held, paid, size, added, trend)
    rows = gather_rows(panel, names, categories, where, partial(_possible, variables))
    # Where nothing is said, a quantity gets an offset of 1 if it is ever zero.
    added = np.where(np.isnan(added), rows.facts["zeros"] > 0, added)
    return Design(
        cost, made, held, paid, size, added, trend if len(rows.observed) > 1 else None, rows, panel.copy()
    )


def _possible(variables: CostVariables, rows: Rows) -> Rows:
    names, quantities = (variables.cost_name, *variables.names), (*variables.outputs, *variables.fixed)
    for name in (variables.cost_name, *variables.prices):
        rows = rows.without(rows.numbers[:, names.index(name)] <= 0, f"{name} is not positive")
    for name in quantities:
        rows = rows.without(rows.numbers[:, names.index(name)] < 0, f"{name} is negative")
    zeros = (variables.levels(rows)[:, : len(quantities)] == 0).sum(axis=0)
    for name, offset in zip(quantities, variables.offsets, strict=True):
        rows = rows.without(rows.numbers[:, names.index(name)] + offset == 0, f"{name} is zero")
    return replace(rows, counts={**rows.counts, "zeros": zeros})


def _offsets(panel: xr.Dataset, names: Sequence[str], given: Mapping[str, float]) -> Floats:
    """Those that are given or recorded, and NaN for the others."""
    for name, offset in given.items():
        if name not in names or not isinstance(offset, Real) or not 0 <= offset < np.inf:
            raise PanelError(
                f"offsets takes a number of at least 0 for an output or a fixed input, not {name!r}: "
                f"{offset!r}"
            )
    recorded = {name: panel[name].attrs.get("log_offset") for name in names if name in panel.data_vars}
    return np.array([given.get(name, recorded.get(name)) for name in names], dtype=float)
