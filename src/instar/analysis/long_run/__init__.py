"""The long-run growth of a rare population where no eigenvalue gives it: in random weather, in
seasons, or among residents that cycle.

`runs.py` plans and makes the runs, for `viability`, `analyze --invader` and `evolve` alike.
`settling.py` waits for slow residents and variables, and `slopes.py` gives sensitivities.
`growth.py` finds the top Lyapunov exponent of a whole model with them.
"""
