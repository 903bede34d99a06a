"""Inner loops for the CPU, compiled by Numba. Import them only if `uses_loops` says so."""
