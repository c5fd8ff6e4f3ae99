"""Internal: the Zarr format, and saving, loading and appending."""
