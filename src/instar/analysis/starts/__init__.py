"""Runs that start at an equilibrium, in the stable distribution, or where another run ended.

`sources.py` turns each of those into a `State`, and `founding.py` writes that state into the model
as founders, densities and a past for its lags. No engine knows of it. Start with `start.py`.
"""
