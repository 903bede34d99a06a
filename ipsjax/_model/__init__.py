"""Systems, kernels, bases, pair geometry and trajectories."""
