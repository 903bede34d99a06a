"""The inner loops that Numba compiles. Import them only if `has_numba` says so."""
