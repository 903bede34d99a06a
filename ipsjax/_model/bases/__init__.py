"""Linear spaces of kernels, one a file."""
