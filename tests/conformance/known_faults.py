"""Pairs that Instar gets wrong today. They are expected to fail, and the manual's table says so.

When one is put right, delete it here and run `python -m conformance.table` in `tests`.
"""

import re

import pytest

# A pattern in the name of a case, the questions, and what is wrong.
FAULTS = [
    ("^continuous", "lives, maturity", "Continuous time has no lifespans or maturity"),
    ("^continuous.*(duration choice|choice of)", "all", "Most methods refuse `choice` durations"),
    ("pdf with eviction", "all", 'A `pdf` with eviction "lose" keeps its tail'),
    ("eviction, lose", "lives", "The variance of lifetime offspring ignores evicted newborn"),
    ("^continuous.*event", "leap, converted risk", "Steps turn an event into independent births"),
    ("way through development", "simulate, delay", "`delay` ignores the progress of founders"),
    (" with .*(negative|above 1)", "all", "Some engines accept an impossible rate"),
    ("in continuous time$", "check", "A `litter` or `eviction` that does nothing earns no warning"),
    ("a choice of one", "equilibrium", "`equilibrium` refuses `choice` durations"),
]


def reason(name, question):
    for pattern, questions, what in FAULTS:
        if re.search(pattern, name) and (questions == "all" or question in questions.split(", ")):
            return what
    return None


def marks(name, question):
    what = reason(name, question)
    return [pytest.mark.xfail(reason=what, strict=False)] if what else []
