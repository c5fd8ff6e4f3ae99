"""Internal: the data model, its calendars and terms, and the Zarr store."""
