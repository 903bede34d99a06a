"""The stages of a fit, each a function from values to values. `estimation` runs them.

mending      the data with swaps undone, stray points removed and gaps filled
diagnosis    the noise, the kind of motion, and the groups to hold out
observation  the scheme that gives the rates
shapes       what is not linear in the unknowns: a wall's boundary, a blind angle
survey       where the data reach, for each function
placement    the bases, with their knots moved by pilot fits
solution     the sums, and the law. Under thermal noise, `filtering` repeats this
verdict      bands, scores and warnings, with the checks of the residuals from `checking`
"""
