"""Internal: serial numba kernels on plain arrays."""

# The sources are read before any kernel module is loaded.
from daskpanel.kernels import _sources  # noqa: F401
