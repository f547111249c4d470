"""Building a model from a census sheet.

Start at `build.py`. `sheet/` fills the `Records` with a row for each individual and interval. One
`Estimator` then makes the model: `stages/` a matrix from the frequencies of fates, `sizes/` an
integral projection model from the fits of `regression/`, or `lifespans.py` a life table. `check/`
compares it with the records. Uncertainty comes from a bootstrap of individuals.
"""
