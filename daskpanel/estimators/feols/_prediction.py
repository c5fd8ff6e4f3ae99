"""A fit's effects, and its predictions for any rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError, listing
from daskpanel.engine._pieces import Piece
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.effects._layout import Absorbed, Column
from daskpanel.estimators.effects._levels import Codes, Factor, Levels, crossed
from daskpanel.estimators.effects._numbers import with_numbers
from daskpanel.estimators.effects._source import Limits, Source, opened, uses_history
from daskpanel.estimators.feols._design import absorbed, factor_of, needs
from daskpanel.estimators.feols._fit import Fit
from daskpanel.terms._formula import Formula, joined
from daskpanel.terms._tree import ID, Term


@dataclass(frozen=True)
class Combination:
    """A sum of columns times their `slopes`, and of `effects`, which are by (level, term)."""

    levels: dict[Factor, Levels]
    slopes: dict[Column, float]
    effects: dict[Absorbed, Floats]

    @classmethod
    def net(cls, fit: Fit, multipliers: Floats) -> "Combination":
        """Of a fit's columns, less the effects that were removed from them."""
        within, formula, found = fit.inference.within, fit.model.formula, {}
        for effect in map(absorbed, formula.effects):
            found[effect] = own = -np.einsum("c,clt->lt", multipliers, within.effects[effect])
            own[:, 0] -= own @ [within.layout.centre(effect, term) for term in effect.terms]
        factors = map(factor_of, needs(formula, fit.source.text, regressors_only=True)[1])
        levels = {factor: fit.inference.sample.levels[factor] for factor in factors}
        return cls(levels, dict(zip(fit.columns, multipliers.tolist(), strict=True)), found)

    def places(self, labels: Mapping[Term, pd.Index]) -> dict[Term, Any]:
        """Where other labels are among those of the fit, or -1. A last entry is for the code -1."""
        # A fresh Index each time: pandas builds its hash table lazily, which is not safe across threads.
        return {
            term: np.append(own.copy(deep=True).get_indexer(labels[term]), -1)
            for factor, levels in self.levels.items()
            for term, own in zip(factor, levels.labels, strict=True)
        }

    def at(self, places: dict[Term, Any], piece: Piece) -> Floats:
        """By row; NaN where a number is not finite, or a level was not in the fit."""
        found, positions = np.zeros(piece["rows"]), {}
        for factor, levels in self.levels.items():
            codes = [places[term][piece["label", term]] for term in factor]
            keys = crossed(codes, [len(each) for each in levels.labels])
            positions[factor] = levels.keys.searchsorted(keys).clip(max=len(levels) - 1)
            found[(levels.keys[positions[factor]] != keys) | (np.min(codes, axis=0) < 0)] = np.nan
        with np.errstate(all="ignore"):
            for column, slope in self.slopes.items():
                values: Any = slope
                for term in column.numbers:
                    values = values * piece["number", term]
                for factor, level in column.dummies:
                    values = values * (positions[factor] == level)
                found += values
            for effect, coefficients in self.effects.items():
                for slope_term, own in zip(effect.terms, coefficients.T, strict=True):
                    found += own[positions[effect.factor]] * (
                        1 if slope_term is None else piece["number", slope_term]
                    )
        found[np.isinf(found)] = np.nan
        return found


@dataclass(frozen=True)
class Predictor:
    """It holds coefficients and labels, but no rows."""

    formula: Formula
    numbers: list[Term]
    fitted: Combination
    ids: tuple[str | None, str | None]
    limits: Limits

    @classmethod
    def of(cls, fit: Fit) -> "Predictor":
        formula, within, source = fit.model.formula, fit.inference.within, fit.source
        net = Combination.net(fit, -fit.regression.equation.residual)
        found, constants = net.effects, [effect for effect in net.effects if effect.constant]
        for effect in constants[1:]:
            # In each connected group, the first level of a later effect is 0.
            first, own = found[constants[0]][:, 0], found[effect][:, 0]
            roots, shifts = within.ranks.roots(constants[0].factor, effect.factor), np.zeros(len(first))
            places = np.full(len(first), len(own))
            np.minimum.at(places, roots[len(first) :], np.arange(len(own)))
            shifts[places < len(own)] = own[places[places < len(own)]]
            first += shifts[roots[: len(first)]]
            own -= shifts[roots[len(first) :]]
        slopes = {column: net.slopes[column] for column in fit.design.regressors.values()}
        numbers = [each.term for each in needs(formula, source.text, regressors_only=True)[0]]
        return cls(
            formula, numbers, replace(net, slopes=slopes), (source.unit, source.time), dict(fit.read.limits)
        )

    def fixef(self) -> dict[str, pd.Series]:
        found: dict[str, pd.Series] = {}
        for written, (effect, values) in zip(self.formula.effects, self.fitted.effects.items(), strict=True):
            index = self.fitted.levels[effect.factor].index()
            names = [each.name for each in written.parts]
            index, group = index.set_names(names if len(names) > 1 else names[0]), joined(written.parts)
            keys = [group] * written.constant + [f"{group}[[{slope.name}]]" for slope in written.slopes]
            for key, own in zip(keys, values.T, strict=True):
                found[key] = pd.Series(own, index, name=key, copy=True) + found.get(key, 0)
        return found

    def predict(self, data: Any) -> pd.Series:
        labels = list(dict.fromkeys(term for factor in self.fitted.levels for term in factor))
        names = {name for term in (*self.numbers, *labels) for name in term.names}
        data = opened(data)
        # A table need not have the ids that no term reads.
        terms = [*self.numbers, *labels]
        reads = {name for term in terms for name in term.reads}
        both = isinstance(data, xr.Dataset) or uses_history(terms)
        unit, time = (name if both or key in reads else None for key, name in zip(ID, self.ids, strict=True))
        source = Source(data, names, unit, time)
        if lacking := sorted(names - set(source.names)):
            raise PanelError(f"the data lack {listing(map(repr, lacking))}, which the model needs")
        as_panel = source.needs_panel(terms)
        ids = [Term("name", value=name) for name in (source.unit, source.time) if as_panel]
        read = source.read(self.numbers, [*labels, *ids], limits=self.limits)
        places = self.fitted.places(read.labels)
        steps = [
            partial(
                self._predicted,
                {term: own[maps[term]] for term, own in places.items()},
                {term: maps[term] for term in ids},
            )
            for maps in read.maps
        ]
        values, *codes = map(np.concatenate, zip(*read.pieces.advance("predict", steps)[1], strict=True))
        if as_panel:
            index = pd.MultiIndex(
                [read.labels[term] for term in ids], codes, names=[term.value for term in ids]
            )
        else:
            index = data.index if isinstance(data, pd.DataFrame) else None
        return pd.Series(values, index, name=self.formula.y.name)

    def _predicted(
        self, places: dict[Term, Any], ids: dict[Term, Codes], piece: Piece
    ) -> tuple[Piece, list[Any]]:
        return {}, [
            self.fitted.at(places, with_numbers(piece)),
            *(numbers[piece["label", term]] for term, numbers in ids.items()),
        ]
