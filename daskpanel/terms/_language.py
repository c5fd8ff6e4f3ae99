"""The language of terms, such as `lag(log(tna))`. Text is parsed into a tree and never executed."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import reduce
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from daskpanel._errors import PanelError, warn
from daskpanel._public._limits import MOST_NESTING, MOST_TILES, MOST_TOKENS
from daskpanel.panel._checks import DIMENSIONS, find_name
from daskpanel.terms._tree import COMPARISONS, ID, TIME
from daskpanel.terms._tree import Term as Term
from daskpanel.terms._tree import latest as latest

Terms = str | Sequence[str]

# Each function's parameters. Those that end in "=" may be left out.
FUNCTIONS = {
    function: parameters.split()
    for functions, parameters in {
        "log log1p exp sqrt abs isna year month": "x",
        "min max": "a b",
        "if_else": "condition a b",
        "lag lead diff": "x k=",
        "carry rolling_mean rolling_sum rolling_std": "x k",
        "rank": "x by=",
        "ntile": "x k by= among=",
        "winsorize": "x p by=",
        "mean": "x by= weights= among=",
        "sum std median count": "x by= among=",
    }.items()
    for function in functions.split()
}
_QUOTED, _BRACKETED, _NAME = map(re.compile, (r"""`[^`]*`|'[^']*'|"[^"]*\"""", r"\([^()]*\)", r"\b[^\W\d]"))
_PRODUCT = re.compile(r"\s*[^\W\d]\w*(\s*\*\s*[^\W\d]\w*)+\s*")
_NO_INTERCEPT = re.compile(r"\s*(?:([^\W\d]\w*)\s*(?:-\s*1|\+\s*0)|(?:-\s*1|0)\s*\+\s*([^\W\d]\w*))\s*")
_FIXEST = {"l": "lag", "f": "lead", "d": "diff"}
_TOKEN = (
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>[^\W\d][\w%s]*)"
    r"""|`(?P<quoted>[^`]+)`|(?P<text>'[^']*'|"[^"]*")|(?P<sign>\*\*|[<>=!]=|[-+*/(),=<>^])|(?P<other>\S))"""
)
_HINTS = {
    "^": "write a power as **",
    ",": "give several terms as a list",
    "=": "compare with ==",
    "&": "write and",
    "|": "write or",
    "!": "write not",
    "~": "write not",
}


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
    """`term_list`, with a warning for arithmetic that in a formula, as in R, would be something else."""
    listed = term_list(option, terms)
    texts = [text for text in listed if isinstance(text, str)]
    for text in texts:
        if misread := _as_in_formulas(text, {"".join(each.split()) for each in texts}):
            warn(
                f"{text!r} in {option} is one regressor, {misread}; if you mean it so, put it in parentheses"
            )
    return listed


def _as_in_formulas(text: str, others: set[str]) -> str | None:
    # Whatever is quoted or in brackets becomes a name of the same length.
    outer, count = _QUOTED.sub(lambda found: "x" * len(found[0]), text), 1
    while count:
        outer, count = _BRACKETED.subn(lambda found: "x" * len(found[0]), outer)
    if sum(bool(_NAME.search(part)) for part in outer.split("+")) > 1:
        return "a sum. For several, give a list (on the command line, with commas)"
    if found := _NO_INTERCEPT.fullmatch(outer):
        rest = text[slice(*found.span(found.lastindex or 0))]
        return f"and the intercept stays. To drop that, write feols({f'y ~ 0 + {rest}'!r}, ...)"
    if _PRODUCT.fullmatch(outer):
        parts = [text[slice(*found.span())] for found in re.finditer(r"\w+", outer)]
        if not {"".join(part.split()) for part in parts} <= others and len(set(parts)) > 1:
            meant = f"{[*parts, text]!r}, or feols({f'y ~ {text}'!r}, ...)"
            return f"a product without its parts. For those too, give {meant}"
    return None


def refuse_repeats(labels: Sequence[object]) -> None:
    repeated = [label for i, label in enumerate(labels) if label in labels[:i]]
    if repeated:
        raise PanelError(f"the model names {repeated[0]!r} more than once")


def parse_term(text: object, variables: Collection[str], *, in_formula: bool = False) -> Term:
    """Parse `text`. A variable's exact name always means that variable, whatever signs it holds.

    In a formula, as in R, names may hold dots and ^ is a power too.
    """
    if not isinstance(text, str):
        raise PanelError(f"a term is text, such as 'lag(log(tna))', not a {type(text).__name__}")
    return Term("name", value=text) if text in variables else _Parser(text, variables, in_formula).whole()


def parse_groups(text: str, variables: Collection[str]) -> tuple[Term, ...]:
    """The parts of what `by=` takes, such as `style^year(time)`."""
    if text in variables or "^" not in _QUOTED.sub("", text):
        return (parse_term(text, variables),)
    return _Parser(text, variables, False).groups()


class _Parser:
    """Recursive descent, with Python's precedence."""

    def __init__(self, text: str, variables: Collection[str], in_formula: bool) -> None:
        self._text, self._variables = text, variables
        self._powers = ("**", "^") if in_formula else ("**",)
        self._tokens = [
            (str(found.lastgroup), found[str(found.lastgroup)])
            for found in re.finditer(_TOKEN % ("." * in_formula), text.rstrip())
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
        hint = _HINTS.get(found, "put a name with spaces or signs in backticks")
        self._fail(f"{found!r} stands where {wanted} should; {hint}")

    def _peek(self, ahead: int = 0) -> tuple[str, str]:
        return self._tokens[self._next + ahead] if self._next + ahead < len(self._tokens) else ("end", "")

    def _take(self, *signs: str) -> str | None:
        kind, text = self._peek()
        if kind not in ("sign", "name") or text not in signs:
            return None
        self._next += 1
        return text

    def _close(self) -> None:
        if not self._take(")"):
            self._unexpected("')'")

    def _nested(self, part: Callable[[], Term]) -> Term:
        self._depth += 1
        if self._depth > MOST_NESTING:
            self._fail(f"it nests more than {MOST_NESTING} deep")
        term = part()
        self._depth -= 1
        return term

    def _chain(self, part: Callable[[], Term], *signs: str) -> Term:
        term = part()
        while sign := self._take(*signs):
            term = Term(sign, (term, part()))
        return term

    def whole(self) -> Term:
        return self._ended(self._either())

    def groups(self) -> tuple[Term, ...]:
        return self._ended(self._groups()).operands

    def _ended(self, term: Term) -> Term:
        if self._next < len(self._tokens):
            self._unexpected("an operator")
        for node in Term("", (term,)).walk():
            texts = [each for each in node.operands if each.operation == "text"]
            if texts and (node.operation not in COMPARISONS or len(texts) > 1):
                self._fail(
                    f"quoted text, here {texts[0]}, can only be compared with a variable; "
                    "write a variable's name without quotes, or in backticks"
                )
            _warn_if_futile(node)
        return term

    def _either(self) -> Term:
        return self._chain(lambda: self._chain(self._negation, "and"), "or")

    def _negation(self) -> Term:
        if "not" not in self._variables and self._take("not"):
            return Term("not", (self._nested(self._negation),))
        left = self._sum()
        found: list[Term] = []
        while sign := self._take(*COMPARISONS):
            if found and any(node.operation == "and" for node in left.walk()):
                self._fail("join these comparisons with and")  # the middle of a chain is evaluated twice
            found.append(Term(sign, (left, left := self._sum())))
        return _folded("and", found or [left])

    def _sum(self) -> Term:
        return self._chain(lambda: self._chain(lambda: self._nested(self._signed), "*", "/"), "+", "-")

    def _signed(self) -> Term:
        if sign := self._take("+", "-"):
            term = self._nested(self._signed)
            return Term("negative", (term,)) if sign == "-" else term
        term = self._atom()
        return Term("**", (term, self._nested(self._signed))) if self._take(*self._powers) else term

    def _atom(self) -> Term:
        if self._take("("):
            term = self._either()
            self._close()
            return term
        kind, text = self._peek()
        if kind not in ("number", "text", "name", "quoted"):
            self._unexpected("a name or a number")
        self._next += 1
        if kind in ("number", "text"):
            return Term(kind, value=float(text) if kind == "number" else text[1:-1])
        if kind == "name" and self._take("("):
            return self._call(text)
        if text in DIMENSIONS and not any(text == name.strip().casefold() for name in self._variables):
            return ID[f"@{text}"]
        return Term("name", value=find_name(text, self._variables, "variable"))

    def _groups(self) -> Term:
        parts = [self._atom()]
        while self._take("^"):
            parts.append(self._atom())
        if self._peek()[1] not in (",", ")", ""):
            self._fail("by= takes names joined by ^, as in style^time; put any other part in parentheses")
        return Term("by", tuple(dict.fromkeys(parts)))

    def _arguments(self, function: str, names: list[str]) -> dict[str, Term]:
        given: dict[str, Term] = {}
        named = False
        while not given or self._take(","):
            if self._peek()[0] == "name" and self._peek(1) == ("sign", "="):
                name, named = self._peek()[1], True
                if name not in names or name in given:
                    self._fail(f"{function} takes {', '.join(names)}, each once, and here has {name}=")
                self._next += 2
            elif named:
                self._fail(f"in {function}, an argument without a name follows one with a name")
            elif len(given) < len(names) or function in ("min", "max"):
                name = names[len(given)] if len(given) < len(names) else str(len(given))
            else:
                self._fail(f"{function} has too many arguments")
            given[name] = self._nested(self._groups) if name == "by" else self._either()
        self._close()
        return given

    def _call(self, function: str) -> Term:
        if function not in FUNCTIONS:
            near = get_close_matches(_FIXEST.get(function, function.lower()), FUNCTIONS, 1)
            hint = f"did you mean {near[0]}? There" if near else "there"
            self._fail(f"there is no function {function!r}; {hint} are {', '.join(FUNCTIONS)}")
        parameters = FUNCTIONS[function]
        names = [each.rstrip("=") for each in parameters]
        given: dict[str, Any] = {"k": Term("number", value=1)} if "k=" in parameters else {}
        given |= {"by": Term("by", (ID[TIME],))} if function in ("rank", "ntile") else {}
        given |= self._arguments(function, names)
        constants = [self._constant(function, name, given.get(name)) for name in names if name in ("k", "p")]
        if lacking := [name for name in parameters if name.isalpha() and name not in given]:
            self._fail(f"{function}({', '.join(parameters)}) lacks {lacking[0]}")
        if function in ("min", "max"):
            return _folded(function, list(given.values()))
        operands = [
            Term(name, (given[name],)) if name in ("weights", "among") else given[name]
            for name in names
            if name in given and name not in ("k", "p")
        ]
        return Term(function, tuple(operands), *constants)

    def _constant(self, function: str, name: str, given: Term | None) -> float:
        value = float(given.value or 0) if given and given.operation == "number" else np.nan
        if name == "p" and not 0 <= value < 0.5:
            self._fail("winsorize(x, p) needs the share p in each tail, from 0 to below 0.5, such as 0.005")
        least = {"lag": 0, "lead": 0, "carry": 0, "rolling_std": 2, "ntile": 2}.get(function, 1)
        most = MOST_TILES if function == "ntile" else 10**9 - 1
        if name == "k" and not (least <= value <= most and value == int(value)):
            self._fail(f"{function}(x, k) needs a whole number k from {least} to {most:,}")
        return value


def _folded(operation: str, terms: list[Term]) -> Term:
    return reduce(lambda left, right: Term(operation, (left, right)), terms)


def _warn_if_futile(node: Term) -> None:
    """Other languages skip the rest of `isna(x) or x > 0` where x is missing."""
    for test, other in (node.operands, node.operands[::-1]) if node.operation in ("and", "or") else ():
        tested = test.operands[0] if test.operation == "not" else test
        if (
            tested.operation == "isna"
            and (tested is test) == (node.operation == "or")
            and other.operation in COMPARISONS
            and tested.operands[0] in other.operands
        ):
            meant = f"if_else({tested}, {int(node.operation == 'or')}, {other})"
            warn(f"{str(node)!r} is missing wherever {tested.operands[0]} is; write {meant}")
