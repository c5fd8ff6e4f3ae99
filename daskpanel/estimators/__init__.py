"""Internal: one module per method."""
