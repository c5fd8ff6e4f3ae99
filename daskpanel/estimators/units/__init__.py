"""Internal: one regression per unit."""
