"""A built model against its records: each census is projected a step, and compared with the next.

`comparisons.py` has the tests and the verdict; `sizes.py`, `stages.py` and `ages.py` make the
projections.
"""
