"""Running a cluster bootstrap of a fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from daskpanel._errors import PanelError, listing, warn
from daskpanel._options import one_of, whole_number
from daskpanel.engine._random import WILD_WEIGHTS, all_patterns, pattern_count, resample_counts, wild_weights
from daskpanel.engine._resources import batches
from daskpanel.engine._shared import Shared, map_tasks
from daskpanel.estimators._linear import Floats, unpacked
from daskpanel.estimators.effects._levels import Factor, Keys
from daskpanel.estimators.feols._fit import Fit
from daskpanel.estimators.resampling._forms import Test
from daskpanel.estimators.resampling._pairs import of_refit, pairs_from_sums
from daskpanel.estimators.resampling._refits import refits
from daskpanel.estimators.resampling._result import BootstrapResult, Replicates, share_beyond, tabulate
from daskpanel.estimators.resampling._sums import nests_all
from daskpanel.estimators.resampling._wild import Wild
from daskpanel.panel._checks import find_name

_BATCH_ENTRIES = 100_000  # clusters x replicates, which then stay in cache
_DOMINANCE, _MANY_FAILURES = 3.0, 0.1

Draw = Callable[[range], Floats]  # by (cluster, replicate)


@dataclass(frozen=True)
class Plan:
    """The checked arguments that say how replicates are drawn."""

    kind: str
    weights: str
    impose_null: bool
    by: str | None
    reps: int
    seed: int

    def __post_init__(self) -> None:
        one_of("kind", self.kind, ("wild", "pairs"))
        one_of("weights", self.weights, WILD_WEIGHTS)
        whole_number("reps", self.reps, 2)


class Bootstrap:
    """Of a fit with CRV1 or HC1 errors. `by` is the name and the factor of the clusters to draw, if they are given."""

    def __init__(self, fit: Fit, plan: Plan, by: tuple[str, Factor] | None) -> None:
        self._fit, self._plan, self._within = fit, plan, fit.inference.within
        sizes, self._groups = self._within.layout.sizes, fit.inference.errors.groups
        self._name, self._by = by or min(self._groups.items(), key=lambda each: sizes[each[1]])
        self._clusters = count = sizes[self._by]
        if count < 2:
            raise PanelError(f"there is only one cluster of {self._name!r} to resample")
        self._enumerated = plan.kind == "wild" and pattern_count(plan.weights, count) <= plan.reps
        self._reps = int(pattern_count(plan.weights, count)) if self._enumerated else plan.reps
        keys = fit.random_keys(self._by)
        self._draw: Draw = partial(wild_weights, plan.weights, plan.seed, keys)
        if self._enumerated or plan.kind == "pairs":
            draw = (
                partial(all_patterns, plan.weights)
                if self._enumerated
                else partial(resample_counts, plan.seed)
            )
            self._draw = partial(_reordered, partial(draw, count), np.argsort(np.argsort(keys)))
        self._parts, self._rows = fit.covariance.parts, fit.inference.sample.rows
        self._coordinates = fit.regression.coordinates(self._within, fit.regression.equation.influence)

    def each_term(self, terms: Sequence[str] | None, null: Any, level: float) -> BootstrapResult:
        fit, plan, names = self._fit, self._plan, list(self._fit.design.regressors)
        labels = names if terms is None else [find_name(term, names, "term") for term in terms]
        nulls = _nulls(null, labels, names)
        chosen = [j for j in map(names.index, labels) if fit.regression.span.identified[j]]
        run = self._wild_terms if plan.kind == "wild" else self._pairs
        numbers = run(self._coordinates[chosen]) if chosen else []
        parts = np.array([part.weight * part.meat.diagonal() for part in self._parts])
        imposed = plan.kind == "wild" and plan.impose_null
        replicates = {
            names[j]: Replicates(
                fit.regression.estimates[j],
                parts[:, j].sum() * (not fit.regression.exact),
                np.abs(parts[:, j]).sum(),
                own,
                imposed,
                self._enumerated,
            )
            for j, own in zip(chosen, numbers, strict=True)
        }
        about = {
            "kind": plan.kind,
            "weights": plan.weights if plan.kind == "wild" else None,
            "impose_null": imposed,
            "null": ", ".join(f"{term} = {value:g}" for term, value in nulls.items())
            if any(nulls.values())
            else None,
            "by": self._name,
            "clusters": self._clusters,
            "studentised": list(self._groups),
            "correction": fit.model.correction,
            "reps": self._reps,
            "enumerated": bool(self._enumerated),
            "level": level,
            "seed": plan.seed,
            "y": fit.model.formula.y.name,
            "where": fit.model.where and fit.model.where.name,
            "rows_used": self._rows,
            "notes": self._warn(chosen),
        }
        return BootstrapResult(tabulate(replicates, nulls, level), ("term",), about, replicates)

    def _wild_terms(self, contrasts: Floats) -> list[Floats]:
        """Under a null that lies d below an estimate, the restricted residuals are e + d a / a'a, where a has the
        rows' weights in that estimate. So e and a are the sources, and give the test of every null."""
        regression, lengths = self._fit.regression, np.linalg.norm(contrasts, axis=1)
        tests = [
            Test(own[None], np.array([regression.equation.residual, own @ regression.hat]), 2)
            for own in contrasts / lengths[:, None]
        ]
        found, equal = self._wild(tests)
        for numbers, length in zip(found, lengths, strict=True):
            numbers *= length ** np.array([1, 0, 2, 1, 0])[:, None]
            # Equal weights give the sample back, scaled, and must tie with it however far the null is. Their
            # rounding error would grow with that distance, so the parts that are known are set.
            numbers[:, equal != 0] *= np.array([0, 0, 1, 0, 0])[:, None]
            numbers[1] += equal
        return found

    def _pairs(self, contrasts: Floats) -> list[Floats]:
        regression, within = self._fit.regression, self._within
        variables = np.vstack([regression.hat, regression.equation.residual])
        if nests_all(within, self._by):
            statistic = pairs_from_sums(within, self._rows, self._by, self._parts, variables, contrasts)
            widest = max(within.layout.sizes[each] for each in (self._by, *self._groups.values()))
            found = self._in_batches(statistic, widest)
        else:
            of_each = partial(of_refit, self._by, self._parts, contrasts)
            found = refits(within, self._rows, self._by, variables, self._draw, self._reps, of_each)
        numbers = np.zeros((len(contrasts), 5, self._reps))
        numbers[:, [0, 2]] = found.T
        return list(numbers)

    def joint(self, matrix: Floats, values: Floats) -> pd.Series:
        """The wild bootstrap of the F statistic for `matrix` @ coefficients = `values`."""
        regression, count = self._fit.regression, len(matrix)
        contrasts, triangle = np.linalg.qr((matrix @ self._coordinates).T)
        gaps = np.linalg.solve(triangle.T, matrix @ regression.estimates - values)
        matrix, vectors = np.linalg.solve(triangle.T, matrix), contrasts.T @ regression.hat
        parts = np.array([part.weight * matrix @ part.meat @ matrix.T for part in self._parts])
        gross = np.abs(parts.diagonal(axis1=1, axis2=2)).sum(axis=0)
        observed = _f_statistics(gaps[None], parts.sum(axis=0)[None], gross)[0]
        if np.isnan(observed):
            raise PanelError(
                "the covariance of these restrictions is not positive: they outnumber the clusters, or errors "
                "in several ways have a negative eigenvalue. Test fewer, or cluster in one way"
            )
        residuals = regression.equation.residual + self._plan.impose_null * gaps @ vectors
        (numbers,), equal = self._wild([Test(contrasts.T, np.vstack([residuals, vectors]), 1)])
        draws = _f_statistics(numbers[:count].T, unpacked(numbers[count:].T, count), gross)
        draws[equal != 0] = observed * self._plan.impose_null
        self._warn(np.flatnonzero(matrix.any(axis=0)).tolist())
        if (failed := int(np.isnan(draws).sum())) > _MANY_FAILURES * self._reps:
            warn(
                f"{failed:,} of {self._reps:,} replicates had a covariance that is not positive, and are left out, so "
                "this p-value is unreliable. Test fewer restrictions, or cluster in one way."
            )
        p_value = share_beyond(np.sqrt(draws), np.sqrt(observed), self._enumerated)
        return pd.Series(
            {"statistic": observed, "df": count, "p_value": p_value, "reps": self._reps, "failed": failed}
        )

    def _wild(self, tests: list[Test]) -> tuple[list[Floats], Floats]:
        """Each test's (number, replicate) numbers; and each replicate's weight if all clusters share it, or 0."""
        wild = Wild(self._within, self._rows, self._by, self._fit.regression.hat, self._parts)
        forms = [wild.form(test) for test in tests]
        if all(forms):
            found = self._in_batches(partial(_of_forms, forms), self._clusters)
        else:
            mixed = [form or partial(wild.by_passes, test) for form, test in zip(forms, tests, strict=True)]
            found = _run_batch(
                self._draw, wild.pass_size(tests[0]), range(self._reps), partial(_of_forms, mixed)
            )
        return np.split(found.T[1:].copy(), len(tests)), found[:, 0]

    def _in_batches(self, statistic: Callable[[Floats], Floats], width: int) -> Floats:
        size = max(64, _BATCH_ENTRIES // width)
        step = partial(_run_batch, self._draw, size)
        return np.concatenate(map_tasks("bootstrap", step, batches(self._reps, size), Shared(statistic)))

    def _warn(self, chosen: list[int]) -> list[str]:
        plan, count, cautions = self._plan, self._clusters, []
        if plan.kind == "wild" and plan.weights in ("rademacher", "mammen") and count < 10:
            cautions.append(
                f"{count} clusters allow only {2**count} draws of two-point weights; weights='webb' allows more."
            )
        names = list(self._fit.design.regressors)
        ways = {
            name: part.weight * part.meat.diagonal()
            for name, part in zip(self._groups, self._parts, strict=False)
        }
        for other, variances in ways.items() if self._name in ways else ():
            affected = [names[j] for j in chosen if variances[j] > _DOMINANCE * ways[self._name][j]]
            if affected and (plan.by is None or plan.kind == "pairs"):
                cautions.append(
                    f"Most of the variance of {listing(affected)} comes from correlation within {other}, "
                    f"which draws by {self._name} destroy; by={other!r} is the better choice."
                )
        for caution in cautions:
            warn(caution)
        return cautions


def _nulls(null: Any, labels: list[str], known: list[str]) -> dict[str, float]:
    given = (
        {find_name(term, known, "term"): value for term, value in null.items()}
        if isinstance(null, Mapping)
        else dict.fromkeys(labels, null)
    )
    if not all(isinstance(value, Real) and np.isfinite(float(value)) for value in given.values()):
        raise PanelError(f"null takes a number, or a number for each term as a dictionary, not {null!r}")
    return {label: float(given.get(label, 0)) for label in labels}


def _reordered(draw: Draw, places: Keys, batch: range) -> Floats:
    return draw(batch)[places]


def _of_forms(forms: list[Any], weights: Floats) -> Floats:
    return np.vstack([weights[0] * (weights == weights[0]).all(axis=0), *(form(weights) for form in forms)]).T


def _run_batch(draw: Draw, size: int, batch: range, statistic: Callable[[Floats], Floats]) -> Floats:
    return np.concatenate(
        [statistic(draw(batch[start : start + size])) for start in range(0, len(batch), size)]
    )


def _f_statistics(gaps: Floats, covariances: Floats, gross: Floats) -> Floats:
    """NaN where a covariance is not positive, on the scale of the `gross` variances."""
    scale = np.sqrt(np.where(gross > 0, gross, np.inf))
    values, vectors = np.linalg.eigh(covariances / scale / scale[:, None])
    along = np.einsum("bij,bi->bj", vectors, gaps / scale)
    return (along**2 / np.where(values > 1e-12, values, np.nan)).mean(axis=1)
