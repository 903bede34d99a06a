"""The inner loops that Numba compiles. Import them only if `has_numba` says so.

    pairs             lists each pair within the cut-off once, a batch at a time
    curves, sums      evaluate the bases, and add to a design matrix, to blocks or to rates
    forces, stepping  take diffrax's steps. Small runs go abreast, so that the loops vectorise
    functions         compiles a kernel. The others call it by address, and so serve every law
    lanes, compiling  four numbers at a time; the options and the cache

They do not check bounds. After changing one, run the tests with `NUMBA_BOUNDSCHECK=1` and an empty
`NUMBA_CACHE_DIR`.
"""
