"""Small-sample corrections: the one place that counts parameters and scales clustered variances."""

from dataclasses import dataclass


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
