"""Pairs that Instar gets wrong today. They are expected to fail, and the manual's table says so.

When one is put right, delete it here and run `python -m conformance.table` in `tests`.
"""

import re

import pytest

# A pattern in the name of a case, the questions, and what is wrong.
FAULTS = [
    (
        "^continuous.*(lag of entries|entries in a rate)",
        "leap, convert",
        "In steps, `entries` before t = 0 is 0, and not its initial value",
    ),
    (
        "^continuous",
        "until",
        "In continuous time a short `until` biases `stochastic_growth_rate`",
    ),
    (
        "^continuous: duration.*flows that are only watched",
        "leslie",
        "With `leslie`, `entries` can leave out those who finish a duration",
    ),
]


def reason(name, question):
    for pattern, questions, what in FAULTS:
        if re.search(pattern, name) and (questions == "all" or question in questions.split(", ")):
            return what
    return None


def marks(name, question):
    what = reason(name, question)
    return [pytest.mark.xfail(reason=what, strict=False)] if what else []
