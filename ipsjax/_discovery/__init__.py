"""Choosing a law by its forecasts, and forecasting with it.

Agents come and go, so a recording is held as flat NumPy rows, one for each agent at each moment.
The terms and the bases run in JAX, on chunks of one size, so no recording's shape is compiled.

    tracks, scenes, splitting        an even clock; pasts, futures and folds
    crowd, features, spaces          neighbours, and each term's columns
    regression, bench                fit any set of terms, from columns that are made once
    menu, search, choosing           the terms, the neighbour rule, the order and the time scale
    interaction, steering            test whether the agents interact
    instant, attempts                laws that hold at each instant, through `fit`
    response, law, scoring, verdict  make the `Fit`
    forecast, hops, state            roll either kind of law forward
"""
