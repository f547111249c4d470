"""What follows from one projection matrix: lifetimes, life tables, sensitivities and transients.

The methods are those of Caswell (2001), Matrix Population Models. A life is an absorbing Markov
chain; start with `lifetime.py`. Nothing here needs the matrix to be dense.
"""
