"""An integral projection model from regressions on size.

Start at `estimator.py`. `rows.py` picks the records, and `events.py` finds the life cycle. Rates
are fitted through `formulas.py`, `covariates.py`, `exposure.py` and `establishment.py`. `fits.py`
reports them, and `stage.py` writes them as a stage.
"""
