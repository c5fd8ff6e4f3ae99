"""Internal: serial numba kernels on plain arrays."""
