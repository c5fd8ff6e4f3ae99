"""Internal: regressions sharpened by longer, overlapping series."""
