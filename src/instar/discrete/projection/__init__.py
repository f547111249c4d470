"""From the fates of a life cycle to a projection matrix, with a class for each stage and age.

Start with `transitions.py`, in which each outcome of a fate is a term of the matrix. `matrix.py`
evaluates the terms for a rare population in a still environment.
"""
