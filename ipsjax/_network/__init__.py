"""Finding who influences whom.

`alternation` fits weights and kernels in turn, `links` tests each weight, and `solving` drops
those that fail.
"""
