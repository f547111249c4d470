"""What the words of a model mean. Every engine starts from here.

`readers/` reads the words once, into the `fates.py` of each stage: what can happen to an
individual, when, and who comes out of it. `interpret.py` binds them. The rest follows from them:
`flows.py` has entries and deaths, `validity.py` the values that rates may take, `long_run/` the
rates of a rare population, `steps.py` the change to discrete time, and the two files of `equations`
what `check` prints.
"""
