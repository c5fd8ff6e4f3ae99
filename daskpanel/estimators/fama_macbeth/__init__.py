"""Internal: the mean of period-by-period cross-sections."""
