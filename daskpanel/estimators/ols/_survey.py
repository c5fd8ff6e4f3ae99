"""A model's options, and the first look at its rows: which are used, and which clusters they fall in."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from daskpanel._errors import PanelError, counted
from daskpanel.engine._blocks import Blocks
from daskpanel.estimators.ols._groups import Dimension
from daskpanel.estimators.ols._rows import Problem, Rows
from daskpanel.panel._checks import DIMENSIONS, find_name
from daskpanel.panel._units import random_keys
from daskpanel.terms._evaluate import bind
from daskpanel.terms._returns import measure_returns


@dataclass(frozen=True)
class Model:
    """The checked arguments of `ols`."""

    panel: xr.Dataset
    y: str
    x: tuple[str, ...]
    absorb: tuple[str, ...]
    factors: tuple[str, ...]
    weights: str | None
    cluster: tuple[str, ...]
    vcov: str
    correction: str
    lags: int | None
    where: str | None = None

    def bound(self, also: tuple[str, ...] = ()) -> tuple["Model", Problem, Blocks]:
        """The model on only the variables it names, with `also` as further ways of grouping rows."""
        numbers = [self.y, *self.x, *self.factors, *filter(None, [self.weights])]
        labels = [name for name in dict.fromkeys((*self.cluster, *also)) if name not in DIMENSIONS]
        for name in labels:
            if name.isidentifier():
                try:
                    find_name(
                        name, [*DIMENSIONS, *map(str, self.panel.data_vars)], "cluster dimension or variable"
                    )
                except PanelError as error:
                    raise PanelError(f"{error}. A file's ids and dates become 'unit' and 'time'") from None
        bound = bind(self.panel, numbers, labels, where=self.where)
        if bound.evaluator.spans(bound.terms[0]) != set(DIMENSIONS):
            raise PanelError(f"y ({self.y!r}) must vary over both units and periods")
        units, periods = bound.panel.sizes["unit"], bound.evaluator.periods
        terms = dict(zip((*numbers, *labels), bound.terms, strict=True))
        dimensions = {"unit": Dimension("unit", units), "time": Dimension("time", periods)}
        dimensions |= {name: Dimension(name, 0, terms[name]) for name in labels}
        effects = ("unit" in self.absorb, "time" in self.absorb)
        offsets = np.zeros((len(self.x) + 1 + (not self.absorb), periods))
        problem = Problem(
            bound.evaluator,
            terms,
            self.y,
            self.x,
            self.factors,
            self.weights,
            *effects,
            np.zeros(periods, bool),
            offsets,
            dimensions,
        )
        return replace(self, panel=bound.panel), problem, bound.blocks


def survey(rows: Rows) -> dict[str, Any]:
    problem, sample, weights = rows.problem, rows.sample, rows.weights
    weight = float(len(sample) if weights is None else weights.sum())
    # Units' own effects take the regressors' levels away, so only y's is needed then.
    labels = [problem.y] if problem.unit_effects else [*problem.x, problem.y]
    means, spread = np.zeros(len(labels)), 0.0
    for j, label in enumerate(labels if weight else ()):
        values = sample.column(label)
        means[j] = (values.sum() if weights is None else weights @ values) / weight
        if label == problem.y:
            values = rows.weighted(values - means[j])
            spread = float(values @ values)
    found, lacking = {}, {}
    for name, dimension in problem.dimensions.items():
        if dimension.term is not None:
            codes, distinct = problem.evaluator.labels(dimension.term, rows.block, rows.cells)
            counts = np.bincount(codes + 1, minlength=len(distinct) + 1)
            found[name], lacking[name] = [distinct[counts[1:] > 0]], int(counts[0])
    factors = {label: problem.terms[label] for label in problem.factors}
    return {
        "per_period": rows.cells.by_period,
        "units": int(np.count_nonzero(rows.cells.by_unit)),
        "left_out": sample.left_out,
        "parts": [(weight, means, spread)],
        "labels": found,
        "lacking": lacking,
        "magnitudes": measure_returns(problem.evaluator, rows.block, problem.terms[problem.y], factors),
    }


def overall_moments(surveyed: dict[str, Any]) -> tuple[Any, float]:
    """The weighted means, and y's sum of squares around its mean."""
    weights, means, spreads = (np.array(column) for column in zip(*surveyed["parts"], strict=True))
    overall = weights @ means / weights.sum()
    return overall, float(spreads.sum() + weights @ (means[:, -1] - overall[-1]) ** 2)


def with_clusters(problem: Problem, surveyed: dict[str, Any]) -> Problem:
    dimensions = dict(problem.dimensions)
    for name, parts in surveyed["labels"].items():
        if surveyed["lacking"][name]:
            raise PanelError(
                f"the cluster variable {name!r} is missing in {counted(surveyed['lacking'][name], 'row')} "
                "that the "
                "model uses; fill it, or blank y there"
            )
        try:
            labels = np.unique(np.concatenate(parts))
        except TypeError:
            raise PanelError(f"the cluster variable {name!r} must be all text or all numbers") from None
        dimensions[name] = replace(
            dimensions[name], size=len(labels), labels=labels, keys=random_keys(labels)
        )
    return replace(problem, dimensions=dimensions)
