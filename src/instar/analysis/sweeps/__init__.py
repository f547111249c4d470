"""`sweep`: one analysis at many values of the parameters.

Start with `sweep.py`. `designs.py` chooses the points (a grid, a Latin hypercube or Sobol blocks),
and `checkpoint.py` lets a sweep resume.
"""
