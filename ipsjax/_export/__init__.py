"""A law as a potential, for other programs.

`pairs` reduces a law to reciprocal pair forces or refuses it, and `potential` integrates one.
`energy` and `lammps` build on those two, and `core` continues a table below the data.
"""
