"""The regressions of vital rates.

`fitting.py` chooses the class for a formula and a family. `glm.py` is the ordinary case, and
`mixed.py` adds random effects, `splines.py` (with `thin_plate.py`) and the `families.py` with a
shape, which `laplace.py` fits and `resampling.py` refits. `groups.py` has the random effects of one
rate, and `inputs.py` joins those of all rates into correlated inputs of the model. `formula.py`
reads the terms that patsy does not, and `parents.py` finds the sizes of recruits' parents.
"""
