"""The term language against Python's own parser."""

import ast
import warnings
from functools import reduce

from hypothesis import given
from hypothesis import strategies as st

from daskpanel.terms._language import FUNCTIONS, Term, parse_term
from tests.fuzz.budget import examples, outcome, refused

NAMES = ["a", "b", "c1"]
OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
OPERATORS |= {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
ATOMS = st.sampled_from([*NAMES, "2", "0.5", "1e3", ".5", "3."])
WRAPPERS = st.sampled_from(
    ["({})", "-{}", "+{}", "log({})", "lag({})", "diff({}, k=2)", "winsorize({},.1)", "(not {})"]
)
SIGNS = st.sampled_from([*OPERATORS.values(), " - ", " ** ", " and ", " or "])
TERMS = st.recursive(
    ATOMS,
    lambda inner: st.tuples(inner, SIGNS, inner).map("".join) | st.builds(str.format, WRAPPERS, inner),
    max_leaves=12,
)
# The options of functions over groups are not Python's.
PLAIN = [name for name, parameters in FUNCTIONS.items() if "by=" not in parameters and name != "if_else"]
TOKENS = st.sampled_from([*NAMES, *PLAIN, " not ", *"+-*/(()),=<>!kp1e.`^é² ", "**", "2.5", "1e999"])


def folded(operation, terms):
    return reduce(lambda left, right: Term(operation, (left, right)), terms)


def pythons(node):
    """The tree that Python makes of the same text."""
    match node:
        case ast.Name(name):
            return Term("name", value=name)
        case ast.Constant(number):
            return Term("number", value=float(number))
        case ast.UnaryOp(ast.USub(), operand):
            return Term("negative", (pythons(operand),))
        case ast.UnaryOp(ast.UAdd(), operand):
            return pythons(operand)
        case ast.BinOp(left, operator, right):
            return Term(OPERATORS[type(operator)], (pythons(left), pythons(right)))
        case ast.UnaryOp(ast.Not(), operand):
            return Term("not", (pythons(operand),))
        case ast.BoolOp(operator, operands):
            return folded(type(operator).__name__.lower(), map(pythons, operands))
        case ast.Compare(first, operators, others):
            links = zip(operators, [first, *others], others, strict=False)
            return folded("and", (Term(OPERATORS[type(o)], (pythons(a), pythons(b))) for o, a, b in links))
        case ast.Call(ast.Name("min" | "max" as function), operands):
            return folded(function, map(pythons, operands))
        case ast.Call(ast.Name(function), [operand, *given], keywords):
            constants = [float(each.value) for each in (*given, *(keyword.value for keyword in keywords))]
            return Term(
                function, (pythons(operand),), *(constants or [1] * (function in ("lag", "lead", "diff")))
            )
    raise AssertionError(f"{ast.dump(node)} is not a term")


@examples(200)
@given(TERMS)
def test_terms_have_pythons_precedence(text):
    found, _ = outcome(parse_term, text, NAMES)
    if refused(found):
        assert "nests" in str(found) or "join these comparisons" in str(found)
    else:
        assert found == pythons(ast.parse(text, mode="eval").body)


@examples(400)
@given(
    st.lists(TOKENS, max_size=10).map("".join)
    | st.tuples(TERMS, TOKENS, TERMS).map("".join)
    | st.text(max_size=6)
)
def test_any_text_is_the_term_that_python_sees_or_is_refused(text):
    found, _ = outcome(parse_term, text, NAMES)
    if refused(found) or set("`'\"") & set(text) or text != text.lower():
        return
    with warnings.catch_warnings(action="ignore"):
        tree = ast.parse(" ".join(text.split()), mode="eval").body
    assert found == pythons(tree)
