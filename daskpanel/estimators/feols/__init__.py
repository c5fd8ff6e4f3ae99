"""Internal: regressions from formulas, with any fixed effects and instruments."""
