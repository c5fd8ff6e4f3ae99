"""A fit's effects, and its predictions for any rows."""

from collections.abc import Sequence
from dataclasses import dataclass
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
from daskpanel.estimators.effects._sample import Sample
from daskpanel.estimators.effects._source import Limits, Read, Source, opened, uses_history
from daskpanel.estimators.effects._within import Within
from daskpanel.estimators.feols._algebra import Regression
from daskpanel.estimators.feols._design import Named, factor_of, needs
from daskpanel.terms._formula import Formula, joined
from daskpanel.terms._tree import ID, Term


@dataclass(frozen=True)
class Predictor:
    """It holds coefficients and labels, but no rows. `effects` are by (level, term)."""

    formula: Formula
    numbers: list[Term]
    levels: dict[Factor, Levels]
    slopes: dict[Column, float]
    effects: dict[Absorbed, Floats]
    ids: tuple[str | None, str | None]
    limits: Limits

    @classmethod
    def of(
        cls,
        formula: Formula,
        regressors: Named,
        fit: Regression,
        effects: Sequence[Absorbed],
        within: Within,
        sample: Sample,
        source: Source,
        read: Read,
    ) -> "Predictor":
        found = {
            effect: np.einsum("c,clt->lt", fit.equation.residual, within.effects[effect])
            for effect in effects
        }
        constants = [effect for effect in effects if effect.constant]
        for effect in constants:
            found[effect][:, 0] -= found[effect] @ [
                within.layout.centre(effect, term) for term in effect.terms
            ]
        for effect in constants[1:]:
            # In each connected group, the first level of a later effect is 0.
            first, own = found[constants[0]][:, 0], found[effect][:, 0]
            roots, shifts = within.ranks.roots(constants[0].factor, effect.factor), np.zeros(len(first))
            places = np.full(len(first), len(own))
            np.minimum.at(places, roots[len(first) :], np.arange(len(own)))
            shifts[places < len(own)] = own[places[places < len(own)]]
            first += shifts[roots[: len(first)]]
            own -= shifts[roots[len(first) :]]
        numbers, factors = needs(formula, source.text, regressors_only=True)
        return cls(
            formula,
            [each.term for each in numbers],
            {factor: sample.levels[factor] for factor in map(factor_of, factors)},
            dict(zip(regressors.values(), fit.estimates.tolist(), strict=True)),
            found,
            (source.unit, source.time),
            dict(read.limits),
        )

    def fixef(self) -> dict[str, pd.Series]:
        found: dict[str, pd.Series] = {}
        for written, (effect, values) in zip(self.formula.effects, self.effects.items(), strict=True):
            index = self.levels[effect.factor].index()
            names = [each.name for each in written.parts]
            index, group = index.set_names(names if len(names) > 1 else names[0]), joined(written.parts)
            keys = [group] * written.constant + [f"{group}[[{slope.name}]]" for slope in written.slopes]
            for key, own in zip(keys, values.T, strict=True):
                found[key] = pd.Series(own, index, name=key, copy=True) + found.get(key, 0)
        return found

    def predict(self, data: Any) -> pd.Series:
        labels = list(dict.fromkeys(term for factor in self.levels for term in factor))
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
        known = {
            term: own
            for factor, levels in self.levels.items()
            for term, own in zip(factor, levels.labels, strict=True)
        }
        places = {term: np.append(own.get_indexer(read.labels[term]), -1) for term, own in known.items()}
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
        return {}, [found, *(numbers[piece["label", term]] for term, numbers in ids.items())]
