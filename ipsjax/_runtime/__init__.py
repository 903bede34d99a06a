"""Precision, batching, devices and argument checks. Knows nothing of agents.

`plans` holds the sizes of work for a CPU and for an accelerator. Compile whatever takes a law with
`static.filter_jit`: other knots then compile nothing, and a variable that a user's function reads
is never stale. Put `meshes.on_any_mesh` round each public pure function.
"""
