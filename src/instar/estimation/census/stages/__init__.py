"""A matrix model from the frequencies of fates.

Start at `estimator.py`. `rows.py` picks the records, `fates.py` gives the chances, `births.py`
finds the recruits and their parents, and `breeding.py` ties births to fates.
"""
