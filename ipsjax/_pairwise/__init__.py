"""A regression that keeps each sender apart, for finding types and networks.

`design` makes one sparse matrix, with a block of columns for each sender. A labelling adds the
blocks of each type, and a network adds them with weights (`items`). So the pairs are visited once,
and the searches run in NumPy. `question` and `observation` choose the order, the rates, and the
windows of time over which rows are averaged.
"""
