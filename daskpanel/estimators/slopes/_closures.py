"""Which units close, and whether they do so after bad returns.

A unit's last usable row is a *closure* unless the sample ends there, or so soon after that it may be a gap.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtr

from daskpanel._errors import counted
from daskpanel.engine._cells import Cells, Ints
from daskpanel.estimators._linear import Floats, long_run_products
from daskpanel.kernels._final_returns import final_returns
from daskpanel.terms._sample import Sample

FEW_CLOSURES = 10
_PERIODS_A_YEAR = {"yearly": 1, "quarterly": 4, "monthly": 12, "weekly": 52, "daily": 252, "integer": 12}
# The end of the sample is taken to hide gaps as long as this share of those seen, if it hides a material number.
_GAP_SHARE, _HIDDEN_SHARE = 0.95, 0.01
_SIGNIFICANCE = 0.01


def rounded(value: float) -> float | None:
    """Evidence as it is recorded, without the digits that the order of sums could change."""
    return float(f"{value:.4g}") if np.isfinite(value) else None


def periods_in(months: int, freq: str) -> int:
    return max(round(months * _PERIODS_A_YEAR[freq] / 12), 1)


@dataclass(frozen=True)
class Closures:
    """Closures are looked for before the period `horizon`. `at_risk` counts the usable rows there."""

    horizon: int
    count: int
    at_risk: int

    @classmethod
    def of(cls, lives: Mapping[str, Any]) -> "Closures":
        rows, ends, gaps = lives["rows"], lives["ends"], lives["gaps"]
        # The sample ends where it loses most of its units for good, even if a few have reported once more.
        later = np.append(np.maximum.accumulate(rows[::-1])[-2::-1], 0)
        horizon = int(np.argmax((later == 0) | ((2 * later < rows) & (rows >= 2 * FEW_CLOSURES))))
        if gaps.sum() > _HIDDEN_SHARE * ends.sum():
            horizon -= int(np.searchsorted(gaps.cumsum(), _GAP_SHARE * gaps.sum()))
        horizon = max(horizon, 0)
        return cls(horizon, int(ends[:horizon].sum()), int(rows[:horizon].sum()))


def last_periods(cells: Cells) -> Ints:
    """Of the units that have rows."""
    last = cells.stretch_bounds[1:][cells.by_unit > 0] - 1
    return cells.firsts[last] + cells.lengths[last] - 1


def count_lives(cells: Cells) -> dict[str, Ints]:
    """By period, the rows and the units that end there; by length, the gaps. They add over blocks."""
    periods = cells.shape[1]
    gaps = (cells.firsts[1:] - (cells.firsts + cells.lengths)[:-1])[cells.owners[1:] == cells.owners[:-1]]
    return {
        "rows": cells.by_period,
        "ends": np.bincount(last_periods(cells), minlength=periods),
        "gaps": np.bincount(gaps, minlength=periods),
    }


def period_totals(sample: Sample, labels: list[str]) -> Floats:
    """By (term, period)."""
    rows = sample.cells.by_period
    return np.array(
        [
            np.where(rows > 0, sample.values[label], 0.0) * rows
            if label in sample.series
            else sample.cells.period_sums(sample.column(label)[None])[0]
            for label in labels
        ]
    )


def survey_closures(sample: Sample, labels: list[str], freq: str) -> dict[str, Any]:
    """A block's totals for `closure_evidence`. `labels` are the factors and y."""
    cells, periods = sample.cells, sample.cells.shape[1]
    units, last = np.flatnonzero(cells.by_unit), last_periods(cells)
    units, last = units[last < periods - 1], last[last < periods - 1]
    ending = copy.copy(sample)
    ending.cells = cells & _trailing(cells.shape, units, last, len(labels), freq)
    returns = _final_returns(ending.cells, ending.matrix(labels), freq)[units]
    known = np.isfinite(returns)
    return {
        "lives": count_lives(cells),
        "totals": period_totals(sample, labels),
        "final": np.array([np.bincount(last[known], returns[known] ** n, periods) for n in range(3)], float),
    }


def _trailing(shape: tuple[int, int], units: Ints, last: Ints, coefficients: int, freq: str) -> Cells:
    """The periods from which a closing unit's loadings are estimated."""
    lengths = np.minimum(max(periods_in(24, freq), 4 * coefficients), last + 1)
    return Cells(shape, units * shape[1] + last + 1 - lengths, lengths)


def _final_returns(cells: Cells, columns: Floats, freq: str) -> Floats:
    """Each unit's mean of y - loadings'factors over its last half year of rows; NaN if it has few rows."""
    found = np.empty(cells.shape[0])
    final_returns(np.ascontiguousarray(columns), cells.bounds, periods_in(6, freq), found)
    return found


def closure_evidence(survey: Mapping[str, Any], freq: str) -> dict[str, Any]:
    """Closing units' last abnormal returns less the average unit's in the same periods, with a test of zero.

    Units that close at about the same time share shocks, so the error is the larger of that by unit and that by
    period of closing.
    """
    closures, rows = Closures.of(survey["lives"]), survey["lives"]["rows"]
    found: dict[str, Any] = {"count": closures.count, "gap": None, "statistic": None, "selective": False}
    last = np.flatnonzero(survey["final"][0, : closures.horizon])
    count, sums, squares = survey["final"][:, last]
    if count.sum() < FEW_CLOSURES or len(last) < 3:
        return found
    cells = _trailing((len(last), len(rows)), np.arange(len(last)), last, len(survey["totals"]), freq)
    cells = cells.where(rows[cells.time] > 0)
    usual = _final_returns(cells, survey["totals"][:, cells.time] / rows[cells.time], freq)
    gap = (sums - count * usual).sum() / count.sum()
    expected, scores = usual + gap, np.zeros((len(rows), 1))
    scores[last, 0] = sums - count * expected
    variance = max(
        (squares - 2 * expected * sums + count * expected**2).sum(),
        long_run_products(scores, periods_in(6, freq) - 1)[0, 0],
    )
    if not variance > 1e-12 * squares.sum():
        return found
    statistic = float(gap * count.sum() / np.sqrt(variance))
    selective = bool(2 * stdtr(len(last) - 1, -abs(statistic)) < _SIGNIFICANCE)
    return found | {"gap": rounded(gap), "statistic": rounded(statistic), "selective": selective}


def closure_caution(evidence: Mapping[str, Any]) -> str:
    low = evidence["gap"] < 0
    return (
        f"Closures follow {'bad' if low else 'good'} returns: {counted(evidence['count'], 'unit')} leave the "
        f"sample early, after abnormal returns {abs(evidence['gap']):.3g} a period {'below' if low else 'above'} "
        f"the average unit's (t = {evidence['statistic']:.1f}). That biases the slopes; "
        "recursive_iv with attrition=True allows for it."
    )
