"""Mathematics that does not depend on what a model's words mean.

`linear/` finds growth rates and solves linear systems for non-negative matrices, and
`continuation/` finds equilibria and follows them along a parameter. Beside them are Romberg
extrapolation, random sampling, the record of a run, parallel work, and shared tolerances.
"""
