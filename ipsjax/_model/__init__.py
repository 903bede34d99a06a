"""Laws, and the pairs of agents that they act on.

A law is a list of terms, one kind a file in `terms`. `systems.all_terms` turns a system's fields
`kernels`, `alignment`, `propulsion`, `drift` and `field` into terms. Simulation and learning both
evaluate them through these modules:

    boxes, changing_box  give the nearest image
    neighbours, verlet   find who is within the cut-off, and keep the list while it is good
    pair_lists           lays the pairs end to end, each once
    frame                measures pairs: displacements, the cut-off, missing agents, 1 / N_l
    neighbourhood        applies the weights, the nearest neighbours and the average
    lifting              maps a term's `push` over many agents or pairs
    forces               sums the terms

No code asks which kind a term is. Fast paths follow from its properties:

    antisymmetric            a pair of one type is evaluated once, for both its agents
    regular                  no stand-in is needed for coincident or absent agents
    needs lacks "position"   positions are taken about their centre, which saves digits
    needs lacks "velocity"   symplectic solvers may be used

Simulation takes types as static, since each pair of types may have any function. Assembly takes
them as data, so that one compiled step serves any labels.
"""
