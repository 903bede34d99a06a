"""Trajectory matching by gradient.

`shooting` plans the windows, `parameters` flattens what is trained, and `objective` gives their
loss, gradient and curvature, by simulation or through the filter (`filtered`). `descent` takes one
optax step in whitened coordinates, and `loop` decides batches, restarts and rejections.
"""
