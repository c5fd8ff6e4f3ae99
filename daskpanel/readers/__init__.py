"""Internal: users' files to rows of a panel."""
