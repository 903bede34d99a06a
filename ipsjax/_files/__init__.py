"""Reading recordings; saving and loading results.

A file goes through these steps, with `Options` carrying the flags in and the warnings out:

    sources   asks each module in `formats` whether it `claims` the file
    a format  gives `Sightings`, a row for each agent at each time; or a `Grid` of arrays
    several   joins files as runs, agents or frames
    tracks    turns sightings into `Trajectories`
    mending   puts right what the checks in `_recording` find

`storage` saves and loads, and keeps a user's function as a formula (`spelling`). LAMMPS dumps have
their own parser, so that they stay in float64 and in their own units with no extra to install.
"""
