"""The sizes of a model's returns and factors, which show percent mixed with decimals."""

from collections.abc import Mapping
from typing import Any

from daskpanel.engine._blocks import Block
from daskpanel.panel._magnitudes import log_magnitude, unit_mismatch
from daskpanel.terms._evaluator import Evaluator
from daskpanel.terms._language import Term

# A return is seldom much smaller than the interest rate or benchmark that is taken from it.
SUSPECT_DEDUCTION = 4.0


def measure_returns(
    evaluator: Evaluator, block: Block, y: Term, factors: Mapping[str, Term]
) -> dict[str, Any]:
    """A model's magnitudes in a block. In `ret - rf` they are kept apart: `rf` would hide a small `ret`."""
    deducted = {}
    while y.operation in ("+", "-"):
        if y.operation == "-" and y.operands[1].operation == "name":
            deducted[str(y.operands[1].value)] = y.operands[1]
        y = y.operands[0]
    groups = {"returns": {"y": y} if factors or deducted else {}, "factors": factors, "deducted": deducted}
    return {
        group: {name: _magnitude(evaluator, block, term) for name, term in terms.items()}
        for group, terms in groups.items()
    }


def _magnitude(evaluator: Evaluator, block: Block, term: Term) -> Any:
    spans = evaluator.spans(term)
    if len(spans) < 2:
        return log_magnitude(evaluator.narrow(term, block).reshape((1, -1) if "time" in spans else (-1, 1)))
    cells = evaluator.frame(block, [term])
    return log_magnitude(evaluator.at(term, block, cells), cells)


def return_mismatches(label: str, measured: Mapping[str, Any]) -> list[str]:
    """Warnings' texts, from the merged results of `measure_returns`."""
    if not measured["returns"]:
        return []
    returns = measured["returns"]["y"]
    name = label if not measured["deducted"] else label.split("-")[0].strip()
    found = unit_mismatch(name, returns, measured["factors"])
    found = found or unit_mismatch(name, returns, measured["deducted"], (0, SUSPECT_DEDUCTION))
    return [found] if found else []
