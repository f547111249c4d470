"""The inputs and their laws.

`inputs.py` gives their means and recorded courses. `climate.py` has their joint distribution, with
correlations from a Gaussian copula, and `weather.py` draws from it. `laws.py` has the distributions
of the expression language as SciPy's.
"""
