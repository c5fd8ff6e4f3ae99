"""Internal: immutable results, their tables and plots, and the HTML report."""
