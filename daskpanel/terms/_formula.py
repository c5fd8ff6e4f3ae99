"""fixest's formulas, such as `y ~ x * small + i(year, ref=2010) | fund + style^month | d ~ z`.

A formula is split into its variables here. What stands inside a call is a term of `_language`.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import accumulate, product
from typing import Any, NoReturn

from daskpanel._errors import PanelError
from daskpanel._public._limits import MOST_MODELS, MOST_NESTING, MOST_TERMS
from daskpanel.terms._language import Term, parse_term
from daskpanel.terms._tree import COMPARISONS

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>[^\W\d][\w.]*)|`(?P<quoted>[^`]+)`"
    r"""|(?P<text>'[^']*'|"[^"]*")|(?P<sign>[<>=!]=|\S)"""
)
_STEPWISE = ("sw", "sw0", "csw", "csw0")


@dataclass(frozen=True)
class Variable:
    """A term with its `name` as written. `kind` is "C" or "i" where the formula asks for dummies."""

    name: str = field(compare=False)
    term: Term
    kind: str = ""
    references: tuple[str | float, ...] = ()


Product = tuple[Variable, ...]  # () is the constant


@dataclass(frozen=True)
class Effect:
    """A coefficient on the constant, and on each of the `slopes`, for every combination of the `parts`."""

    parts: Product
    slopes: Product = ()
    constant: bool = True

    @property
    def name(self) -> str:
        slopes = ", ".join(each.name for each in self.slopes)
        return joined(self.parts) + ((f"[{slopes}]" if self.constant else f"[[{slopes}]]") if slopes else "")


@dataclass(frozen=True)
class Formula:
    """One model. With effects there is no `intercept`, unless none of them has a constant."""

    y: Variable
    x: tuple[Product, ...]
    intercept: bool
    effects: tuple[Effect, ...] = ()
    endogenous: tuple[Product, ...] = ()
    instruments: tuple[Product, ...] = ()

    @property
    def has_constant(self) -> bool:
        return self.intercept or any(effect.constant for effect in self.effects)

    @property
    def name(self) -> str:
        def side(products: tuple[Product, ...]) -> str:
            return " + ".join(joined(each, ":") for each in products)

        x = " + ".join(filter(None, ["" if self.has_constant else "0", side(self.x)])) or "1"
        effects = " + ".join(effect.name for effect in self.effects)
        instrumented = self.endogenous and f"{side(self.endogenous)} ~ {side(self.instruments)}"
        return " | ".join(part for part in (f"{self.y.name} ~ {x}", effects, instrumented) if part)


def joined(variables: Product, sign: str = "^") -> str:
    return sign.join(each.name for each in variables)


def words(text: str) -> set[str]:
    """Whatever may name a column."""
    names = {found["name"] or found["quoted"] for found in _TOKEN.finditer(text)} - {None}
    return {*names, text}


def parse_formula(text: str, variables: Collection[str]) -> tuple[list[Formula], bool]:
    """The models, and whether the formula is written as one for several."""
    parser = _Parser(text, variables)
    return parser.models(), parser.several


def parse_groups(text: str, variables: Collection[str]) -> list[Product]:
    """Ways of grouping rows, such as `fund + style^month`."""
    if text in variables:
        return [(Variable(text, Term("name", value=text)),)]
    return _Parser(text, variables).groups()


def parse_effect(text: str, variables: Collection[str]) -> list[Effect]:
    """What may follow a formula's bar, such as `style^month`."""
    if text in variables:
        return [Effect((Variable(text, Term("name", value=text)),))]
    parser = _Parser(text, variables)
    return parser.alone(parser._effect)


def parse_regressor(text: str, variables: Collection[str]) -> list[Product]:
    """A term; or dummies, such as `i(year, ref=2010)`, as a formula has them."""
    if text in variables or not re.match(r"\s*(i|C)\s*\(", text):
        return [(Variable(text, parse_term(text, variables)),)]
    parser = _Parser(text, variables)
    return parser.alone(parser._interaction)


class _Parser:
    """Recursive descent. A sum is a list of alternatives, since `sw` and `csw` make several models."""

    def __init__(self, text: str, variables: Collection[str]) -> None:
        self._text, self._variables = text, variables
        self._tokens = list(_TOKEN.finditer(text))
        self._next = self._depth = 0
        self.several = False

    @property
    def _place(self) -> int:
        return self._tokens[self._next].start() if self._next < len(self._tokens) else len(self._text)

    def _fail(self, problem: str, place: int | None = None) -> NoReturn:
        place = self._place if place is None else place
        start = max(place - 60, 0)
        shown = re.sub(r"\s", " ", self._text[start : place + 40])
        raise PanelError(
            f"cannot read the formula at character {place + 1}: {problem}\n  {shown}\n  {' ' * (place - start)}^"
        ) from None

    def _unexpected(self, wanted: str) -> NoReturn:
        if self._next >= len(self._tokens):
            self._fail(f"it ends where {wanted} should follow")
        found = self._peek()
        hint = "; arithmetic goes in I(), as in I(x**2) or I(a / b)" if found in "^/*" else ""
        hint = "; a condition goes in I(), as in I(ret < 0)" if found in COMPARISONS else hint
        self._fail(f"{found!r} stands where {wanted} should{hint}")

    @contextmanager
    def _at(self, place: int) -> Iterator[None]:
        try:
            yield
        except PanelError as error:
            self._fail(str(error), place)

    def _peek(self, ahead: int = 0) -> str:
        return self._tokens[self._next + ahead][0] if self._next + ahead < len(self._tokens) else ""

    def _take(self, *signs: str) -> str:
        found = self._peek() if self._peek() in signs else ""
        self._next += bool(found)
        return found

    def _expect(self, sign: str) -> None:
        if not self._take(sign):
            self._unexpected(repr(sign))

    def _opens(self, *functions: str) -> str:
        found = self._peek() if self._peek() in functions and self._peek(1) == "(" else ""
        self._next += 2 * bool(found)
        return found

    def _listed(self, item: Any, separator: str) -> list[Any]:
        found = [item()]
        while self._take(separator):
            found.append(item())
        return found

    def _within(self, count: int, most: int, what: str) -> None:
        if count > most:
            self._fail(f"it makes more than {most:,} {what}, which is the limit")

    def _end(self) -> None:
        if self._peek():
            self._unexpected("'+' or the end")

    def alone(self, item: Any) -> list[Any]:
        found = item()
        if self._peek():
            self._fail("this takes one item; give several as a list")
        return found

    def groups(self) -> list[Product]:
        self._take("~")
        found = self._listed(lambda: tuple(self._listed(self._variable, "^")), "+")
        self._end()
        return found

    def models(self) -> list[Formula]:
        outcomes = self._outcomes()
        self._expect("~")
        sides = [self._resolved(each) for each in self._alternatives(self._product)]
        effects: list[Any] = [[]]
        instrumented: list[Any] = [(), ()]
        if self._peek() == "|" and not self._instruments_follow():
            self._next += 1
            effects = self._alternatives(self._effect)
        if self._take("|"):
            instrumented[0] = self._plain_sum()
            if not self._peek():
                self._fail("this part is for instruments, as in | d ~ z; effects are joined by +")
            self._expect("~")
            instrumented[1] = self._plain_sum()
        self._end()
        self._within(len(outcomes) * len(sides) * len(effects), MOST_MODELS, "models")
        found = []
        for listed, y, (x, intercept) in product(effects, outcomes, sides):
            if any(sign == "-" for sign, _ in listed):
                self._fail("effects can only be added", self._text.index("|"))
            absorbed = tuple(dict.fromkeys(effect for _, own in listed for effect in own))
            constant = intercept and not any(effect.constant for effect in absorbed)
            found.append(Formula(y, x, constant, absorbed, *instrumented))
        return list(dict.fromkeys(found))

    def _instruments_follow(self) -> bool:
        signs = [token[0] for token in self._tokens[self._next + 1 :] if token[0] in ("|", "~")]
        return signs[:1] == ["~"]

    def _outcomes(self) -> list[Variable]:
        if self._opens("c", "sw"):
            self.several, found = True, self._listed(self._variable, ",")
            self._expect(")")
        else:
            found = self._listed(self._variable, "+")
            self.several = len(found) > 1
        if self._peek() == "-":
            self._fail("an outcome that is a difference goes in I(), as in I(ret - rf)")
        return found

    def _alternatives(self, item: Any) -> list[list[tuple[str, Any]]]:
        """The signed items of a sum, for each model."""
        found: list[list[tuple[str, Any]]] = [[]]
        sign = self._take("-") or "+"
        while sign:
            if sign == "+" and (function := self._opens(*_STEPWISE)):
                self.several = True
                steps = self._listed(lambda: [("+", each) for each in self._listed(item, "+")], ",")
                self._expect(")")
                steps = [[]] * function.endswith("0") + (
                    list(accumulate(steps)) if function[0] == "c" else steps
                )
                self._within(len(found) * len(steps), MOST_MODELS, "models")
                found = [before + step for before in found for step in steps]
            else:
                added = item()
                found = [[*before, (sign, added)] for before in found]
            sign = self._take("+", "-")
        return found

    def _resolved(self, items: list[tuple[str, list[Product | None]]]) -> tuple[tuple[Product, ...], bool]:
        """The products in order of their degree, and whether there is an intercept. None stands for `0`."""
        found: dict[frozenset[Variable], Product] = {frozenset(): ()}
        for sign, products in items:
            for each in products:
                if (sign == "+") == (each is not None):
                    found.setdefault(frozenset(each or ()), each or ())
                else:
                    found.pop(frozenset(each or ()), None)
        self._within(len(found), MOST_TERMS, "terms")
        return tuple(sorted(filter(None, found.values()), key=len)), frozenset() in found

    def _plain_sum(self) -> tuple[Product, ...]:
        place, alternatives = self._place, self._alternatives(self._product)
        products, intercept = self._resolved(alternatives[0])
        if len(alternatives) > 1 or not (intercept and products):
            self._fail("this must be a sum of variables, without sw(), csw(), 0 or 1", place)
        return products

    def _product(self) -> list[Any]:
        if number := self._take("0", "1"):
            return [None if number == "0" else ()]
        found = self._interaction()
        while self._take("*"):
            other = self._interaction()
            found = [*found, *other, *self._crossed(found, other)]
        return found

    def _interaction(self) -> list[Product]:
        found = self._factor()
        while self._take(":"):
            found = self._crossed(found, self._factor())
        return found

    def _crossed(self, left: list[Product], right: list[Product]) -> list[Product]:
        self._within(len(left) * len(right), MOST_TERMS, "terms")
        return [tuple(dict.fromkeys(a + b)) for a in left for b in right]

    def _factor(self) -> list[Product]:
        if self._take("("):
            self._depth += 1
            self._within(self._depth, MOST_NESTING, "levels of brackets")
            found = list(self._plain_sum())
            self._expect(")")
            self._depth -= 1
            return found
        if not (kind := self._opens("i", "C", "factor")):
            return [(self._variable(),)]
        others: list[Variable] = []
        first, references = self._argument(), ()
        while self._take(","):
            if self._peek(1) == "=":
                if not self._take("ref"):
                    self._fail(f"{kind}() has only the option ref=")
                self._next += 1
                references = self._references()
            elif kind == "i" and not others:
                others.append(self._argument())
            else:
                self._unexpected("ref=")
        self._expect(")")
        return [(Variable(first.name, first.term, "i" if kind == "i" else "C", references), *others)]

    def _references(self) -> Any:
        closing = ")" if self._opens("c") else "]" if self._take("[") else ""
        found = self._listed(self._label, ",") if closing else [self._label()]
        if closing:
            self._expect(closing)
        return tuple(found)

    def _label(self) -> str | float:
        sign = self._take("-")
        kind = self._tokens[self._next].lastgroup if self._peek() else ""
        if kind != "number" and (sign or kind != "text"):
            self._unexpected("a number or quoted text")
        text = self._peek()
        self._next += 1
        return float(sign + text) if kind == "number" else text[1:-1]

    def _effect(self) -> list[Effect]:
        if self._take("0"):
            return []
        parts = tuple(dict.fromkeys(self._listed(self._variable, "^")))
        if self._peek() in (":", "*", "#"):
            self._fail(
                "effects are interacted with ^, as in style^month, and slopes are written fund[market]"
            )
        if not self._take("["):
            return [Effect(parts)]
        constant = not self._take("[")
        slopes = tuple(dict.fromkeys(self._listed(self._argument, ",")))
        for _ in range(2 - constant):
            self._expect("]")
        return [Effect(parts, slopes, constant)]

    def _variable(self) -> Variable:
        """A name, or a call."""
        place, first = self._place, self._next
        if not self._peek() or self._tokens[first].lastgroup not in ("name", "quoted"):
            self._unexpected("a variable")
        if self._peek(1) == "(" and self._peek() in (*_STEPWISE, "i", "C", "factor"):
            self._fail(f"{self._peek()}() cannot stand here")
        if self._opens("I"):
            term = self._argument().term
            self._expect(")")
            return Variable(self._written(first), term)
        self._next += 1
        if self._take("("):
            self._skip((")",))
            self._expect(")")
        return self._parsed(first, place)

    def _argument(self) -> Variable:
        """A whole term, up to the next comma or closing bracket."""
        if self._peek() == "I" and self._peek(1) == "(":
            return self._variable()
        place, first = self._place, self._next
        self._skip((",", ")", "]"))
        if self._next == first:
            self._unexpected("a variable")
        return self._parsed(first, place)

    def _skip(self, until: tuple[str, ...]) -> None:
        depth = 0
        while self._peek() not in ("", "|", "~") and (depth or self._peek() not in until):
            depth += (self._peek() == "(") - (self._peek() == ")")
            self._next += 1

    def _written(self, first: int) -> str:
        return self._text[self._tokens[first].start() : self._tokens[self._next - 1].end()]

    def _parsed(self, first: int, place: int) -> Variable:
        text = self._written(first)
        with self._at(place):
            term = parse_term(text, self._variables, in_formula=True)
        return Variable(term.names[0] if term.operation == "name" and term.names else text, term)
