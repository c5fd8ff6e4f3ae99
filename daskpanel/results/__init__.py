"""Internal: what every result shares: base classes, summaries, tables, figures, the report and export."""
