"""What goes with two-stage least squares: first stages, tests, and an interval that weak instruments do not spoil.

Every statistic uses the fit's own kind of covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy
from scipy import special

from daskpanel._errors import PanelError
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.effects._scores import Equation
from daskpanel.estimators.effects._within import Within
from daskpanel.estimators.feols._algebra import Block, Regression, regress, span_of
from daskpanel.estimators.feols._covariance import Covariance

WEAK = 10.0  # Staiger and Stock's rule for the first-stage F
Interval = tuple[float, float]


@dataclass(frozen=True)
class Diagnostics:
    """`tests` are the rows of a table. `confidence_set` is None with several instrumented regressors."""

    stages: list[tuple[Regression, Covariance]]
    tests: list[dict[str, Any]]
    confidence_set: list[Interval] | None
    cautions: list[str]


class Instrumented:
    """`blocks` are the covariances that `diagnostics` needs, by purpose."""

    def __init__(
        self,
        within: Within,
        names: Sequence[str],
        fit: Regression,
        exogenous: Floats,
        endogenous: Floats,
        excluded: Floats,
    ) -> None:
        self._root, self._names, self._fit = within.root, names, fit
        everything = np.hstack([exogenous, excluded])
        span, known = span_of(within, everything), span_of(within, exogenous).basis.shape[1]
        # An orthonormal basis of what the instruments add to the exogenous regressors.
        self._added = added = (everything @ span.mix)[:, known:].T
        self._stages = [regress(within, own, everything) for own in endogenous.T]
        self._endogenous, count = endogenous, len(names)
        if fit.rank < known + count:
            raise PanelError(
                f"the instruments do not identify {', '.join(names)}: beyond the effects and the other regressors, "
                "they or the instrumented regressors are constant or collinear"
            )
        self.blocks: dict[Any, Block] = {}
        self._conditional = []
        for j, stage in enumerate(self._stages):
            self.blocks["stage", j] = Block([stage.equation], stage)
            others = np.hstack([exogenous, np.delete(endogenous, j, axis=1)])
            self._conditional.append(regress(within, endogenous[:, j], others, everything).equation.residual)
            left = regress(within, self._conditional[j], everything).equation.residual
            self.blocks["strength", j] = Block([Equation(added, stage.equation.residual)], stage)
            self.blocks["conditional", j] = Block([Equation(added, left)] * (count > 1), stage)
        errors = np.array([stage.equation.residual for stage in self._stages]).T
        self._control = regress(within, fit.equation.residual, np.hstack([exogenous, endogenous, errors]))
        self.blocks["endogeneity"] = Block([self._control.of(slice(-count, None))], self._control)
        self.blocks["moments"] = Block([Equation(added, fit.equation.residual)] * (len(added) > count), None)
        reduced = regress(within, fit.equation.residual, everything).equation.residual
        self.blocks["set"] = Block(
            [Equation(added, reduced), Equation(added, errors[:, 0])] * (count == 1), self._stages[0]
        )
        self.blocks = {purpose: block for purpose, block in self.blocks.items() if block.equations}

    def _moments(self, variables: Floats) -> Floats:
        return (self._root @ self._added.T).T @ (self._root @ variables)

    def diagnostics(self, found: dict[Any, Covariance], estimates: Floats, level: float) -> Diagnostics:
        """`estimates` are those of the instrumented regressors."""
        count, width, tests, weak = len(self._names), len(self._added), [], []
        for j, name in enumerate(self._names):
            tests.append(
                _f_test(
                    "first stage", name, self._moments(self._endogenous[:, j]), found["strength", j], width
                )
            )
            if count > 1:
                moments = self._moments(self._conditional[j])
                tests.append(
                    _f_test(
                        "conditional first stage", name, moments, found["conditional", j], width - count + 1
                    )
                )
            if not (tests[-1]["statistic"] >= WEAK or self._stages[j].exact):
                weak.append(f"{name} ({tests[-1]['test']} F = {tests[-1]['statistic']:.3g})")
        gaps = np.where(self._control.span.kept, self._control.estimates, np.nan)[-count:]
        tests.append(_f_test("endogeneity", "", gaps, found["endogeneity"], count))
        if width > count:
            statistic = self._hansen(found["moments"].matrix)
            row = (
                "overidentification",
                "",
                statistic,
                width - count,
                np.nan,
                special.chdtrc(width - count, statistic),
            )
            tests.append(dict(zip(tests[0], row, strict=True)))
        chosen = None
        if count == 1:
            moments = self._moments(np.column_stack([self._fit.equation.residual, self._endogenous]))
            shifts = _accepted(moments[:, 0], moments[:, 1], found["set"], level)
            chosen = [(float(estimates[0] + low), float(estimates[0] + high)) for low, high in shifts]
        cautions = []
        if weak:
            shown = " and ".join(f"[{low:.4g}, {high:.4g}]" for low, high in chosen or ()) or "empty"
            cautions.append(
                f"The instruments are weak for {', '.join(weak)}, so the estimates are biased and their intervals "
                "too narrow."
                + f" The Anderson-Rubin {100 * level:g}% set, which stays valid, is {shown}."
                * (count == 1)
            )
        return Diagnostics(
            [(stage, found["stage", j]) for j, stage in enumerate(self._stages)], tests, chosen, cautions
        )

    def _hansen(self, covariance: Floats) -> float:
        """The least value of the efficient GMM objective, with weights from the fit's residuals."""
        if not _is_regular(covariance) or self._fit.exact:
            return np.nan
        whitened = np.linalg.solve(
            np.linalg.cholesky(covariance),
            self._moments(np.column_stack([self._endogenous, self._fit.equation.residual])),
        )
        return float(np.linalg.qr(whitened)[1][-1, -1] ** 2)


def _is_regular(covariance: Floats) -> bool:
    scale = np.sqrt(np.maximum(covariance.diagonal(), 0))
    return bool((scale > 0).all() and np.linalg.eigvalsh(covariance / scale / scale[:, None])[0] > 1e-12)


def _wald(gaps: Floats, covariance: Floats) -> float:
    regular = _is_regular(covariance) and np.isfinite(gaps).all()
    return float(gaps @ np.linalg.solve(covariance, gaps)) if regular else np.nan


def _f_test(test: str, term: str, gaps: Floats, covariance: Covariance, count: int) -> dict[str, Any]:
    statistic, freedom = _wald(gaps, covariance.matrix) / count, covariance.freedom
    p_value = (
        special.chdtrc(count, count * statistic)
        if np.isinf(freedom)
        else special.fdtrc(count, freedom, statistic)
    )
    return {
        "test": test,
        "term": term,
        "statistic": statistic,
        "df": count,
        "df_denominator": float(freedom),
        "p_value": p_value,
    }


def _accepted(outcome: Floats, regressor: Floats, covariance: Covariance, level: float) -> list[Interval]:
    """The shifts b for which the moments g = outcome - b regressor pass their F test.

    At a limit, c V(b) - g g' is singular. That is quadratic in b, so the limits are among a pencil's eigenvalues.
    """
    width, freedom = len(outcome), covariance.freedom
    if not np.isfinite(covariance.matrix).all():
        return [(-np.inf, np.inf)]
    critical = (
        special.chdtri(width, 1 - level)
        if np.isinf(freedom)
        else width * special.fdtri(width, freedom, level)
    )
    (own, cross), (_, other) = covariance.matrix.reshape(2, width, 2, width).transpose(0, 2, 1, 3)
    scale = np.sqrt(max(np.trace(own), 1e-300))
    unit = scale / np.sqrt(np.trace(other) + regressor @ regressor)
    outcome, regressor = outcome / scale, regressor * (unit / scale)
    own, cross, other = own / scale**2, (cross + cross.T) * (unit / scale**2), other * (unit / scale) ** 2
    constant = critical * own - np.outer(outcome, outcome)
    linear = np.outer(outcome, regressor) + np.outer(regressor, outcome) - critical * cross
    square, zero, one = critical * other - np.outer(regressor, regressor), np.zeros_like(own), np.eye(width)
    roots = scipy.linalg.eigvals(
        np.block([[zero, one], [-constant, -linear]]), np.block([[one, zero], [zero, square]])
    )
    limits = np.unique(roots[np.isfinite(roots) & (roots.imag == 0)].real)
    reach = 2 * np.abs(limits).max(initial=0) + 1
    found: list[Interval] = []
    for low, high in pairwise([-np.inf, *limits, np.inf]):
        b = (max(low, -reach) + min(high, reach)) / 2
        if not _wald(outcome - b * regressor, own - b * cross + b * b * other) > critical:
            found.append((found.pop()[0] if found and found[-1][1] == low else low, high))
    return [(low * unit, high * unit) for low, high in found]
