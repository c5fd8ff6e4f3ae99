"""The language of terms, such as `lag(log(tna))`. Text is parsed into a tree and never executed."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from daskpanel._errors import PanelError, warn
from daskpanel._public._limits import MOST_NESTING, MOST_TOKENS
from daskpanel.panel._checks import find_name

Terms = str | Sequence[str]

# Each function's constant argument, if it has one, with its default.
FUNCTIONS: dict[str, tuple[str, float | None] | None] = {
    "log": None,
    "log1p": None,
    "exp": None,
    "sqrt": None,
    "abs": None,
    "lag": ("k", 1),
    "diff": ("k", 1),
    "rolling_mean": ("k", None),
    "winsorize": ("p", None),
}
_QUOTED, _BRACKETED, _NAME = map(re.compile, (r"`[^`]*`", r"\([^()]*\)", r"\b[^\W\d]"))
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>[^\W\d]\w*)"
    r"|`(?P<quoted>[^`]+)`|(?P<sign>\*\*|[-+*/(),=])|(?P<other>\S))"
)


@dataclass(frozen=True)
class Term:
    """A node: "name" or "number" with its `value`, or an operation with its operands and any constant."""

    operation: str
    operands: tuple["Term", ...] = ()
    value: str | float | None = None

    def walk(self) -> Iterator["Term"]:
        """All nodes, operands first."""
        for operand in self.operands:
            yield from operand.walk()
        yield self

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(str(node.value) for node in self.walk() if node.operation == "name"))


@dataclass(frozen=True)
class Condition:
    """A `where`, as it was written and as it was parsed."""

    text: str
    term: Term

    def failures(self, values: NDArray[np.float64]) -> list[tuple[str, NDArray[np.bool_]]]:
        """The reasons for which it leaves rows out, each with those rows."""
        return [(f"{self.text} is false", values == 0), (f"{self.text} is not known", ~np.isfinite(values))]


def term_list(option: str, terms: Terms) -> list[str]:
    if isinstance(terms, str):
        return [terms]
    if not isinstance(terms, list | tuple | np.ndarray) and not hasattr(terms, "to_list"):
        raise PanelError(f"{option} takes a term or a list of terms, not {type(terms).__name__}")
    return [str(term) if isinstance(term, str) else term for term in terms]


def regressor_list(option: str, terms: Terms) -> list[str]:
    """`term_list`, with a warning for "a + b", which in other packages' formulas is two regressors."""
    listed = term_list(option, terms)
    for text in (text for text in listed if isinstance(text, str)):
        outer, count = _QUOTED.sub("x", text), 1
        while count:
            outer, count = _BRACKETED.subn("x", outer)
        if sum(bool(_NAME.search(part)) for part in outer.split("+")) > 1:
            warn(
                f"{text!r} in {option} is one regressor, a sum. For several, give a list (on the command line, "
                "with commas); if you mean the sum, put it in parentheses"
            )
    return listed


def refuse_repeats(labels: Sequence[object]) -> None:
    repeated = [label for i, label in enumerate(labels) if label in labels[:i]]
    if repeated:
        raise PanelError(f"the model names {repeated[0]!r} more than once")


def parse_term(text: object, variables: Collection[str]) -> Term:
    """Parse `text`. A variable's exact name always means that variable, whatever signs it holds."""
    if not isinstance(text, str):
        raise PanelError(f"a term is text, such as 'lag(log(tna))', not a {type(text).__name__}")
    return Term("name", value=text) if text in variables else _Parser(text, variables).whole()


class _Parser:
    """Recursive descent, with Python's precedence."""

    def __init__(self, text: str, variables: Collection[str]) -> None:
        self._text, self._variables = text, variables
        self._tokens = [
            (str(found.lastgroup), found[str(found.lastgroup)]) for found in _TOKEN.finditer(text.rstrip())
        ]
        self._next = self._depth = 0
        if len(self._tokens) > MOST_TOKENS:
            self._fail(f"it has more than {MOST_TOKENS} parts")

    def _fail(self, problem: str) -> NoReturn:
        raise PanelError(f"cannot read the term {self._text[:200]!r}: {problem}")

    def _unexpected(self, wanted: str) -> NoReturn:
        if self._next >= len(self._tokens):
            self._fail(f"it ends where {wanted} should follow")
        found = self._tokens[self._next][1]
        hints = {"^": "write a power as **", ",": "give several terms as a list"}
        hint = hints.get(found, "put a name with spaces or signs in backticks")
        self._fail(f"{found!r} stands where {wanted} should; {hint}")

    def _peek(self, ahead: int = 0) -> tuple[str, str]:
        return self._tokens[self._next + ahead] if self._next + ahead < len(self._tokens) else ("end", "")

    def _take(self, *signs: str) -> str | None:
        kind, text = self._peek()
        if kind != "sign" or text not in signs:
            return None
        self._next += 1
        return text

    def _close(self) -> None:
        if not self._take(")"):
            self._unexpected("')'")

    def whole(self) -> Term:
        term = self._sum()
        if self._next < len(self._tokens):
            self._unexpected("an operator")
        return term

    def _sum(self) -> Term:
        term = self._product()
        while sign := self._take("+", "-"):
            term = Term(sign, (term, self._product()))
        return term

    def _product(self) -> Term:
        term = self._signed()
        while sign := self._take("*", "/"):
            term = Term(sign, (term, self._signed()))
        return term

    def _signed(self) -> Term:
        self._depth += 1
        if self._depth > MOST_NESTING:
            self._fail(f"it nests more than {MOST_NESTING} deep")
        if sign := self._take("+", "-"):
            term = Term("negative", (self._signed(),)) if sign == "-" else self._signed()
        else:
            term = self._atom()
            if self._take("**"):
                term = Term("**", (term, self._signed()))
        self._depth -= 1
        return term

    def _atom(self) -> Term:
        if self._take("("):
            term = self._sum()
            self._close()
            return term
        kind, text = self._peek()
        if kind not in ("number", "name", "quoted"):
            self._unexpected("a name or a number")
        self._next += 1
        if kind == "number":
            return Term("number", value=float(text))
        if kind == "name" and self._take("("):
            return self._call(text)
        return Term("name", value=find_name(text, self._variables, "variable"))

    def _call(self, function: str) -> Term:
        if function not in FUNCTIONS:
            self._fail(f"there is no function {function!r}; there are {', '.join(FUNCTIONS)}")
        operand = self._sum()
        parameter = FUNCTIONS[function]
        value = None if parameter is None else self._constant(function, *parameter)
        if self._take(","):
            self._fail(f"{function} has too many arguments")
        self._close()
        return Term(function, (operand,), value)

    def _constant(self, function: str, name: str, value: float | None) -> float:
        if self._take(","):
            if (self._peek(), self._peek(1)) == (("name", name), ("sign", "=")):
                self._next += 2
            kind, text = self._peek()
            value = float(text) if kind == "number" else None
            self._next += 1
        if name == "p" and not (value is not None and 0 <= value < 0.5):
            self._fail("winsorize(x, p) needs the share p in each tail, from 0 to below 0.5, such as 0.005")
        least = 0 if function == "lag" else 1
        if value is None or (name == "k" and not (least <= value < 1e9 and value == int(value))):
            self._fail(f"{function}(x, k) needs a whole number k of at least {least}")
        return value
