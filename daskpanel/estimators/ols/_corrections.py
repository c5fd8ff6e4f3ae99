"""Small-sample corrections: the one place that counts parameters and scales clustered variances."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

CORRECTIONS = ("fixest", "per-term", "none")


@dataclass(frozen=True)
class Sizes:
    """`unit_terms` and `period_terms` are the ranks that the absorbed terms add, in that order."""

    rows: int
    slopes: int
    unit_terms: int
    period_terms: int
    has_constant_in_units: bool

    @property
    def freedom(self) -> int:
        return self.rows - self.slopes - self.unit_terms - self.period_terms

    def parameters(self, units_nested: bool, periods_nested: bool) -> int:
        """K. Absorbed terms that are nested in a cluster do not count, but for the constant that they hold."""
        units = int(self.has_constant_in_units) if units_nested else self.unit_terms
        periods = (
            min(self.period_terms, int(not self.has_constant_in_units))
            if periods_nested
            else self.period_terms
        )
        return self.slopes + units + periods


def cluster_factors(
    correction: str, rows: int, parameters: int, counts: Sequence[int]
) -> tuple[list[float], float]:
    """The factor of each term of a clustered covariance, and the degrees of freedom of its t ratios.

    `counts` are the terms' numbers of clusters: one, or two and then their intersection's. "fixest" gives
    all terms (N - 1)/(N - K) G/(G - 1) with the smallest G, and "per-term" each its own G.
    """
    if correction == "none":
        return [1.0] * len(counts), np.inf
    fewest = min(counts)
    shared = (rows - 1) / (rows - parameters) if rows > parameters else np.nan
    return [
        shared * g / (g - 1) for g in (counts if correction == "per-term" else [fewest] * len(counts))
    ], fewest - 1
