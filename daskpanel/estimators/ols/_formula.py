"""The arguments of `ols`, as the formula and the groups that the pipeline of `feols` takes."""

from collections.abc import Collection, Sequence

from daskpanel._errors import PanelError
from daskpanel.panel._checks import find_name
from daskpanel.terms._formula import (
    Effect,
    Formula,
    Product,
    Variable,
    parse_effect,
    parse_groups,
    parse_regressor,
)
from daskpanel.terms._language import Term, parse_term, refuse_repeats

UNIT = Variable("unit", Term("name", value="unit"))


def variable(text: str, names: Collection[str]) -> Variable:
    return Variable(text, parse_term(text, names))


def formula_of(
    y: str, x: Sequence[str], absorb: Sequence[str], factors: Sequence[str], names: Collection[str]
) -> Formula:
    """The units' own terms are the first effect."""
    refuse_repeats([y, *x, *factors, *["intercept"] * (not absorb)])
    if absorb and not x:
        raise PanelError("x needs at least one term, because the absorbed effects take the intercept")
    outcome = variable(y, names)
    regressors = tuple(each for text in x for each in parse_regressor(text, names))
    effects = [
        each
        for text in absorb
        if text != "unit"
        for each in parse_effect(_known(text, names, "effect"), names)
    ]
    if factors or "unit" in absorb:
        effects.insert(0, Effect((UNIT,), tuple(variable(text, names) for text in factors), "unit" in absorb))
    intercept = not any(effect.constant for effect in effects)
    return Formula(outcome, regressors, intercept, tuple(dict.fromkeys(effects)))


def groups_of(texts: Sequence[str], names: Collection[str]) -> list[Product]:
    """Each is any term, or an interaction."""
    return [
        group
        for text in texts
        for group in (
            parse_groups(text, names)
            if "^" in text
            else [(variable(_known(text, names, "cluster dimension or variable"), names),)]
        )
    ]


def _known(text: str, names: Collection[str], what: str) -> str:
    try:
        return find_name(text, list(names), what) if text.isidentifier() else text
    except PanelError as error:
        raise PanelError(f"{error}. A file's ids and dates become 'unit' and 'time'") from None
