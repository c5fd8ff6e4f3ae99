"""Internal: a package per method, with its estimator, its result and its plots."""
