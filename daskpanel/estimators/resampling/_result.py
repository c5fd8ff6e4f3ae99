"""The result of a cluster bootstrap: tests of any null, and the intervals that invert them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from daskpanel._errors import counted
from daskpanel.results._coefficients import TermResult
from daskpanel.results._inference import Floats
from daskpanel.results._kept import plain
from daskpanel.results._summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

QUANTILES = (0.005, 0.025, 0.05, 0.95, 0.975, 0.995)
_TIE = 1e-9
_NO_VARIANCE = 1e-12
_FARTHEST_ERRORS = 1e4


@plain
@dataclass(frozen=True)
class Replicates:
    """One coefficient's replicates, as the rows (n0, n1, q00, q01, q11) of `numbers`.

    Under a null that lies d below the estimate, a replicate's t ratio is (n0 + d n1) / sqrt(q00 + 2 d q01 +
    d^2 q11) if the null is `imposed`, and that at d = 0 if not. `gross` is the size of the terms that make
    up `variance`.
    """

    estimate: float
    variance: float
    gross: float
    numbers: Floats
    imposed: bool
    enumerated: bool

    @property
    def error(self) -> float:
        sound = self.variance > max(_NO_VARIANCE * self.gross, (1e-14 * self.estimate) ** 2)
        return float(np.sqrt(self.variance)) if sound else np.nan

    def ratios(self, null: float) -> Floats:
        """NaN where a replicate is singular or its variance is not positive."""
        n0, n1, q00, q01, q11 = self.numbers
        gap = (self.estimate - null) * self.imposed
        variances = q00 + gap * (2 * q01 + gap * q11)
        return (n0 + gap * n1) / np.sqrt(np.where(variances > _NO_VARIANCE * self.gross, variances, np.nan))

    def p_value(self, null: float) -> float:
        """The share of |t*| at least |t|."""
        return share_beyond(
            np.abs(self.ratios(null)), abs(self.estimate - null) / self.error, self.enumerated
        )

    def limit(self, side: int, level: float) -> float:
        """The nearest null on this side that the test rejects; infinite if it rejects none."""

        def rejects(errors: float) -> bool:
            return self.p_value(self.estimate + side * errors * self.error) <= 1 - level + 1e-12

        inside, outside = 0.0, 2.0
        while not rejects(outside):
            inside, outside = outside, outside * 1.5
            if outside > _FARTHEST_ERRORS:
                return side * np.inf
        for _ in range(36):
            middle = (inside + outside) / 2
            inside, outside = (inside, middle) if rejects(middle) else (middle, outside)
        return self.estimate + side * outside * self.error


def share_beyond(draws: Floats, observed: float, enumerated: bool) -> float:
    """Random draws are joined by the sample itself, so the share is never zero. NaN draws are left out."""
    valid, itself = np.count_nonzero(draws >= 0), int(not enumerated)
    if not valid or np.isnan(observed):
        return np.nan
    beyond = int(np.count_nonzero(draws >= observed * (1 - _TIE) - _TIE))
    return max(beyond + itself, 1) / int(valid + itself)


def tabulate(replicates: Mapping[str, Replicates], nulls: Mapping[str, float], level: float) -> pd.DataFrame:
    rows = []
    for term, null in nulls.items():
        row = {"term": term, "null": null, "status": "not identified", "failed": 0}
        if term in replicates:
            each = replicates[term]
            p_value, changes = each.p_value(null), each.numbers[0]
            limits = (np.nan, np.nan) if np.isnan(p_value) else (each.limit(-1, level), each.limit(1, level))
            row |= {
                "estimate": each.estimate,
                "std_error": pd.Series(changes).std(ddof=int(not each.enumerated)),
                "statistic": (each.estimate - null) / each.error,
                "p_value": p_value,
                "conf_low": limits[0],
                "conf_high": limits[1],
                "failed": int(np.isnan(each.ratios(null)).sum()),
                "status": "no test: variance not positive" if np.isnan(p_value) else "ok",
            }
        rows.append(row)
    columns = [
        "term",
        "estimate",
        "std_error",
        "statistic",
        "p_value",
        "conf_low",
        "conf_high",
        "status",
        "null",
        "failed",
    ]
    return pd.DataFrame(rows).reindex(columns=columns)


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapResult(TermResult):
    """`statistic` is the sample's t ratio against `null`, and `p_value` its two-sided bootstrap p-value.

    `std_error` is the spread of the estimates without the null. `failed` counts the replicates that were
    left out because they were singular or had no positive variance.
    """

    _replicates: Mapping[str, Replicates]

    def draws(self) -> pd.DataFrame:
        """Each replicate's t ratio under the null, a column per term."""
        nulls = self._table.set_index("term")["null"]
        return pd.DataFrame({term: each.ratios(nulls[term]) for term, each in self._replicates.items()})

    def critical_values(self) -> pd.DataFrame:
        """The t ratios' quantiles at 0.5, 2.5, 5, 95, 97.5 and 99.5 percent, a row per term."""
        return self.draws().quantile(list(QUANTILES)).T.rename_axis("term")

    def summary(self) -> Summary:
        """The tests and intervals, and how the replicates were drawn."""
        about = self._about
        drawn = (
            f"{about['weights']} weights, null {'imposed' if about['impose_null'] else 'not imposed'}, "
            if about["weights"]
            else ""
        )
        facts = {
            "Outcome": f"{about['y']}, {about['rows_used']:,} rows",
            "Draws": f"{drawn}by {about['by']} ({counted(about['clusters'], 'cluster')})",
            "Replicates": f"all {about['reps']:,} patterns"
            if about["enumerated"]
            else f"{about['reps']:,}, seed {about['seed']}",
            "t ratios": f"clustered by {' and '.join(about['studentised'])}; correction: {about['correction']}"
            if about["studentised"]
            else "HC1",
            "Intervals": f"{100 * about['level']:g}%, the nulls that the test does not reject",
        }
        return Summary(
            f"{about['kind'].capitalize()} cluster bootstrap", facts, [self._shown()], about["notes"]
        )

    def plot_draws(self) -> "Figure":
        """Plot each term's bootstrap t ratios, with the sample's and the normal density."""
        from daskpanel.estimators.resampling._plots import plot_draws

        return plot_draws(self.draws(), self._table.set_index("term")["statistic"])

    @property
    def _name(self) -> str:
        return f"{self._about['kind']} bootstrap by {self._about['by']}"


def compare(wild: BootstrapResult, pairs: BootstrapResult, significance: float) -> pd.DataFrame:
    """The published tables' figures, from bootstraps without the null: the first half of the replicates gives
    the critical values, and the second is tested against them."""
    half = wild._about["reps"] // 2
    rows = {}
    for term, each in wild._replicates.items():
        changes, _, variances, _, _ = each.numbers[:, :half]
        valid = ~np.isnan(each.ratios(0)[:half])
        ratio = (
            (each.estimate + changes[valid].mean()) / np.sqrt(variances[valid]).mean()
            if valid.any()
            else np.nan
        )
        rows[term] = {"t_ratio": ratio} | {
            f"q{q:g}": wild.draws()[term][:half].quantile(q) for q in QUANTILES
        }
        reach = ndtri(1 - significance / 2)
        for name, result in (("wild", wild), ("normal", wild), ("pairs", pairs)):
            first, second = result.draws()[term][:half], result.draws()[term][half:].dropna()
            low, high = (
                (-reach, reach)
                if name == "normal"
                else first.quantile([significance / 2, 1 - significance / 2])
            )
            rows[term][f"rejects_{name}"] = (~second.between(low, high)).mean()
    return pd.DataFrame(rows).T.rename_axis("term")
