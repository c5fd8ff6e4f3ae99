"""From a formula's products to columns. Text, categories, `C()` and `i()` become dummies."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice, product
from typing import Any

import numpy as np
import pandas as pd

from daskpanel._errors import PanelError, listing, warn
from daskpanel._public._limits import MOST_DUMMIES
from daskpanel.estimators.effects._layout import Absorbed, Column
from daskpanel.estimators.effects._levels import Factor, Levels
from daskpanel.terms._formula import Effect, Formula, Product, Variable, joined
from daskpanel.terms._language import Term

Text = Mapping[str, list[Any]]  # the columns without numbers, with the order of any categories
Named = dict[str, Column]


def is_categorical(variable: Variable, text: Text) -> bool:
    return bool(variable.kind) or (variable.term.operation == "name" and variable.term.value in text)


def factor_of(variables: Product) -> Factor:
    return tuple(each.term for each in variables)


def absorbed(effect: Effect) -> Absorbed:
    return Absorbed(
        effect.name, factor_of(effect.parts), (None,) * effect.constant + factor_of(effect.slopes)
    )


def needs(
    formula: Formula, text: Text, *, regressors_only: bool = False
) -> tuple[list[Variable], list[Product]]:
    """The numbers that a model reads, and its factors."""
    products = (*formula.x, *formula.endogenous, *(() if regressors_only else formula.instruments))
    variables = [variable for each in products for variable in each]
    numbers = [formula.y] * (not regressors_only) + [
        each for each in variables if not is_categorical(each, text)
    ]
    numbers += [slope for effect in formula.effects for slope in effect.slopes]
    factors: list[Product] = [(each,) for each in variables if is_categorical(each, text)]
    return numbers, factors + [effect.parts for effect in formula.effects]


def spelt(label: Any) -> str:
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


@dataclass(frozen=True)
class Design:
    """A model's columns by name. `coding` has each dummy variable's `categories`, in order, and `references`."""

    y: Column
    exogenous: Named
    endogenous: Named
    instruments: Named
    coding: dict[str, dict[str, list[str]]] = field(default_factory=dict)

    @classmethod
    def of(cls, formula: Formula, text: Text, levels: Mapping[Factor, Levels]) -> "Design":
        coder = _Coder(text, levels, formula.has_constant)
        exogenous = ({"intercept": Column()} if formula.intercept else {}) | coder.columns(formula.x)
        if formula.intercept and exogenous["intercept"] != Column():
            raise PanelError("a regressor named 'intercept' cannot stand beside the intercept; rename it")
        seen = set(coder.seen)
        endogenous, coder.seen = coder.columns(formula.endogenous), seen
        y = Column(frozenset([formula.y.term]))
        design = cls(y, exogenous, endogenous, coder.columns(formula.instruments), coder.coding)
        roles = {
            "the outcome": {formula.y.name: design.y},
            "a regressor": exogenous,
            "instrumented": endogenous,
        }
        taken: dict[Column, str] = {}
        for role, columns in (roles | {"an instrument": design.instruments}).items():
            for name, column in columns.items():
                if taken.setdefault(column, role) != role:
                    raise PanelError(f"{name!r} is both {taken[column]} and {role} in {formula.name!r}")
        if len(design.instruments) < len(endogenous):
            raise PanelError(
                f"{formula.name!r} has {len(endogenous)} instrumented regressors, but only "
                f"{len(design.instruments)} of the instruments that they need, one each"
            )
        return design

    @property
    def regressors(self) -> Named:
        """In the order in which they are reported."""
        constant = {name: column for name, column in self.exogenous.items() if column == Column()}
        return constant | self.endogenous | self.exogenous

    @property
    def columns(self) -> list[Column]:
        return [*self.regressors.values(), *self.instruments.values(), self.y]


def _warn_of_numbers(name: str, labels: pd.Index) -> None:
    """One stray word makes text of a column of numbers."""
    odd = pd.to_numeric(pd.Series(labels.astype(str), dtype=object), errors="coerce").isna().to_numpy()
    if odd.mean() < 0.5:
        warn(
            f"{name!r} holds text, so it becomes dummies, though most of it looks like numbers"
            + f" (but for {listing(map(repr, labels[odd]), 3)})" * bool(odd.any())
            + f". Convert it to numbers, or write C({name}) if you mean dummies."
        )


class _Coder:
    """A categorical variable loses its first level where the product without it is in the model, as in R."""

    def __init__(self, text: Text, levels: Mapping[Factor, Levels], constant: bool) -> None:
        self._text, self._levels, self._dummies = text, levels, 0
        self.coding: dict[str, dict[str, list[str]]] = {}
        self.seen: set[frozenset[tuple[Term, bool]]] = {frozenset()} if constant else set()

    def columns(self, products: Sequence[Product]) -> Named:
        found: Named = {}
        for variables in products:
            keys = [(each.term, is_categorical(each, self._text)) for each in variables]
            whole, plain = frozenset(keys), frozenset(key for key in keys if not key[1])
            redundant = [whole - {key} in self.seen for key in keys]
            choices = list(map(self._choices, variables, redundant))
            self._dummies += math.prod(map(len, choices)) * (plain != whole)
            if self._dummies > MOST_DUMMIES:
                raise PanelError(
                    f"{joined(variables, ':')} would bring the dummies to {self._dummies:,}, over the limit of "
                    f"{MOST_DUMMIES:,}; absorb it after the bar instead, as in | a, | a^b or | a[x]"
                )
            complete = not any(each.references for each in variables)
            # The dummies of all combinations add up to the product of the numbers.
            skipped = complete and plain != whole and plain in self.seen and not any(redundant)
            for chosen in islice(product(*choices), int(skipped), None):
                dummies = frozenset(dummy for _, dummy in chosen if dummy)
                found[":".join(name for name, _ in chosen)] = Column(
                    frozenset(term for term, _ in plain), dummies
                )
            self.seen |= (
                {whole, plain} if complete and (len(whole - plain) == 1 or not any(redundant)) else {whole}
            )
        return found

    def _choices(self, variable: Variable, redundant: bool) -> list[tuple[str, Any]]:
        if not is_categorical(variable, self._text):
            return [(variable.name, None)]
        factor = (variable.term,)
        labels = self._levels[factor].index()
        if not variable.kind and labels.dtype.kind not in "biufmM":
            _warn_of_numbers(variable.name, labels)
        order = np.arange(len(labels))
        if variable.term.operation == "name" and (categories := self._text.get(str(variable.term.value))):
            order = np.argsort(pd.Index(categories).get_indexer(labels), kind="stable")
        if len(labels) > 2 * MOST_DUMMIES:  # far too many, whichever are left out
            return [("", None)] * len(labels)
        names = [spelt(label) for label in labels.tolist()]
        references = [spelt(each) for each in variable.references]
        for reference in (each for each in references if each not in names):
            raise PanelError(
                f"{variable.name!r} has no level {reference!r} in the rows used; it has {listing(names, 20)}"
            )
        chosen = [i for i in order.tolist() if names[i] not in references][redundant and not references :]
        self.coding.setdefault("categories", {})[variable.name] = [names[i] for i in order]
        omitted = self.coding.setdefault("references", {}).setdefault(variable.name, [])
        omitted += [names[i] for i in np.setdiff1d(order, chosen).tolist() if names[i] not in omitted]
        return [(f"{variable.name}::{names[i]}", (factor, i)) for i in chosen]
