"""Scale measures as elasticities of cost, and in plain words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from daskpanel.estimators._linear import Floats

ELASTICITIES = ("elasticity", "elasticity_low", "elasticity_high")
TENTH_MORE = 1.1


def elasticity(measure: Any, theta: Any) -> Floats:
    """The percentage rise in cost for each 1% of output, as outputs grow by `theta` and average cost by `measure`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(theta == 1, np.nan, 1 + np.log(np.maximum(measure, 0)) / np.log(theta))


def elasticity_columns(columns: Mapping[str, Any], theta: Any) -> dict[str, Floats]:
    """The measure and its limits as elasticities. Below a theta of 1 the limits change places."""
    middle, *limits = (elasticity(columns[name], theta) for name in ("estimate", "conf_low", "conf_high"))
    return dict(zip(ELASTICITIES, (middle, np.minimum(*limits), np.maximum(*limits)), strict=True))


def in_words(subject: str, held: float, grown: float, fixed: Sequence[str]) -> str:
    """What a tenth more output does to cost, from the elasticities with the fixed inputs held and grown."""

    def change(value: float) -> str:
        percent = 100 * (TENTH_MORE**value - 1)
        return f"{'raises' if percent >= 0 else 'lowers'} cost by {abs(percent):.1f}%"

    opening = f"For {subject}, 10% more of every output {change(held)}"
    if not fixed:
        return f"{opening}."
    follows = "they grow" if len(fixed) > 1 else "it grows"
    return f"{opening} with {' and '.join(fixed)} held fixed, and {change(grown)} if {follows} by 10% too."


def words_fact(about: Mapping[str, Any]) -> dict[str, str]:
    return {"In words": about["in_words"]} if about.get("in_words") else {}
