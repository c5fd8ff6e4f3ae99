"""Moments of a panel's variables, and two tests of their normality."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import log_ndtr, ndtr

from daskpanel._public import public
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.descriptive._chosen import choose
from daskpanel.terms._evaluate import bind
from daskpanel.terms._language import Term, Terms, term_list

# D'Agostino and Stephens (1986), for a mean and a variance that are estimated. In each range of the modified
# statistic s, exp(a + b s + c s^2) is the p-value in the upper two, and one less the p-value in the lower
# two.
_CRAMER_VON_MISES = (
    (0.0275, -13.953, 775.5, -12542.61),
    (0.051, -5.903, 179.546, -1515.29),
    (0.092, 0.886, -31.62, 10.897),
    (1.1, 1.111, -34.242, 12.832),
)
_ANDERSON_DARLING = (
    (0.2, -13.436, 101.14, -223.73),
    (0.34, -8.318, 42.796, -59.938),
    (0.6, 0.9177, -4.279, -1.38),
    (10.0, 1.2937, -5.709, 0.0186),
)


@public
def moments(panel: xr.Dataset, terms: Terms, *, where: str | None = None) -> pd.DataFrame:
    """Each term's mean, deviation, skewness and excess kurtosis, with the Cramer-von Mises and Anderson-Darling
    tests of normality.

    A series over time alone counts each period once. The tests take the values as independent, which a
    panel's seldom are, and their p-values stop falling at about 1e-9 and 1e-24. One term's values are held
    in memory.

    Args:
        where: A condition that selects rows once all terms are evaluated. A series then counts once for each row.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=100, months=36)
        >>> dp.moments(panel, ["ret", "tna"])
    """
    labels = term_list("terms", terms)
    if where is None:
        bound = bind(panel, labels)
        values = bound.evaluator.pooled
    else:
        chosen, bound, _ = choose(panel, labels, where)
        values = chosen.finite
    rows = []
    for label, term in zip(labels, bound.terms, strict=False):
        parts = reduce_blocks("moments", bound.blocks, partial(_finite, values, term))
        rows.append({"term": label} | _statistics(np.sort(np.concatenate(parts))))
    return pd.DataFrame(rows)


def _finite(values: Callable[[Term, Block], Floats], term: Term, block: Block) -> list[Floats]:
    found = values(term, block)
    return [found[np.isfinite(found)]]


def _statistics(ordered: Floats) -> dict[str, float]:
    n = len(ordered)
    found = {"n": n, "mean": ordered.mean() if n else np.nan, "std": ordered.std(ddof=1) if n > 1 else np.nan}
    if not found["std"] > 1e-14 * abs(found["mean"]):
        return found
    z, ranks = (ordered - found["mean"]) / found["std"], 2 * np.arange(n) + 1
    second = np.mean(z**2)
    von_mises = 1 / (12 * n) + np.square(ndtr(z) - ranks / (2 * n)).sum()
    darling = -n - ranks @ (log_ndtr(z) + log_ndtr(-z[::-1])) / n
    return found | {
        "skewness": np.mean(z**3) / second**1.5,
        "excess_kurtosis": np.mean(z**4) / second**2 - 3,
        "cramer_von_mises": von_mises,
        "p_cramer_von_mises": _p_value(von_mises * (1 + 0.5 / n), _CRAMER_VON_MISES),
        "anderson_darling": darling,
        "p_anderson_darling": _p_value(darling * (1 + 0.75 / n + 2.25 / n**2), _ANDERSON_DARLING),
    }


def _p_value(statistic: float, ranges: tuple[tuple[float, float, float, float], ...]) -> float:
    statistic = min(statistic, ranges[-1][0])
    position, (_, a, b, c) = next((i, each) for i, each in enumerate(ranges) if statistic <= each[0])
    value = float(np.exp(a + b * statistic + c * statistic**2))
    return value if position > 1 else 1 - value
