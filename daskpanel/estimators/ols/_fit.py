"""A whole fit: the sample, the coefficients, and the pieces of their covariance."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from daskpanel._errors import PanelError
from daskpanel.engine._blocks import Blocks, reduce_blocks
from daskpanel.estimators._corrections import cluster_factors
from daskpanel.estimators.ols._corrections import Sizes
from daskpanel.estimators.ols._groups import Grouping
from daskpanel.estimators.ols._scores import Scores, score_pass
from daskpanel.estimators.ols._solve import Solution, first_solution
from daskpanel.estimators.ols._survey import Model, overall_moments


@dataclass(frozen=True)
class Fit:
    """`groupings` are the terms of the covariance: one, or two and then their intersection."""

    model: Model
    blocks: Blocks
    solution: Solution
    surveyed: dict[str, Any]
    groupings: list[Grouping]
    scores: Scores

    @property
    def labels(self) -> list[str]:
        return ["intercept"] * self.solution.problem.intercept + list(self.model.x)

    @property
    def sizes(self) -> Sizes:
        solution = self.solution
        rows, slopes = int(self.surveyed["per_period"].sum()), int(solution.inverse.kept.sum())
        return Sizes(rows, slopes, solution.unit_terms, solution.period_terms, solution.problem.unit_effects)

    @property
    def exact(self) -> bool:
        """Whether the residuals are only rounding error."""
        solution = self.solution
        return bool(
            solution.products[-1, -1] <= solution.floors[-1] + 1e-26 * overall_moments(self.surveyed)[1]
        )

    def nests_units(self, name: str) -> bool:
        return self.scores.nesting[name].units if name in self.scores.nesting else name == "unit"

    def nests_periods(self, name: str) -> bool:
        return self.scores.nesting[name].periods if name in self.scores.nesting else name == "time"

    def nests_all_effects(self, name: str) -> bool:
        """Whether a cluster can be dropped or repeated without changing the other clusters' absorbed terms."""
        problem = self.solution.problem
        return (not problem.own_terms or self.nests_units(name)) and (
            not problem.time_effects or self.nests_periods(name)
        )

    def term_weights(self) -> tuple[list[float], float]:
        """What multiplies each grouping's meat, sign included, and the degrees of freedom."""
        sizes = self.sizes
        clusters = [grouping[0].name for grouping in self.groupings[:2] if grouping]
        if not clusters:
            return [sizes.rows / sizes.freedom if self.model.vcov == "HC1" else 1.0], sizes.freedom
        nested = (any(map(self.nests_units, clusters)), any(map(self.nests_periods, clusters)))
        factors, freedom = cluster_factors(
            self.model.correction, sizes.rows, sizes.parameters(*nested), self.scores.counts
        )
        return [factor * sign for factor, sign in zip(factors, (1, 1, -1), strict=False)], freedom


def fit_model(model: Model, also: tuple[str, ...] | None = None) -> Fit:
    """`also` is given for a bootstrap, and names any further ways of grouping rows that it will need."""
    narrowed, problem, blocks = model.bound(also or ())
    reduce = partial(reduce_blocks, "ols", blocks)
    needs_system = also is not None or model.vcov in ("HC2", "HC3", "CRV3")
    solution, surveyed = first_solution(problem, blocks, reduce, needs_system)
    chosen = [
        solution.problem.dimensions[name]
        for name in (("time",) if model.vcov == "driscoll-kraay" else model.cluster)
    ]
    groupings: list[Grouping] = [(each,) for each in chosen] + [tuple(chosen)] * (len(chosen) != 1)
    solution, scores = score_pass(solution, groupings, reduce, {"HC2": 1, "HC3": 2}.get(model.vcov, 0))
    fit = Fit(narrowed, blocks, solution, surveyed, groupings, scores)
    for dimension, count in zip(chosen, scores.counts, strict=False):
        if count < 2:
            raise PanelError(
                f"there is only one cluster of {dimension.name!r}; clustered errors need at least two"
            )
    if fit.sizes.freedom < 1:
        raise PanelError(
            f"the model has as many parameters as its {fit.sizes.rows:,} usable rows; "
            "nothing is left to estimate errors"
        )
    return fit
