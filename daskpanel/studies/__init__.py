"""Internal: replications of published tables, checks of coverage, and the demo."""
