"""A block of share classes, which holds all those of its funds, as a block of funds."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskpanel.engine._blocks import Block
from daskpanel.engine._cells import Cells, Ints
from daskpanel.engine._packed import Packed, coded
from daskpanel.engine._scratch import Outcome
from daskpanel.estimators._linear import Flags, Floats
from daskpanel.funds._histories import first, grouped, latest, lifetime, nearest, trimmed, whole
from daskpanel.panel._missing import is_missing

_YEAR = np.timedelta64(round(365.25 * 24), "h")


@dataclass(frozen=True)
class _Shares:
    """How classes count in the results, each of which takes the rows from one of `starts` to the next.

    A mean takes the first of the `weights` that are not all zero. A negative size rules a class out.
    """

    starts: Ints
    weights: Sequence[Floats]
    sizes: Floats

    def mean(self, values: Floats) -> Floats:
        known, means = np.isfinite(values), np.full(len(self.starts), np.nan)
        wanted, filled = np.logical_or.reduceat(known, self.starts), np.where(known, values, 0.0)
        for weights in self.weights:
            if not (lacking := wanted & np.isnan(means)).any():
                break
            total = np.add.reduceat(weights * known, self.starts)
            np.divide(
                np.add.reduceat(weights * filled, self.starts), total, out=means, where=lacking & (total > 0)
            )
        # A value that all classes share comes back to the last digit.
        lowest, highest = (each.reduceat(values, self.starts) for each in (np.fmin, np.fmax))
        return np.where((lowest == highest) & ~np.isnan(means), lowest, means)

    def largest(self, values: NDArray[Any], present: Flags, missing: Any) -> NDArray[Any]:
        """Among classes of one size, the first."""
        sizes, count = np.where(present, self.sizes, -1.0), len(values)
        most = np.maximum.reduceat(sizes, self.starts)
        leading = sizes == most.repeat(np.diff(self.starts, append=count))
        chosen = np.minimum.reduceat(np.where(leading, np.arange(count), count), self.starts)
        return np.where(most >= 0, values[chosen], missing)


@dataclass(frozen=True)
class Combine:
    """`scale` is the return that doubles assets, and infinite if unknown. With `times`, it adds `age`."""

    assets: str
    returns: str
    scale: float
    codes: Sequence[str]
    max_unreported: float
    max_without_return: float
    times: NDArray[Any] | None

    def __call__(self, block: Block) -> Outcome:
        cells, life = self._rows(block.variables)
        assets = np.maximum(block.variables[self.assets].at(cells), 0.0)
        returns = block.variables[self.returns].at(cells) if self.returns in block.variables else np.nan
        known = ~np.isnan(assets)
        alive, last, near = known | ~np.isnan(returns), latest(cells, assets, known), nearest(cells, assets)
        unreported = Packed(life, np.ones(len(life), bool)).at(cells) & ~known
        before, opening = self._opening(cells, last, near, returns)

        owners, periods = block.keys - block.start, cells.shape[1]
        targets = owners.repeat(cells.by_unit) * periods + cells.time
        order = np.argsort(targets, kind="stable")
        funds, starts = grouped((int(owners[-1]) + 1, periods), targets[order])
        total, incomplete = self._total(assets[order], last[order], near[order], unreported[order], starts)
        held = (alive | unreported)[order]
        alive, size = alive[order], np.nan_to_num(near[order])
        by_row = _Shares(
            starts, (opening[order] * alive, size * alive, alive * 1.0), np.where(alive, size, -1)
        )
        average = cells.reduced(np.add, np.nan_to_num(assets)) / periods
        by_class = _Shares(
            np.flatnonzero(np.diff(owners, prepend=-1)), (average, np.ones(len(owners))), average
        )

        found, by_fund, unearned = {}, {}, 0
        for name, each in block.variables.items():
            if not isinstance(each, Packed):
                by_fund[name] = self._combined(name, each, by_class)
            elif name == self.assets:
                found[name] = Packed(funds, total)
            elif each.labels is not None:
                codes = each.at(cells)[order]
                found[name] = Packed(funds, by_row.largest(codes, codes >= 0, -1), each.labels)
            else:
                values = self._combined(name, each.at(cells)[order], by_row)
                if name == self.returns and values.dtype.kind == "f":
                    doubtful = self._unearned(
                        each.at(cells)[order], before[order] * held, opening[order] * held, starts
                    )
                    values[doubtful], unearned = np.nan, int(doubtful.sum())
                found[name] = (
                    Packed(funds, *coded(values)) if values.dtype == object else Packed(funds, values)
                )
        counts = np.add.reduceat(alive, starts, dtype=np.int64)
        found["n_classes"], undated = Packed(funds, np.where(counts > 0, counts, np.nan)), 0
        by_fund.pop("n_classes", None)
        if self.times is not None:
            offered = found.get("first_offer", by_fund.get("first_offer"))
            found["age"], undated = _age(self.times, funds.where(counts > 0), offered)
        return {name: trimmed(each) for name, each in found.items()}, {
            "by_fund": {name: [values] for name, values in by_fund.items()},
            "incomplete": incomplete,
            "unearned": unearned,
            "undated": undated,
        }

    def _rows(self, variables: Mapping[str, Any]) -> tuple[Cells, Cells]:
        """The cells that may bear on a result, and those from each class's first assets or return to its last."""
        signs = [whole(variables[name]) for name in (self.assets, self.returns) if name in variables]
        life = lifetime(reduce(operator.or_, (each.cells.where(each.known) for each in signs)))
        held = (
            each.support if each.blank or name == "age" else each.cells
            for name, each in variables.items()
            if isinstance(each, Packed)
        )
        return reduce(operator.or_, held, life), life

    def _opening(self, cells: Cells, last: Floats, near: Floats, returns: Any) -> tuple[Floats, Floats]:
        """Each class's assets at the start of the period: as reported or else zero, and as reported or inferred."""
        before = np.roll(last, 1)
        before[cells.bounds[:-1][cells.by_unit > 0]] = np.nan
        growth = 1 + np.nan_to_num(returns) / self.scale
        inferred = near / np.where(growth > 0, growth, 1.0)
        return np.nan_to_num(before), np.nan_to_num(np.where(before > 0, before, inferred))

    def _unearned(self, returns: Floats, before: Floats, opening: Floats, starts: Ints) -> Flags:
        """Where classes with a return are too little of their fund. A new class counts only in a new fund."""
        known = np.isfinite(returns)
        lacking, total, first_lacking, first_total = (
            np.add.reduceat(each, starts) for each in (before * ~known, before, opening * ~known, opening)
        )
        most = self.max_without_return
        too_many = np.where(total > 0, lacking > most * total, first_lacking > most * first_total)
        return too_many & np.logical_or.reduceat(known, starts)

    def _total(
        self, assets: Floats, last: Floats, near: Floats, unreported: Flags, starts: Ints
    ) -> tuple[Floats, int]:
        """Each fund's assets, and the count of those that are missing although a class reports."""
        known = ~np.isnan(assets)
        reported, carried, doubtful = (
            np.add.reduceat(np.where(chosen, values, 0.0), starts)
            for chosen, values in ((known, assets), (unreported, np.nan_to_num(last)), (unreported, near))
        )
        reporting = np.logical_or.reduceat(known, starts)
        sound = (doubtful <= self.max_unreported * (reported + doubtful)) | (self.max_unreported == 1)
        return np.where(reporting & sound, reported + carried, np.nan), int((reporting & ~sound).sum())

    def _combined(self, name: str, values: NDArray[Any], shares: _Shares) -> NDArray[Any]:
        kind = values.dtype.kind
        if kind in "bM":
            return (np.logical_or if kind == "b" else np.fmin).reduceat(values, shares.starts)
        if kind in "iuf" and name == "age":
            return np.fmax.reduceat(values, shares.starts)
        if kind in "iuf" and name not in self.codes:
            return shares.mean(values.astype(float, copy=False))
        return shares.largest(values if kind in "iuf" else values.astype(object), ~is_missing(values), np.nan)


def _age(times: NDArray[Any], alive: Cells, offered: Any) -> tuple[Packed, int]:
    """At the start of each period; and how many funds are only known to be as old as the panel."""
    born = times[first(alive, alive.time, np.ones(len(alive), bool), 0)]
    undated = born == times[0]
    if offered is not None:
        if isinstance(offered, Packed):
            offered = offered.cells.reduced(np.fmin, offered.values, offered.missing)
        born, undated = np.fmin(born, offered), undated & np.isnat(offered)
    return Packed(alive, (alive.spread(times) - born.repeat(alive.by_unit)) / _YEAR), int(undated.sum())
