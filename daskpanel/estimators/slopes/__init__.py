"""Internal: common slopes beside unit intercepts and factor loadings, whole sample or rolling."""
