"""An optional shortcut for eager calls on a CPU. The engine reaches it only by `shortcuts`.

The modules here prepare arrays for those in `loops`, and `scope` says which laws they know. A term
says so with `_form`, and a basis with `_pieces`, its table of polynomials. Neither is inherited,
since a subclass may do something else.
"""
