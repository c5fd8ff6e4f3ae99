"""A regression's checked arguments, from which it is fitted and can be fitted again."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from daskpanel._errors import PanelError
from daskpanel._public._limits import MOST_CLUSTER_WAYS
from daskpanel.estimators.effects._reading import Watch
from daskpanel.estimators.effects._sample import Request
from daskpanel.estimators.effects._source import Read, Source
from daskpanel.estimators.feols._covariance import OVER_TIME, Errors
from daskpanel.estimators.feols._design import factor_of, needs
from daskpanel.terms._formula import Formula, Product, Variable, joined, parse_groups, words
from daskpanel.terms._language import Condition


@dataclass(frozen=True)
class Model:
    """`groups` are those of the errors, and `only` keeps one level of a variable.

    `as_ols` follows `ols` where it differs: text makes no dummies unasked, the effects are solved to twelve digits,
    and their parameters are counted net of the units'.
    """

    data: Any
    ids: tuple[str | None, str | None]
    formula: Formula
    weights: Variable | None
    where: Variable | None
    groups: tuple[Product, ...]
    kind: str
    correction: str
    lags: int | None
    level: float
    only: tuple[Variable, Any] | None = None
    as_ols: bool = False

    @property
    def errors(self) -> Errors:
        groups = {joined(each): factor_of(each) for each in self.groups}
        net = self.as_ols and all(joined(each.parts) in ("unit", "time") for each in self.formula.effects)
        return Errors(self.kind, groups, self.correction, self.lags, net)

    def source(self, texts: Sequence[str] = ()) -> Source:
        """It has the model's columns, and any that the `texts` name."""
        variables = self.variables([self.formula], {}, ())
        names = {name for own in variables for each in own for name in each.term.names}
        source = Source(self.data, names.union(*map(words, texts)), *self.ids)
        if self.as_ols:
            source.text = {}
        return source

    def variables(
        self, formulas: Sequence[Formula], text: Any, further: Sequence[Product]
    ) -> tuple[list[Variable], list[Variable]]:
        """The numbers and the labels that it reads, with these formulas in place of its own."""
        needed = [needs(each, text) for each in formulas]
        numbers = [*(each for own, _ in needed for each in own), *filter(None, [self.weights, self.where])]
        factors = [*(factor for _, own in needed for factor in own), *self.groups, *further]
        return numbers, [*(each for factor in factors for each in factor), *(self.only or ())[:1]]

    def read(
        self,
        source: Source,
        formulas: Sequence[Formula],
        further: Sequence[Product],
        watch: Watch | None = None,
    ) -> Read:
        numbers, labels = (factor_of(tuple(each)) for each in self.variables(formulas, source.text, further))
        return source.read(numbers, labels, [each.y.term for each in formulas], watch=watch)

    def request(
        self, source: Source, read: Read, formulas: Sequence[Formula], also: Sequence[Product]
    ) -> Request:
        """For formulas with the same effects. `also` are further ways of grouping rows."""
        needed = [needs(each, source.text) for each in formulas]
        numbers = [*(each for own, _ in needed for each in own), *filter(None, [self.weights])]
        only = self.only and (
            self.only[0].term,
            read.labels[self.only[0].term].get_indexer([self.only[1]])[0],
        )
        return Request(
            tuple(dict.fromkeys(each.term for each in numbers)),
            tuple(dict.fromkeys(factor_of(each) for _, own in needed for each in own)),
            tuple(dict.fromkeys(factor_of(each.parts) for each in self.formula.effects if each.constant)),
            tuple(dict.fromkeys(map(factor_of, (*self.groups, *also)))),
            self.weights.term if self.weights else None,
            only,
            {
                each.term: each.name
                for own in self.variables(formulas, source.text, also)[::-1]
                for each in own
            },
            Condition(self.where.name, self.where.term) if self.where else None,
        )


def error_groups(source: Source, kind: str, clusters: Sequence[str]) -> tuple[Product, ...]:
    if kind in OVER_TIME:
        ids = {"time": source.time} | ({"unit": source.unit} if kind == "newey-west" else {})
        if not all(ids.values()) or len(set(ids.values())) < len(ids):
            raise PanelError(
                f"vcov={kind!r} needs {' and '.join(f'{name}=' for name in ids)}, each naming its column"
            )
        clusters = [str(name) for name in ids.values()]
    return checked_groups([group for text in clusters for group in parse_groups(text, source.names)], kind)


def checked_groups(groups: Sequence[Product], kind: str) -> tuple[Product, ...]:
    if len(groups) > MOST_CLUSTER_WAYS or len(set(map(frozenset, groups))) < len(groups):
        raise PanelError(
            f"cluster takes up to {MOST_CLUSTER_WAYS} different ways of grouping, not {list(map(joined, groups))!r}"
        )
    if kind == "CRV3" and len(groups) != 1:
        raise PanelError("vcov='CRV3' needs exactly one dimension in cluster=")
    return tuple(groups)
