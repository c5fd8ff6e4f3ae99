"""The coefficients, with unit terms removed block by block and period effects by one exact solve.

With V_i the root weights times unit i's basis, the period effects of a column z solve A tau = sum_i W_i M_i
z_i, where A = diag(sum_i w_i) - sum_i V_i V_i'. That is as many equations as periods, however many units
there are. The factor of A also gives the leverages, the jackknife and the bootstraps. A fit with many periods that
needs none of those goes to `_many_periods`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from daskpanel._errors import PanelError
from daskpanel._public._limits import MOST_PERIOD_EFFECTS
from daskpanel.engine._blocks import Block, Blocks
from daskpanel.estimators._linear import Flags, Floats, Inverse, invert
from daskpanel.estimators.ols._many_periods import remove_periods
from daskpanel.estimators.ols._rows import Problem, Rows, cross_products
from daskpanel.estimators.ols._survey import overall_moments, survey, with_clusters
from daskpanel.kernels._moments import LEVEL_TOLERANCE, RANK_TOLERANCE

Reduce = Callable[[Callable[[Block], Any]], Any]  # runs a step on every block, and merges

_FEW_PERIODS = 1_000
_PERIOD_RANK_TOLERANCE = 1e-9
_PERIOD_NOISE = (
    1e-18  # what is left of a column that period effects explain, as a share of its sum of squares
)
_SETTLED = 1e-11


@dataclass(frozen=True)
class PeriodSystem:
    """A's Cholesky factor on a basis of the periods."""

    periods: int
    chosen: Any
    scale: Floats
    factor: Floats

    @classmethod
    def of(cls, matrix: Floats, weights: Floats) -> "PeriodSystem":
        scale = 1 / np.sqrt(np.where(weights > 0, weights, 1))
        factor, order, rank, _ = linalg.lapack.dpstrf(
            matrix * scale * scale[:, None], tol=_PERIOD_RANK_TOLERANCE
        )
        rank *= bool(
            np.diagonal(matrix * scale**2).max() > _PERIOD_RANK_TOLERANCE
        )  # LAPACK does not test the first pivot
        chosen = order[:rank] - 1
        return cls(len(matrix), chosen, scale[chosen], np.triu(factor[:rank, :rank]))

    def solve(self, sums: Floats) -> Floats:
        """The effects for (period, column) sums; 0 for the periods outside the basis."""
        effects = np.zeros(sums.shape)
        if len(self.chosen):
            scale = self.scale[:, None]
            effects[self.chosen] = scale * linalg.cho_solve(
                (self.factor, False), scale * sums[self.chosen], check_finite=False
            )
        return effects


@dataclass(frozen=True)
class Solution:
    """`slopes` and `inverse` are for the columns less their offsets; `reported` turns slopes into coefficients."""

    problem: Problem
    system: PeriodSystem | None
    unit_terms: int
    period_terms: int
    products: Floats
    floors: Floats
    inverse: Inverse
    slopes: Floats
    levels: Floats

    @property
    def reported(self) -> Floats:
        matrix = np.eye(self.problem.k)
        if self.problem.intercept:
            matrix[0] -= self.levels[:-1]
        return matrix

    @property
    def estimates(self) -> Floats:
        return (
            self.reported @ self.slopes
            + np.eye(1, self.problem.k)[0] * self.levels[-1] * self.problem.intercept
        )

    @property
    def bread(self) -> Floats:
        """Takes a sum of scores to its effect on the coefficients."""
        return self.reported @ self.inverse.matrix[0]

    @property
    def identified(self) -> Flags:
        return self.identified_in(self.inverse, self.products[None, :-1, :-1], ~self.inverse.kept)[0]

    def identified_in(self, inverse: Inverse, products: Floats, dropped: Flags) -> Flags:
        """By (sample, term). Shifting the regressors can hide that a `dropped` one involves the intercept."""
        flags = inverse.identified.copy()
        if self.problem.intercept:
            null, row = (
                (np.eye(self.problem.k) - inverse.matrix @ products) * dropped[:, None],
                self.reported[0],
            )
            flags[:, 0] &= (np.abs(row @ null) <= 1e-7 * np.abs(row) @ np.abs(null)).all(axis=1)
        return flags


def _first_step(problem: Problem, look: bool, solve: bool, block: Block) -> dict[str, Any]:
    rows = Rows(problem, block)
    found: dict[str, Any] = {"survey": survey(rows)} if look else {}
    if solve:
        found |= {
            "products": cross_products(rows.columns),
            "before": rows.squares_before,
            "ranks": rows.rank,
        }
    if solve and problem.time_effects:
        cells, spanned = rows.cells, np.zeros((rows.periods, rows.periods))
        for periods, _, _, band in rows.bands():
            spanned[periods, periods] += cross_products(band.reshape(-1, band.shape[2]).T)
        found |= {
            "spanned": spanned,
            "weights": 1.0 * cells.by_period
            if rows.weights is None
            else cells.period_sums(rows.weights[None])[0],
            "sums": cells.period_sums(rows.weighted(rows.columns)).T,
        }
    return found


def first_solution(
    problem: Problem, blocks: Blocks, reduce: Reduce, needs_system: bool
) -> tuple[Solution, dict[str, Any]]:
    """Settle the sample, removing singletons until none is left, and solve. Also returns the survey."""
    periods = problem.evaluator.periods * problem.time_effects
    if needs_system and periods > MOST_PERIOD_EFFECTS:
        raise PanelError(
            f"HC2, HC3, CRV3 and the bootstraps take at most {MOST_PERIOD_EFFECTS:,} period effects, "
            f"and the panel has {periods:,}"
        )
    many = periods > _FEW_PERIODS and not needs_system
    solving = problem.unit_effects and not many  # otherwise the survey's means are needed first
    while True:
        found = reduce(partial(_first_step, problem, True, solving))
        surveyed = found["survey"]
        alone = (surveyed["per_period"] == 1) & problem.time_effects
        if not alone.any():
            break
        problem, solving = replace(problem, dead_periods=problem.dead_periods | alone), False
    if not surveyed["per_period"].any():
        reasons = "; ".join(
            f"{count:,} where {reason}" for reason, count in surveyed["left_out"].items() if count
        )
        raise PanelError(f"the model has no usable rows: {reasons or 'all values are missing'}")
    problem = with_clusters(problem, surveyed)
    levels = np.zeros(problem.k + 1)
    if not problem.unit_effects:
        levels[problem.intercept :] = overall_moments(surveyed)[0]
    shifted = replace(problem, offsets=np.broadcast_to(levels[:, None], problem.offsets.shape))
    if many and (removed := remove_periods(shifted, levels, blocks, surveyed["per_period"])):
        problem = replace(problem, offsets=shifted.offsets + removed.effects)
        ranks, sums = (removed.unit_terms, removed.period_terms), (removed.products, removed.floors)
        return Solution(problem, None, *ranks, *sums, *_slopes(*sums), levels), surveyed
    return solve_from(problem, levels, reduce, found if solving else None), surveyed


def solve_from(
    problem: Problem, levels: Floats, reduce: Reduce, found: dict[str, Any] | None = None
) -> Solution:
    """Solve on a settled sample. `found` is the first step's result, if it has been run."""
    problem = replace(problem, offsets=np.broadcast_to(levels[:, None], problem.offsets.shape))
    found = found or reduce(partial(_first_step, problem, False, True))
    products, system = found["products"], None
    floors = LEVEL_TOLERANCE * (
        found["before"] + levels**2 * found.get("weights", products[:1, 0] * problem.intercept).sum()
    )
    rough = floors
    if problem.time_effects:
        system = PeriodSystem.of(np.diag(found["weights"]) - found["spanned"], found["weights"])
        effects = system.solve(found["sums"])
        floors, rough = (
            floors + _PERIOD_NOISE * products.diagonal(),
            floors + RANK_TOLERANCE * products.diagonal(),
        )
        products = products - found["sums"].T @ effects
        problem = replace(problem, offsets=problem.offsets + effects.T)
    inverse, slopes = _slopes(products, rough)
    ranks = int(found["ranks"]), 0 if system is None else len(system.chosen)
    return Solution(problem, system, *ranks, products, floors, inverse, slopes, levels)


def _slopes(products: Floats, floors: Floats) -> tuple[Inverse, Floats]:
    inverse = invert(products[None, :-1, :-1], (floors + RANK_TOLERANCE * products.diagonal())[None, :-1])
    return inverse, inverse.matrix[0] @ products[:-1, -1]


def refined(solution: Solution, products: Floats) -> tuple[Solution, bool]:
    """Correct the solution by the cross-products of its explicit residuals, y's being the model's.

    The first solve takes the period effects out of cross-products, which loses digits if they dominate.
    Also says whether the correction was too small to change the residuals.
    """
    inverse, correction = _slopes(products, solution.floors)
    moved = correction @ products[:-1, :-1] @ correction
    same = (inverse.kept == solution.inverse.kept).all()
    settled = bool(
        same and (products[-1, -1] <= solution.floors[-1] or moved <= _SETTLED**2 * products[-1, -1])
    )
    return replace(solution, products=products, inverse=inverse, slopes=solution.slopes + correction), settled
