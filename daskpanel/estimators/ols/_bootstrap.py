"""Running a cluster bootstrap of a fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from daskpanel._errors import PanelError, listing, warn
from daskpanel._options import one_of, whole_number
from daskpanel.engine._random import WILD_WEIGHTS, all_patterns, pattern_count, resample_counts, wild_weights
from daskpanel.engine._resources import batches
from daskpanel.engine._shared import Shared, map_tasks
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.ols._bootstrap_result import BootstrapResult, Replicates, tabulate
from daskpanel.estimators.ols._clusters import cluster_sums
from daskpanel.estimators.ols._fit import Fit, fit_model
from daskpanel.estimators.ols._imprint import Imprint
from daskpanel.estimators.ols._pairs import pairs_from_sums
from daskpanel.estimators.ols._refits import refits
from daskpanel.estimators.ols._survey import Model
from daskpanel.estimators.ols._wild import wild_forms
from daskpanel.panel._checks import find_name

_BATCH_ENTRIES = 100_000  # clusters x replicates, which then stay in cache
_DOMINANCE = 3.0


@dataclass(frozen=True)
class Plan:
    """The checked arguments of `OlsResult.bootstrap`."""

    kind: str
    weights: str
    impose_null: bool
    by: str | None
    reps: int
    null: float | Mapping[str, float]
    terms: Sequence[str] | None
    level: float
    seed: int

    def __post_init__(self) -> None:
        one_of("kind", self.kind, ("wild", "pairs"))
        one_of("weights", self.weights, WILD_WEIGHTS)
        whole_number("reps", self.reps, 2)


def bootstrap(model: Model, plan: Plan, imprint: Imprint) -> BootstrapResult:
    """`imprint` is the fit's, by which a panel that has since been changed is noticed."""
    if not model.cluster and plan.by is None:
        raise PanelError("the fit has no clusters to resample; give cluster= to ols, or by= here")
    fit = fit_model(
        replace(model, vcov="CRV1" if model.cluster else "HC1"), () if plan.by is None else (plan.by,)
    )
    solution, identified = fit.solution, fit.solution.identified
    imprint.require(Imprint.of(fit))
    counts = dict(zip(model.cluster, fit.scores.counts, strict=False))
    by = solution.problem.dimensions[plan.by or min(counts, key=counts.__getitem__)]
    sums = cluster_sums(fit, by, periods=plan.kind == "wild" and solution.problem.time_effects)
    clusters = len(sums.keys)
    if clusters < 2:
        raise PanelError(f"there is only one cluster of {by.name!r} to resample")

    labels = (
        fit.labels if plan.terms is None else [find_name(term, fit.labels, "term") for term in plan.terms]
    )
    nulls = _nulls(plan.null, labels, fit.labels)
    terms = [j for j in map(fit.labels.index, labels) if identified[j]]
    weights = fit.term_weights()[0]
    parts = np.array(
        [
            w * np.einsum("ab,bc,ac->a", solution.bread, meat, solution.bread)
            for w, meat in zip(weights, fit.scores.meats, strict=True)
        ]
    )
    enumerated = plan.kind == "wild" and pattern_count(plan.weights, clusters) <= plan.reps
    reps = int(pattern_count(plan.weights, clusters)) if enumerated else plan.reps

    if plan.kind == "wild":
        draw = (
            partial(all_patterns, plan.weights, clusters)
            if enumerated
            else partial(wild_weights, plan.weights, plan.seed, sums.keys)
        )
        numbers = (
            _in_batches(partial(_each, wild_forms(fit, by, sums, terms)), draw, clusters, reps)
            if terms
            else np.empty((0, 0, 5))
        )
    else:
        draw = partial(resample_counts, plan.seed, clusters)
        if fit.nests_all_effects(by.name):
            found = _in_batches(
                pairs_from_sums(fit, by, sums),
                draw,
                max([clusters, *counts.values()]),
                reps,
            )
        else:
            found = refits(fit, by, sums.keys, draw, reps, weights)
            found[:, 0] -= solution.estimates
        numbers = np.zeros((reps, len(terms), 5))
        numbers[..., 0], numbers[..., 2] = found[:, 0, terms], found[:, 1, terms]

    imposed = plan.kind == "wild" and plan.impose_null
    gross = np.abs(parts).sum(axis=0)
    replicates = {
        fit.labels[j]: Replicates(
            solution.estimates[j],
            parts[:, j].sum() * (not fit.exact),
            gross[j],
            numbers[:, i].T.copy(),
            imposed,
            enumerated,
        )
        for i, j in enumerate(terms)
    }
    cautions = _cautions(fit, plan, by.name, clusters, parts[:, terms], [fit.labels[j] for j in terms])
    for caution in cautions:
        warn(caution)
    about = {
        "kind": plan.kind,
        "weights": plan.weights if plan.kind == "wild" else None,
        "impose_null": imposed,
        "null": ", ".join(f"{term} = {value:g}" for term, value in nulls.items())
        if any(nulls.values())
        else None,
        "by": by.name,
        "clusters": clusters,
        "studentised": list(model.cluster),
        "correction": model.correction,
        "reps": reps,
        "enumerated": bool(enumerated),
        "level": plan.level,
        "seed": plan.seed,
        "y": model.y,
        "where": model.where,
        "rows_used": fit.sizes.rows,
        "notes": cautions,
    }
    return BootstrapResult(tabulate(replicates, nulls, plan.level), ("term",), about, replicates)


def _nulls(null: Any, labels: list[str], known: list[str]) -> dict[str, float]:
    given = (
        {find_name(term, known, "term"): value for term, value in null.items()}
        if isinstance(null, Mapping)
        else dict.fromkeys(labels, null)
    )
    if not all(isinstance(value, Real) and np.isfinite(float(value)) for value in given.values()):
        raise PanelError(f"null takes a number, or a number for each term as a dictionary, not {null!r}")
    return {label: float(given.get(label, 0)) for label in labels}


def _each(forms: list[Any], weights: Floats) -> Floats:
    numbers = np.stack([form(weights).T for form in forms], axis=1)
    # Equal weights give the sample back, scaled, and must tie with it however far the null is. Their rounding
    # error would grow with that distance, so the parts that are known are set.
    equal = (weights == weights[0]).all(axis=0)
    numbers[equal] *= [0, 0, 1, 0, 0]
    numbers[equal, :, 1] = weights[0, equal, None]
    return numbers


def _in_batches(
    statistic: Callable[[Floats], Floats], draw: Callable[[range], Floats], width: int, reps: int
) -> Floats:
    size = max(64, _BATCH_ENTRIES // width)
    return np.concatenate(
        map_tasks("bootstrap", partial(_run_batch, draw, size), batches(reps, size), Shared(statistic))
    )


def _run_batch(
    draw: Callable[[range], Floats], size: int, batch: range, statistic: Callable[[Floats], Floats]
) -> Floats:
    return np.concatenate(
        [statistic(draw(batch[start : start + size])) for start in range(0, len(batch), size)]
    )


def _cautions(fit: Fit, plan: Plan, by: str, clusters: int, parts: Floats, labels: list[str]) -> list[str]:
    cautions = []
    if plan.kind == "wild" and plan.weights in ("rademacher", "mammen") and clusters < 10:
        cautions.append(
            f"{clusters} clusters allow only {2**clusters} draws of two-point weights; "
            "weights='webb' allows more."
        )
    if len(fit.model.cluster) == 2 and by in fit.model.cluster:
        own = fit.model.cluster.index(by)
        other = fit.model.cluster[1 - own]
        affected = [
            label
            for label, ours, theirs in zip(labels, parts[own], parts[1 - own], strict=True)
            if theirs > _DOMINANCE * ours
        ]
        if affected and (plan.by is None or plan.kind == "pairs"):
            cautions.append(
                f"Most of the variance of {listing(affected)} comes from correlation within {other}, "
                "which draws by "
                f"{by} destroy; by={other!r} is the better choice."
            )
    return cautions
