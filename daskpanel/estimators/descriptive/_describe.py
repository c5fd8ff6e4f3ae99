"""The table of descriptive statistics with which a paper begins."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError
from daskpanel._public import public
from daskpanel._public._limits import MOST_POINTS
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.engine._quantiles import exact_quantiles
from daskpanel.estimators.descriptive._chosen import Chosen, choose
from daskpanel.kernels._groups import add_moments
from daskpanel.panel._calendar import period_labels
from daskpanel.results._base import TableResult
from daskpanel.results._summary import Summary, Table, account
from daskpanel.terms._across import group_quantiles
from daskpanel.terms._evaluate import Binding
from daskpanel.terms._groups import Groups, grouped
from daskpanel.terms._language import Terms
from daskpanel.terms._statistics import from_moments, merged
from daskpanel.terms._tree import ID, TIME, UNIT, Term

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEADS = {"n_rows": "N", "mean": "Mean", "std": "SD", "std_within": "Within SD", "std_between": "Between SD"}


@public
def describe(
    panel: xr.Dataset,
    terms: Terms,
    *,
    where: str | None = None,
    by: str | None = None,
    tau: float | Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
) -> "Description":
    """Each term's count, mean, standard deviation and exact percentiles, over the rows in which it has a value.

    As in Stata's `xtsum`, `std_between` is the deviation of the units' means, and `std_within` that of the values
    less their unit's mean.

    Args:
        where: A condition that selects rows once all terms are evaluated, such as "year(time) >= 2000".
        by: Describe each group apart, such as "style" or "style^year(time)".
        tau: The percentiles, as shares.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=100, months=36)
        >>> dp.describe(panel, ["ret", "log(tna)"])
    """
    chosen, bound, about = choose(panel, terms, where, by)
    shares = sorted(set(np.ravel(tau).tolist()))
    names = ["min", *(f"p{100 * share:.10g}" for share in shares), "max"]
    found = reduce_blocks("describe", bound.blocks, partial(_moments, chosen))
    parts = []
    for label, term in chosen.terms.items():
        groups, places = Groups.united([each for each, _ in found[label]])
        if len(groups) > MOST_POINTS:
            raise PanelError(f"by={by!r} makes more than {MOST_POINTS:,} groups, which is the limit")
        table = _statistics([each for _, each in found[label]], places, len(groups))
        if by is None:
            values = exact_quantiles(bound.blocks, partial(chosen.finite, term), [0, *shares, 1])[None]
        else:
            values = _group_percentiles(chosen, bound, term, [0, *shares, 1], groups)
        if not table["n_rows"].any():
            raise PanelError(f"{label!r} has no finite value" + f" where {where}" * (where is not None))
        parts.append(
            pd.concat([_keys(chosen, bound, groups), table, pd.DataFrame(values, columns=names)], axis=1)
        )
        parts[-1].insert(0, "term", label)
    table, keys = pd.concat(parts, ignore_index=True), list(range(len(chosen.groups)))
    if by is not None:
        table = table.sort_values(keys, kind="stable", ignore_index=True)
        table.insert(0, "group", _group_labels(table[keys], chosen, bound))
    return Description(table.drop(columns=keys), ("group", "term")[by is None :], about | {"by": by})


def _moments(chosen: Chosen, block: Block) -> dict[str, list[tuple[Groups, Any]]]:
    """By group: the moments of the rows, those of the units' means, and the sum of squares within units."""
    cells, by = chosen.cells(block), chosen.groups
    groups, (runs,) = grouped(chosen.evaluator, by, block, [cells])
    pairs, (own,) = grouped(chosen.evaluator, tuple(dict.fromkeys((*by, ID[UNIT]))), block, [cells])
    places, owners = Groups.united([groups, _without_units(pairs, by)])[1]
    homes = np.argsort(places)[owners]
    single = np.arange(len(pairs)), np.ones(len(pairs), np.int64), homes, 0  # each mean is a run of one row
    found = {}
    for label, term in chosen.terms.items():
        values, none = chosen.evaluator.at(term, block, cells), np.empty(0)
        rows, means, units = np.zeros((4, len(groups))), np.zeros((4, len(groups))), np.zeros((4, len(pairs)))
        add_moments(values, none, *runs.layout, rows)
        add_moments(values, none, *own.layout, units)
        add_moments(from_moments("mean", units), none, *single, means)
        squares = np.nan_to_num(from_moments("std", units) ** 2 * (units[1] - 1))
        found[label] = [(groups, (rows, means, np.bincount(homes, squares, len(groups))))]
    return found


def _without_units(pairs: Groups, by: tuple[Term, ...]) -> Groups:
    if ID[UNIT] in by:
        return pairs
    return Groups(pairs.labels[:-1], pairs.keys * (len(pairs.labels) > 1), pairs.periods)


def _statistics(parts: list[Any], places: list[Any], groups: int) -> pd.DataFrame:
    rows, means, squares = zip(*parts, strict=True)
    overall, between = merged(rows, places, groups), merged(means, places, groups)
    within = np.bincount(np.concatenate(places), np.concatenate(squares), groups)
    return pd.DataFrame(
        {
            "n_rows": overall[1].astype(np.int64),
            "n_units": between[1].astype(np.int64),
            "mean": from_moments("mean", overall),
            "std": from_moments("std", overall),
            "std_within": np.sqrt(within / np.where(overall[1] > 1, overall[1] - 1, np.nan)),
            "std_between": from_moments("std", between),
        }
    )


def _group_percentiles(
    chosen: Chosen, bound: Binding, term: Term, levels: list[float], groups: Groups
) -> NDArray[np.float64]:
    options = [
        Term("by", chosen.groups),
        *[Term("among", (each,)) for each in filter(None, [chosen.condition])],
    ]
    stored = any(each.chunks for each in bound.panel.data_vars.values())
    homes = group_quantiles(bound.evaluator, bound.blocks, Term("median", (term, *options)), levels, stored)
    everyone, (own, *places) = Groups.united([groups, *(each for each, _ in homes)])
    found = np.full((len(everyone), len(levels)), np.nan)
    for (_, values), at in zip(homes, places, strict=True):
        found[at] = values.T
    return found[own]


def _keys(chosen: Chosen, bound: Binding, groups: Groups) -> pd.DataFrame:
    labels, times = iter(groups.labels), bound.panel["time"].to_numpy()
    columns = [
        times[groups.periods] if part == ID[TIME] else next(labels)[groups.keys] for part in chosen.groups
    ]
    return pd.DataFrame(dict(enumerate(columns)), range(len(groups)))


def _group_labels(keys: pd.DataFrame, chosen: Chosen, bound: Binding) -> Any:
    """One part keeps its type. Several are joined as text."""
    columns: list[Any] = []
    for part, (_, column) in zip(chosen.groups, keys.items(), strict=True):
        whole = column.dtype.kind == "f" and (column % 1 == 0).all() and (column.abs() < 2**53).all()
        dated = part == ID[TIME] and column.dtype.kind == "M"
        freq = bound.panel["time"].attrs["freq"]
        columns.append(
            period_labels(column.to_numpy(), freq) if dated else column.astype(int) if whole else column
        )
    return (
        columns[0]
        if len(columns) == 1
        else [", ".join(map(str, each)) for each in zip(*columns, strict=True)]
    )


def selection(about: Any) -> dict[str, str]:
    """The facts of a summary."""
    return {"Rows": account(about["rows_used"], about["rows_left_out"])} if about["where"] else {}


@dataclass(frozen=True, eq=False, repr=False)
class Description(TableResult):
    """Descriptive statistics, with a row for each term in each group."""

    def _grid(self) -> pd.DataFrame:
        table = self._table.drop(columns=["n_units", "min", "max"])
        if "group" in table:
            table["group"] = f"{self._about['by']} = " + table["group"].astype(str)
        percentiles = [name for name in table if name[0] == "p"]
        heads = _HEADS | {name: "Median" if name == "p50" else name.upper() for name in percentiles}
        return table.set_index(list(self._keys)).rename(columns=heads)

    def summary(self) -> Summary:
        """The moments, and then the percentiles."""
        table, keys = self._table, list(self._keys)
        table = table.astype(dict.fromkeys(keys, str))
        tables = [Table(table.loc[:, :"std_between"]), Table(table[keys].join(table.loc[:, "min":]))]
        facts = selection(self._about) | ({"Groups": self._about["by"]} if self._about["by"] else {})
        return Summary("Descriptive statistics", facts, tables)

    def plot(self) -> "Figure":
        """Plot each term's percentiles and its mean, in each group."""
        from daskpanel.estimators.descriptive._plots import plot_percentiles

        return plot_percentiles(self._table)
