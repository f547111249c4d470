"""Fitting a deterministic model to time series, by maximum likelihood (trajectory matching).

Start at `fit.py`. `observations.py` matches the data's columns to the model's series,
`unknowns.py` says what is estimated and on which scale, `likelihoods.py` has the observation
errors, and `calibration.py` searches for the optimum. `fertility.py` stands apart: it recovers a
whole fertility schedule from a record of births.
"""
