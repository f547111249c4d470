"""The questions: a package for each, with its command and its result type.

A command reads its options and takes its engine from `backends/`; no solver lives here. Start
with `result.py`, whose keys are worked out on first use or withheld with a reason. `command.py`
makes a function public, with `unused.py` for idle options and `alerts.py` for Python warnings.
"""
