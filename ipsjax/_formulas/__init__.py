"""A learned function as a formula.

`fit` keeps each function's share of the normal equations, as a `Metric`. The search runs on that in
NumPy, and compiles nothing.

    shapes        the shapes, each as a `Formula`'s text. To try another family, add it here
    evidence      what the fit would have made of any curve
    fitting       one sum's parameters, from a grid of starts, by variable projection
    judging       tests it against the band and against another sum, and gives its errors
    search        tries the sums, simplest first, rounds exponents, and chooses what to offer
    kernel, find  make the results
"""
