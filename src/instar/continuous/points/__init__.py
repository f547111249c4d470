"""A structured population as weighted points, which is how compiled solvers see its rates.

A point is a cell of a grid, a part of a cohort or one individual, and every `total` is a sum over
points. Start with `field.py`, which has the arrays and takes the sums. `field_plan.py` puts the
sums in order and compiles the rates. `founders.py` gives the initial population.
"""
