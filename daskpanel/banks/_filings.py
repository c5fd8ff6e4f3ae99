"""From any regulatory form's items to the cost model's variables: what the forms share.

A *recipe* says how a quantity is made from items. "A + B | C" is A + B where both are reported, and C
elsewhere; so one recipe serves all editions of a form. "B?" counts as zero where it is not reported.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError, counted, listing, warn
from daskpanel.banks._annualize import Quarters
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

NO_PREVIOUS_QUARTER = "the previous quarter is missing, so flows are unknown"
RESTARTED = "an acquisition restarted the income items, so flows are unknown"


@dataclass(frozen=True)
class Accounts:
    """A block's quantities, in the order in which their faults are counted. `inputs` are the prices' divisors.

    `prices` named in `nominal` are in dollars, and the others are rates.
    """

    dollars: dict[str, Floats]
    inputs: dict[str, Floats]
    prices: dict[str, Floats]
    nominal: tuple[str, ...] = ()


@dataclass(frozen=True)
class Form:
    """A kind of filing.

    Attributes:
        needed: Recipes without which no row is usable. One of them is "interest", a year-to-date item.
        optional: Other recipes.
        borrowing: Recipes of purchased funds that count as zero where unreported, each with its first year.
        prefixes: What may precede an item's four characters, in order of preference.
        descriptions: For each description that is kept, the columns that may hold it.
        attributes: Of the variables. A variable may be zero only if it has a positive `log_offset`.
    """

    title: str
    remedy: str
    model: Mapping[str, Any]
    accounts: Callable[["Items"], Accounts]
    needed: Mapping[str, str]
    descriptions: Mapping[str, Sequence[str]]
    attributes: Mapping[str, Mapping[str, Any]]
    optional: Mapping[str, str] = field(default_factory=dict)
    borrowing: Mapping[str, int] = field(default_factory=dict)
    prefixes: tuple[str, ...] = ()

    def spellings(self, item: str) -> tuple[str, ...]:
        item = item.rstrip("?")
        return (
            tuple(prefix + item for prefix in self.prefixes) if self.prefixes and len(item) == 4 else (item,)
        )

    @property
    def items(self) -> list[str]:
        """The names of all columns that it can use."""
        recipes = (*self.needed.values(), *self.optional.values(), *self.borrowing)
        parts = (item for recipe in recipes for terms in _sums(recipe) for item in terms)
        return list(dict.fromkeys(name for item in parts for name in self.spellings(item)))

    def lacking(self, recipe: str, columns: Mapping[str, str]) -> list[str]:
        """Nothing if some way of making the quantity has its columns; else what the newest way lacks."""
        gaps = [
            [item for item in terms if item[-1] != "?" and not set(self.spellings(item)) & set(columns)]
            for terms in _sums(recipe)
        ]
        return gaps[0] if all(gaps) else []


def _sums(recipe: str) -> list[list[str]]:
    return [[item.strip() for item in terms.split("+")] for terms in recipe.split("|")]


class Items:
    """A block's quantities, by the names of their recipes. An item that the panel lacks is blank."""

    def __init__(self, block: Block, form: Form, quarters: Quarters) -> None:
        self._values = {
            name.upper(): each.dense() if isinstance(each, Packed) else each
            for name, each in block.variables.items()
        }
        self._form, self._blank = form, np.full((len(block.keys), len(quarters.year)), np.nan)
        self.year, self.flow = quarters.year, quarters.flow
        self.present = np.any([~is_missing(each) for each in self._values.values() if each.ndim == 2], axis=0)

    def __getitem__(self, name: str) -> Floats:
        recipe = self._form.needed.get(name) or self._form.optional.get(name)
        return self._blank if recipe is None else self.made(recipe)

    def made(self, recipe: str) -> Floats:
        return self._first([np.sum([self._item(item) for item in terms], axis=0) for terms in _sums(recipe)])

    def borrowed(self) -> Floats:
        return np.nansum([self.made(recipe) for recipe in self._form.borrowing], axis=0)

    def _item(self, item: str) -> Floats:
        found = self._first(
            [self._values[name] for name in self._form.spellings(item) if name in self._values]
        )
        return np.where(np.isnan(found), 0.0, found) if item[-1] == "?" else found

    def _first(self, choices: Sequence[Floats]) -> Floats:
        found = self._blank
        for values in choices:
            found = np.where(np.isnan(found), values, found)
        return found


def convert(
    panel: xr.Dataset, form: Form, deflator: Any, base_period: Any, span: str, keep: Terms
) -> xr.Dataset:
    """The form's cost variables at the usable rows, with a count of the others."""
    panel = require_dataset(panel)
    known = {str(name).upper(): str(name) for name in panel.data_vars}
    if lacking := [item for recipe in form.needed.values() for item in form.lacking(recipe, known)]:
        raise PanelError(
            f"the panel lacks the {form.title} items {listing(dict.fromkeys(lacking), 12)}; {form.remedy}"
        )
    kept = {
        name: known[column]
        for name, columns in form.descriptions.items()
        for column in reversed(columns)
        if column in known
    }
    kept |= {
        name: name
        for name in (find_name(each, list(known.values()), "variable") for each in term_list("keep", keep))
    }
    names = [known[name] for name in form.items if name in known]
    bound = bind(panel, names, list(kept.values()))
    quarters = Quarters.of(bound.panel[names], span)
    labels = np.array(period_labels(bound.panel["time"].to_numpy(), "quarterly"))
    index, base = _deflator(bound.panel, deflator, base_period)
    found = reduce_blocks(
        "filings",
        bound.blocks.sized(Sizing(unit_bytes=8 * len(labels) * len(names))),
        partial(_block_variables, form, quarters, index),
    )
    dropped = {reason: int(counts.sum()) for reason, counts in found["dropped"].items() if counts.any()}
    if not found["rows"].any():
        reasons = "; ".join(f"{count:,} where {reason}" for reason, count in dropped.items())
        hint = "; span='year-to-date' needs no previous quarter" * (NO_PREVIOUS_QUARTER in dropped)
        raise PanelError(f"no bank-quarter is usable: {reasons}{hint}")
    if taken := [name for name in kept if name in found["variables"]]:
        raise PanelError(
            f"keep names {listing(map(repr, taken))}, which the cost model makes itself; rename it"
        )
    _warn_of_lost_periods(found, labels)
    _warn_of_absent_borrowing(form, found, quarters, labels, known)

    variables = {
        name: (DIMENSIONS, np.concatenate(parts), dict(form.attributes.get(name, {})))
        for name, parts in found["variables"].items()
    }
    cost = variables["cost"][1]
    usable = xr.DataArray(~np.isnan(cost), dims=DIMENSIONS)
    result = xr.Dataset(variables, bound.panel.coords).assign(
        {
            name: with_room(bound.panel[column]).where(usable).transpose(*DIMENSIONS)
            for name, column in kept.items()
        }
    )
    return result.assign_attrs(
        filing=form.title,
        dollars="nominal" if base is None else f"of {labels[base]}",
        rows_kept=int(found["rows"].sum()),
        rows_dropped=Record(dropped),
        cost_spikes=int((cost[:, 1:-1] > 2 * np.maximum(cost[:, :-2], cost[:, 2:])).sum()),
    )


def _warn_of_lost_periods(found: Mapping[str, Any], labels: Any) -> None:
    reasons, counts = list(found["dropped"]), np.array(list(found["dropped"].values()))
    lost = (found["rows"] == 0) & counts.any(axis=0)
    commonest = counts.argmax(axis=0)
    for reason in np.unique(commonest[lost]):
        periods = labels[lost & (commonest == reason)]
        warn(
            f"no bank is usable in {counted(len(periods), 'quarter')} ({listing(periods)}); "
            f"the commonest reason is that {reasons[reason]}"
        )


def _warn_of_absent_borrowing(
    form: Form, found: Mapping[str, Any], quarters: Quarters, labels: Any, known: Mapping[str, str]
) -> None:
    absent, periods = [], np.zeros(len(labels), bool)
    for (recipe, since), reported in zip(form.borrowing.items(), found["borrowers"], strict=True):
        # Only consolidated filers have foreign offices, and a form leaves their item blank for the others.
        if recipe.startswith("RCFN") and ("RCFD2170" not in known or recipe in known):
            continue
        gaps = (reported == 0) & (found["rows"] > 0) & (quarters.year >= since)
        if gaps.any():
            ways = [" + ".join(terms).replace("?", "") for terms in _sums(recipe)]
            absent.append(ways[0] if form.lacking(recipe, known) else " or ".join(ways))
            periods |= gaps
    if absent:
        warn(
            f"the panel lacks the borrowing items {listing(absent, 6)}; they count as zero, which inflates "
            f"price_funds, in {listing(labels[periods])}"
        )


def _deflator(panel: xr.Dataset, deflator: Any, base_period: Any) -> tuple[Floats, int | None]:
    times = panel["time"].to_numpy()
    if deflator is None:
        if base_period is not None:
            raise PanelError("base_period needs a deflator")
        return np.ones(len(times)), None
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
    return index / index[base], base


def _block_variables(form: Form, quarters: Quarters, index: Floats, block: Block) -> dict[str, Any]:
    items = Items(block, form, quarters)
    with np.errstate(divide="ignore", invalid="ignore"):
        accounts = form.accounts(items)
    faults = {
        NO_PREVIOUS_QUARTER: ~np.isnan(items["interest"]) & np.isnan(items.flow(items["interest"])),
        RESTARTED: quarters.restarted(items["acquired"]),
    }
    for name, values in (accounts.dollars | accounts.inputs | accounts.prices).items():
        faults[f"{name} is missing"] = ~np.isfinite(values)
        faults[f"{name} is negative"] = values < 0
        if not form.attributes.get(name, {}).get("log_offset"):
            faults[f"{name} is zero"] = values == 0
    usable, dropped = items.present, {}
    for reason, fault in faults.items():
        dropped[reason] = (usable & fault).sum(axis=0)
        usable &= ~fault
    variables = {
        name: values / index if name in accounts.dollars or name in accounts.nominal else values
        for name, values in (accounts.dollars | accounts.prices).items()
    }
    order = ("cost", *form.model["outputs"], *form.model["prices"], *form.model["fixed"], "assets")
    return {
        "variables": {name: [np.where(usable, variables[name], np.nan)] for name in order},
        "dropped": dropped,
        "rows": usable.sum(axis=0),
        "borrowers": np.array([(~np.isnan(items.made(recipe))).sum(axis=0) for recipe in form.borrowing]),
    }
