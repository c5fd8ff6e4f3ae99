"""The pass over the residuals: sums of scores by cluster, and which absorbed terms the clusters nest."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskpanel.engine._blocks import Block
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.ols._groups import Dimension, Grouping, is_local, is_rows
from daskpanel.estimators.ols._rows import Rows, cross_products
from daskpanel.estimators.ols._solve import Reduce, Solution, refined

_MOST_PASSES = 4


@dataclass(frozen=True)
class Nesting:
    """Whether each unit lies within one cluster, and the least and greatest cluster in each period."""

    units: bool
    low: Any
    high: Any

    def __add__(self, other: "Nesting") -> "Nesting":
        return Nesting(
            self.units and other.units, np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        )

    @property
    def periods(self) -> bool:
        return bool((self.low >= self.high).all())


@dataclass(frozen=True)
class Scores:
    """For each grouping: the sum of the outer products of its groups' scores, and their number."""

    meats: list[Floats]
    counts: list[int]
    sums: list[Any]  # a `Keyed` where the groups span blocks
    nesting: dict[str, Nesting]
    unchecked: Floats  # the cross-products of the rows that have leverage 1, if leverage was needed


def score_pass(
    solution: Solution, groupings: list[Grouping], reduce: Reduce, power: int = 0
) -> tuple[Solution, Scores]:
    """Refine the solution and sum its scores. With `power`, squared residuals are over (1 - leverage)^power."""
    for _ in range(_MOST_PASSES):
        found = reduce(partial(_step, solution, groupings, power))
        solution, settled = refined(solution, found["products"])
        if settled:
            break
    parts = found["groups"].values()
    meats = [
        part["meat"] if "meat" in part else part["sums"].values.T @ part["sums"].values for part in parts
    ]
    counts = [part["count"] if "meat" in part else len(part["sums"].keys) for part in parts]
    return solution, Scores(
        meats, counts, [part.get("sums") for part in parts], found["nesting"], found["unchecked"]
    )


def _step(solution: Solution, groupings: list[Grouping], power: int, block: Block) -> dict[str, Any]:
    rows = Rows(solution.problem, block)
    columns = rows.with_residuals(solution.slopes)
    products, residuals = cross_products(columns), columns[-1]
    unchecked = np.zeros_like(products[:-1, :-1])
    if power:
        spare = 1 - leverages(solution, rows)
        unchecked = cross_products(columns[:-1, spare <= 1e-10])
        residuals = residuals / np.where(spare > 1e-10, spare, np.inf) ** (power / 2)
    scores = columns[:-1]
    scores *= residuals
    if solution.problem.repeats is not None:
        dimension, repeats = solution.problem.repeats
        # The copies of a cluster are separate clusters. Each has 1/m of the weighted score, and there are m
        # of them.
        apart = scores / np.sqrt(np.maximum(repeats, 1))[dimension.codes(rows.sample)]
    groups: dict[int, dict[str, Any]] = {}
    for number, grouping in enumerate(groupings):
        split = solution.problem.repeats is not None and (
            not grouping or any(each is dimension for each in grouping)
        )
        own = apart if split else scores
        if is_rows(grouping):
            groups[number] = {"meat": cross_products(own), "count": len(rows.cells)}
            continue
        sums = rows.groups(grouping).sums(own)
        groups[number] = (
            {"meat": sums.values.T @ sums.values, "count": len(sums.keys)}
            if is_local(grouping)
            else {"sums": sums}
        )
    nesting = {
        name: _nesting(each, rows)
        for name, each in solution.problem.dimensions.items()
        if each.term is not None
    }
    return {"products": products, "groups": groups, "nesting": nesting, "unchecked": unchecked}


def _nesting(dimension: Dimension, rows: Rows) -> Nesting:
    codes, cells = dimension.codes(rows.sample), rows.cells
    low, high = np.full(rows.periods, dimension.size), np.full(rows.periods, -1)
    np.minimum.at(low, cells.time, codes)
    np.maximum.at(high, cells.time, codes)
    return Nesting(
        bool((cells.reduced(np.minimum, codes) == cells.reduced(np.maximum, codes)).all()), low, high
    )


def leverages(solution: Solution, rows: Rows) -> Floats:
    """The diagonal of the whole hat matrix: the parts of the units' terms, the periods and the regressors."""
    x, basis = rows.columns[:-1], rows.basis
    found = np.einsum("rn,rn->n", basis, basis) + np.einsum("an,an->n", solution.inverse.matrix[0] @ x, x)
    if solution.system is not None:
        inverse = solution.system.solve(np.eye(rows.periods))
        found += rows.roots**2 * rows.cells.spread(inverse.diagonal())
        for periods, at, (unit, period), band in rows.bands():
            through, own = band @ inverse[periods, periods], basis[:, at]
            found[at] -= 2 * rows.roots[at] * np.einsum("rn,rn->n", own, through[:, unit, period])
            found[at] += np.einsum("nrs,rn,sn->n", np.einsum("rit,sit->irs", through, band)[unit], own, own)
    return found
