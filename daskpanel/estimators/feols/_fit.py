"""Fitting models: their sample, the removal of their effects, their coefficients and their covariance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from daskpanel.engine._run import _serial_blas
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.effects._gradients import AIM
from daskpanel.estimators.effects._inverse import EffectsInverse, Partition
from daskpanel.estimators.effects._layout import Absorbed, Column
from daskpanel.estimators.effects._levels import Factor, Keys
from daskpanel.estimators.effects._reading import Watch
from daskpanel.estimators.effects._sample import select
from daskpanel.estimators.effects._source import Read, Source
from daskpanel.estimators.effects._within import Within, remove_effects
from daskpanel.estimators.feols._algebra import Block, Regression, regress
from daskpanel.estimators.feols._covariance import OVER_TIME, Covariance, Inference
from daskpanel.estimators.feols._design import Design, Named, absorbed, factor_of, needs
from daskpanel.estimators.feols._instruments import Instrumented
from daskpanel.estimators.feols._model import Model
from daskpanel.panel._units import random_keys
from daskpanel.terms._formula import Formula, Product

_TWELVE_DIGITS = 1e-24


@dataclass(frozen=True)
class Fit:
    """It still holds the rows. `covariances` has the "fit"'s, and those that the tests of any instruments need."""

    model: Model
    source: Source
    read: Read
    inference: Inference
    columns: list[Column]
    design: Design
    regression: Regression
    instrumented: Instrumented | None
    covariances: dict[Any, Covariance]

    @property
    def covariance(self) -> Covariance:
        return self.covariances["fit"]

    def random_keys(self, factor: Factor) -> Keys:
        """Each level's key to the random streams. A panel's ids have the keys that all other estimators use."""
        labels = self.inference.sample.levels[factor].index()
        if isinstance(labels, pd.MultiIndex):
            return np.arange(len(labels))
        (term,), source = factor, self.source
        dimension = source.ids.get(str(term.value)) if source.is_panel and term.operation == "name" else None
        if dimension is None:
            return random_keys(labels.to_numpy())
        index = source.panel.get_index(dimension).sort_values()
        places = index.get_indexer(labels)
        return random_keys(index.to_numpy())[places] if dimension == "unit" else places


def chosen(columns: Sequence[Column], named: Named) -> Floats:
    """As a (column, variable) matrix."""
    places = {column: i for i, column in enumerate(columns)}
    return np.eye(len(places))[:, [places[column] for column in named.values()]]


def fit_model(
    model: Model, source: Source | None = None, also: Sequence[Product] = (), watch: Watch | None = None
) -> Fit:
    """`also` are further ways of grouping rows, whose levels the fit keeps."""
    source = source or model.source()
    read = model.read(source, [model.formula], also, watch)
    with _serial_blas:
        return next(fit_models(model, [model.formula], source, read, also, last=True))


def fit_models(
    base: Model, formulas: Sequence[Formula], source: Source, read: Read, also: Sequence[Product], last: bool
) -> Iterator[Fit]:
    """Models with the same effects and the same rows share the work of removing the effects.

    If this is the `last` use of what was read, it is freed.
    """
    batches: dict[Any, list[Formula]] = {}
    for formula in formulas:
        numbers, factors = needs(formula, source.text)
        keys = {("number", each.term) for each in numbers} | {
            ("label", each.term) for own in factors for each in own
        }
        batches.setdefault((formula.effects, frozenset(keys & read.gaps)), []).append(formula)
    for number, batch in enumerate(batches.values(), 1):
        model, effects = replace(base, formula=batch[0]), list(map(absorbed, batch[0].effects))
        request = model.request(source, read, batch, also)
        sample = select(read, request, last and number == len(batches))
        designs = [Design.of(each, source.text, sample.levels) for each in batch]
        columns = list(dict.fromkeys(column for design in designs for column in design.columns))
        outcomes = [columns.index(design.y) for design in designs]
        solving = _preferred(model, effects), _TWELVE_DIGITS if model.as_ols else AIM
        within = remove_effects(
            read, sample, effects, columns, outcomes, request.weights, request.groups, *solving
        )
        within = _exactly_counted(within) if model.errors.net else within
        periods = (
            source.periods(read, sample.levels[request.groups[0]].index())
            if model.kind in OVER_TIME
            else None
        )
        inference = Inference(model.errors, sample, within, periods)
        for formula, design in zip(batch, designs, strict=True):
            yield _fit(replace(model, formula=formula), source, read, inference, columns, design)


def _preferred(model: Model, effects: list[Absorbed]) -> list[Absorbed]:
    """Leverages need an inverse for all effects but the leading one, which the jackknife wants within its clusters."""
    if model.kind == "CRV3":
        return [each for each in effects if set(factor_of(model.groups[0])) <= set(each.factor)]
    return effects if model.kind in ("HC2", "HC3") else []


def _exactly_counted(within: Within) -> Within:
    if within.ranks.exact or not (partition := Partition.of(within)).affordable:
        return within
    leading = within.ranks.by_pairs([within.layout.leading] if within.layout.leading else [])
    return replace(within, rank=leading + EffectsInverse.of(within, partition).rank)


def _fit(
    model: Model, source: Source, read: Read, inference: Inference, columns: list[Column], design: Design
) -> Fit:
    within = inference.within
    squares = dict(zip(columns, within.squares, strict=True))
    # The dummies of combinations that no row has are left out.
    parts = [
        {name: each for name, each in named.items() if squares[each] or len(each.dummies) < 2}
        for named in (design.exogenous, design.endogenous, design.instruments)
    ]
    design = replace(design, exogenous=parts[0], endogenous=parts[1], instruments=parts[2])
    first = chosen(columns, design.exogenous | design.instruments) if design.endogenous else None
    regression = regress(
        within, chosen(columns, {"": design.y})[:, 0], chosen(columns, design.regressors), first
    )
    inference.freedom(regression.rank)
    blocks, instrumented = {"fit": Block([regression.equation], regression)}, None
    if design.endogenous:
        variables = (chosen(columns, each) for each in parts)
        instrumented = Instrumented(within, list(design.endogenous), regression, *variables)
        blocks |= instrumented.blocks
    found = dict(zip(blocks, inference.covariances(list(blocks.values())), strict=True))
    return Fit(model, source, read, inference, columns, design, regression, instrumented, found)
