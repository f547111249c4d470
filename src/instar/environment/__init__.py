"""The inputs and their laws.

`inputs.py` gives their means and recorded courses, `weather.py` draws them (through a Gaussian
copula where they are correlated), and `laws.py` has the distributions.
"""
