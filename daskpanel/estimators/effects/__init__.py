"""Internal: removing any fixed effects from the columns of a table, wherever its rows are."""
