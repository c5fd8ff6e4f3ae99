"""Internal: least squares with absorbed effects, clustered errors and cluster bootstraps."""
