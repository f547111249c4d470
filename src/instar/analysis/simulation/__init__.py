"""`simulate`: a population's course through time.

Start with `simulate.py`. A run with chance in it is an `Ensemble` of replicates, summarised as they
finish, which `viability` uses too.
"""
