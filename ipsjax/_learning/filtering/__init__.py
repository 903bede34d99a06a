"""The filter, which predicts each snapshot from earlier ones under both kinds of noise.

It is one more scheme. Its rows are the errors of one-step predictions under the present law, so
solving them is a step of Gauss-Newton. `gains` holds Kalman's recursion, `tracking` follows a run,
and `levels` finds D and the localisation noise.
"""
