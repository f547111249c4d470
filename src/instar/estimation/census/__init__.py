"""Building a model from a census sheet.

Start at `build.py`. `records.py` gives the sheet's columns their roles, and `pairing.py` links each
individual's rows from one census to the next. One `Estimator` then makes the model: `stages.py` a
matrix from the frequencies of fates, `sizes.py` an integral projection model from `regression/`,
or `lifespans.py` a life table. Uncertainty comes from a bootstrap of individuals.
"""
