"""Internal: quantiles of unit coefficients."""
