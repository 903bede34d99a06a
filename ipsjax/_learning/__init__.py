"""From trajectories to a system, in closed form.

`specification` turns the arguments that describe a law into a `Layout`: its terms, and a slot of
columns for each unknown function. `estimation` then runs the `stages`.

A scheme, from `derivatives` or `filtering`, turns trajectories into `Rows`: states, targets and
weights. `assembly` cuts those into chunks of one shape, and adds each to the `Sums` of the normal
equations. So one compiled step serves any amount of data, and sums add across chunks, folds,
batches and hosts.

The sums are solved through `ridge`. `solve` does that under jit. `auto` first tunes a penalty on
each fold's small sums, in SciPy, where nothing has to compile.
"""
