"""Noticing returns in decimals beside factors in percent, or the reverse. Nothing is ever rescaled."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daskpanel.engine._blocks import Block
from daskpanel.panel._evaluate import Evaluator
from daskpanel.panel._terms import Term

FACTOR_NAME = re.compile(r"mkt[-_]?(?:rf)?|market|smb|hml|rmw|cma|umd|mom|liq_traded", re.IGNORECASE)
# Percent is 100 times decimal. Real returns and factors in one unit differ by far less than this.
_SUSPECT_RATIO = 20.0
# A return is seldom much smaller than the interest rate or benchmark that is taken from it.
_SUSPECT_DEDUCTION = 4.0
_PERIODS_SAMPLED = 60


def log_magnitude(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """The sum of log |value| and its count, over a sample of (unit, period) values. These add over blocks."""
    sample = values[:, :: -(-values.shape[1] // _PERIODS_SAMPLED)]
    sizes = np.abs(sample[np.isfinite(sample) & (sample != 0)])
    return np.array([np.log(sizes).sum(), len(sizes)])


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
        group: {name: log_magnitude(evaluator.compact(term, block)) for name, term in terms.items()}
        for group, terms in groups.items()
    }


def return_mismatches(label: str, measured: Mapping[str, Any]) -> list[str]:
    """Warnings' texts, from the merged results of `measure_returns`."""
    if not measured["returns"]:
        return []
    returns = measured["returns"]["y"]
    name = label if not measured["deducted"] else label.split("-")[0].strip()
    found = unit_mismatch(name, returns, measured["factors"])
    found = found or unit_mismatch(name, returns, measured["deducted"], (0, _SUSPECT_DEDUCTION))
    return [found] if found else []


def unit_mismatch(
    name: str,
    returns: NDArray[np.float64],
    factors: Mapping[str, NDArray[np.float64]],
    bounds: tuple[float, float] = (1 / _SUSPECT_RATIO, _SUSPECT_RATIO),
) -> str | None:
    """A warning's text, if the returns are far smaller, or far larger, than every factor."""
    typical = {factor: np.exp(total / count) for factor, (total, count) in factors.items() if count > 0}
    if returns[1] == 0 or not typical:
        return None
    size = np.exp(returns[0] / returns[1])
    nearest = min(typical, key=lambda factor: abs(np.log(typical[factor] / size)))
    if bounds[0] < typical[nearest] / size < bounds[1]:
        return None
    return (
        f"{name!r} is typically {size:.2g} in size but {nearest!r} is {typical[nearest]:.2g}: one may be in "
        "percent and the other in decimals. Nothing was rescaled; if so, multiply the decimal one by 100"
    )
