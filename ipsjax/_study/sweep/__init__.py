"""Sweeps: trials of one experiment at every point of a grid of settings.

`grid` turns a config into points, and `experiment` a point into a pytree. `batches` groups the
points whose pytrees differ only in their leaves, stacks them, and maps one program over them. So a
setting shares its compiled code exactly when it is a leaf.
"""
