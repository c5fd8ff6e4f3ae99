"""Results side by side: laid out as a `Sheet`, which each format then writes."""
