"""Internal: what a panel holds, and how its variables are distributed."""
