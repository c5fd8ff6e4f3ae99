"""Internal: the only place that builds and runs Dask graphs."""
