"""Results of a model with groups, in the user's own stages as well as by level.

Solvers see only the levels, as `adult_north`. `tables.py` adds up or averages what they give, and
is where to start. `entering.py` weights what holds on entering a stage, and `renewal.py` does the
same in continuous time.
"""
