"""Building a model from a census sheet.

Start at `build.py`. `roles.py` and `records.py` read the sheet's columns, and `layout.py` makes a
row of each individual and interval, through `wide.py`, `pairing.py` and `intervals.py`. One
`Estimator` then makes the model: `stages.py` a matrix from the frequencies of fates, `sizes.py` an
integral projection model from `events.py` and `regression/`, or `lifespans.py` a life table.
`check/` compares it with the records. Uncertainty comes from a bootstrap of individuals.
"""
