"""The closure model: a logit of a row's being its unit's last, from which the survival weights are made.

A second logit, on the regressors alone, gives the weights' numerator. The regressors are known before the row's
shock, so that changes no expectation, and it keeps the weights near one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from daskpanel._errors import PanelError, counted
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.engine._packed import Packed
from daskpanel.estimators._linear import Floats, Inverse, diagonals, invert
from daskpanel.estimators.slopes._closures import (
    FEW_CLOSURES,
    Closures,
    count_lives,
    period_totals,
    periods_in,
)
from daskpanel.estimators.slopes._model import Model, Pass
from daskpanel.kernels._abnormal import trailing_abnormal
from daskpanel.terms._sample import Sample

# No term can have these labels.
WEIGHT_COLUMNS = ("`inverse chance`\0", "`usual chance`\0")
_MONTHS = (1, 3, 6, 12, 24)
# A unit's loadings start at the average unit's, with the weight of this many rows.
_PRIOR_ROWS = 4
# Outcomes move this far towards their mean, so that the likelihood has a maximum even where a term separates them.
_SMOOTHING = 1e-6
# Bounds on the square of Newton's step, in standard errors.
_CONVERGED, _NEAR, _MOST_STEPS = 1e-11, 1e-3, 100
_CLOSURES_A_TERM = 5

Moments = Mapping[str, Any]  # the log-likelihood, its gradient, and the information


@dataclass(frozen=True)
class Design:
    """Makes the columns: 1, the regressors, then the trailing returns or the user's terms and their gaps."""

    work: Pass
    closures: Closures
    centres: Floats
    gappy: Any
    average: Floats
    prior: Floats
    spans: Any

    @property
    def names(self) -> list[str]:
        given = [label for label, _ in self.work.closure_terms]
        return [
            "intercept",
            *self.work.regressors,
            *given,
            *(f"abnormal return, last {counted(span, 'period')}" for span in self.spans.tolist()),
            *(f"{label} is missing" for label, gappy in zip(given, self.gappy, strict=True) if gappy),
        ]

    @property
    def models(self) -> tuple[Any, slice]:
        """The columns of the closure model, and of the numerator's."""
        columns, first = np.arange(len(self.names)), 1 + self.work.k
        return np.append(0, columns[first:]) if self.work.closure_terms else slice(None), slice(first)

    def columns(self, sample: Sample) -> Floats:
        work, cells, given = self.work, sample.cells, _given(self.work, sample)
        columns, stop = np.empty((len(self.names), len(cells))), 1 + len(given)
        missing = ~np.isfinite(given)
        columns[0], columns[1:stop] = 1.0, np.where(missing, 0.0, given - self.centres[:, None])
        if work.closure_terms:
            columns[stop:] = missing[work.k :][self.gappy]
        else:
            returns = sample.column(work.labels[-1]) - cells.spread(self.average)
            factors = sample.matrix(work.labels[: work.factors])
            trailing_abnormal(returns, factors, cells.bounds, self.spans, self.prior, columns[stop:])
        return columns


@dataclass(frozen=True)
class Survival:
    design: Design
    coefficients: tuple[Floats, Floats]

    def add_weights(self, sample: Sample) -> None:
        """Give the sample its `WEIGHT_COLUMNS`."""
        columns = self.design.columns(sample)
        full, usual = (b @ columns[own] for b, own in zip(self.coefficients, self.design.models, strict=True))
        for label, values in zip(
            WEIGHT_COLUMNS, (1 + np.exp(full.clip(None, 30)), expit(-usual)), strict=True
        ):
            sample.values[label] = Packed(sample.cells, values).at(sample.frame)


def fit_survival(model: Model) -> tuple[Survival | None, dict[str, Any], list[str]]:
    """The fitted models if there are closures enough, their record for the summary, and cautions."""
    design = _design(model)
    closures = design.closures
    record: dict[str, Any] = {"closures": closures.count, "rows": closures.at_risk, "terms": []}
    if closures.count < FEW_CLOSURES or closures.count == closures.at_risk:
        few = f"only {counted(closures.count, 'closure')}" if closures.count else "no closures"
        caution = (
            f"The sample has {few} to learn from, so the estimate is not weighted by survival. If closed units "
            "were removed from the data, no weights can undo that."
        )
        return None, record, [caution]

    def everywhere(coefficients: list[Floats]) -> list[Moments]:
        step = partial(_block_moments, design, coefficients)
        return list(reduce_blocks("closure-model", model.blocks, step).values())

    # Blocks first solve their own rows, so that few passes over the data are left.
    whole = len(model.blocks) == 1
    step = partial(_block_start, design, _CONVERGED if whole else _NEAR)
    moments = list(reduce_blocks("closure-start", model.blocks, step).values())
    coefficients = [_inverse(each).matrix[0] @ each["weighted"] for each in moments]
    if not whole:
        coefficients, moments = _maximise(everywhere, coefficients, _CONVERGED)
    inverse, names = _inverse(moments[0]), np.array(design.names, dtype=object)[design.models[0]]
    centring = np.eye(len(names))
    centres = np.concatenate([[0], design.centres, np.zeros(len(design.names))])[: len(design.names)]
    centring[0] -= centres[design.models[0]]
    estimates, errors = (
        centring @ coefficients[0],
        np.sqrt(diagonals(centring @ inverse.matrix[0] @ centring.T)),
    )
    record["terms"] = [
        {"term": name, "estimate": float(estimate), "std_error": float(error)}
        for name, estimate, error, kept in zip(names, estimates, errors, inverse.kept[0], strict=True)
        if kept
    ]
    cautions = []
    if closures.count < _CLOSURES_A_TERM * len(record["terms"]):
        cautions.append(
            f"The closure model has {len(record['terms'])} coefficients for {closures.count} closures, so its "
            "weights are noisy; give attrition a shorter list of terms."
        )
    return Survival(design, (coefficients[0], coefficients[1])), record, cautions


def _given(work: Pass, sample: Sample) -> Floats:
    """The regressors and the user's terms, by (term, usable row)."""
    own = [work.evaluator.at(term, sample.block, sample.cells) for _, term in work.closure_terms]
    return np.vstack([sample.matrix(work.regressors), *own])


def _survey(work: Pass, block: Block) -> dict[str, Any]:
    sample = work.sample(block)
    given, factors = _given(work, sample), sample.matrix(work.labels[: work.factors])
    known = np.isfinite(given)
    return {
        "lives": count_lives(sample.cells),
        "sums": np.where(known, given, 0.0).sum(axis=1),
        "known": known.sum(axis=1),
        "returns": period_totals(sample, [work.labels[-1]])[0],
        "factors": factors @ factors.T,
    }


def _design(model: Model) -> Design:
    work = model.whole
    survey = reduce_blocks("closures", model.blocks, partial(_survey, work))
    rows, known = survey["lives"]["rows"], survey["known"]
    for (label, _), count in zip(work.closure_terms, known[work.k :], strict=True):
        if rows.any() and not count:
            raise PanelError(f"{label!r} in attrition is missing in every usable row")
    spans = [] if work.closure_terms else [periods_in(months, work.freq) for months in _MONTHS]
    return Design(
        work,
        Closures.of(survey["lives"]),
        survey["sums"] / np.maximum(known, 1),
        known[work.k :] < rows.sum(),
        survey["returns"] / np.maximum(rows, 1),
        invert(_PRIOR_ROWS * survey["factors"][None] / max(rows.sum(), 1)).matrix[0],
        np.unique(np.array(spans, np.int64)),
    )


def _likelihood(design: Design, block: Block) -> Callable[[list[Floats]], list[Moments]]:
    """Of both models on the block's rows at risk."""
    sample, closures = design.work.sample(block), design.closures
    cells, closed = sample.cells, np.full(len(sample), _SMOOTHING * closures.count / closures.at_risk)
    closed[cells.bounds[1:][cells.by_unit > 0] - 1] += 1 - _SMOOTHING
    at_risk = cells.time < closures.horizon
    columns, closed = design.columns(sample).compress(at_risk, axis=1), closed[at_risk]
    designs = [columns[own] for own in design.models]
    return lambda coefficients: [_moments(*pair, closed) for pair in zip(designs, coefficients, strict=True)]


def _moments(columns: Floats, coefficients: Floats, closed: Floats) -> Moments:
    index = coefficients @ columns
    odds = np.exp(index.clip(-300, 300))
    chance = odds / (1 + odds)
    return {
        "likelihood": closed @ index - np.log1p(odds).sum() - (index - 300).clip(0).sum(),
        "gradient": columns @ (closed - chance),
        "information": (columns * (chance / (1 + odds))) @ columns.T,
    }


def _block_moments(design: Design, coefficients: list[Floats], block: Block) -> dict[int, Moments]:
    return dict(enumerate(_likelihood(design, block)(coefficients)))


def _block_start(design: Design, enough: float, block: Block) -> dict[int, dict[str, Floats]]:
    start = np.zeros(len(design.names))
    start[0] = np.log(design.closures.count / (design.closures.at_risk - design.closures.count))
    found = _maximise(_likelihood(design, block), [start[own] for own in design.models], enough)
    return {
        j: {"information": moments["information"], "weighted": moments["information"] @ coefficients}
        for j, (coefficients, moments) in enumerate(zip(*found, strict=True))
    }


def _inverse(moments: Moments) -> Inverse:
    return invert(moments["information"][None])


def _maximise(
    evaluate: Callable[[list[Floats]], list[Moments]], start: list[Floats], enough: float
) -> tuple[list[Floats], list[Moments]]:
    """Newton's method with halved steps, for several models at once. The last step is taken unchecked."""
    point, moments, length = start, evaluate(start), 1.0
    for _ in range(_MOST_STEPS):
        steps = [_inverse(each).matrix[0] @ each["gradient"] for each in moments]
        trial = [b + length * step for b, step in zip(point, steps, strict=True)]
        if sum(step @ each["gradient"] for step, each in zip(steps, moments, strict=True)) < enough:
            return trial, moments
        found = evaluate(trial)
        before, after = (sum(each["likelihood"] for each in both) for both in (moments, found))
        if after >= before - 1e-12 * abs(before):
            point, moments, length = trial, found, 1.0
        else:
            length /= 2
    if enough == _CONVERGED:
        raise PanelError("the closure model does not converge; give attrition fewer terms, or winsorize them")
    return point, moments
