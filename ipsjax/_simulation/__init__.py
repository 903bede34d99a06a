"""From a system to trajectories.

`simulate` checks the arguments, `slabs` deals the runs into batches, and `integrate` solves one
run: through diffrax's loop, or through `runge_kutta` if its steps are known beforehand.
"""
