"""The distribution of a drawn duration."""

from __future__ import annotations

from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.environment import laws
from instar.errors import InputError
from instar.evaluation.evaluate import Known
from instar.lifecycle.fates import Life

_NEGLIGIBLE_BELOW_ZERO = 1e-3
"""A distribution such as normal(10, 2) may have this much of its weight at negative durations."""


def duration_law(life: Life, known: Known) -> Any:
    """A SciPy distribution, or `Points` for a choice() or a spread of zero."""
    assert life.drawn_duration is not None
    law = laws.law(life.drawn_duration, known)
    is_points = isinstance(law, laws.Points)
    if min(law.values) < 0 if is_points else law.cdf(0) > _NEGLIGIBLE_BELOW_ZERO:
        remedy = "Give durations of 0 or more; gamma() and lognormal() are never negative."
        raise InputError(f"stages.{life.name}.duration", "it can be negative", remedy)
    return law


def lasting_beyond(law: Any, ages: Floats) -> Floats:
    """The chance that the duration is longer than each age."""
    if isinstance(law, laws.Points):
        return (np.array(law.values) > ages[:, None]) @ np.array(law.weights)
    return law.sf(ages)


def longest(law: Any, tail: float) -> float:
    """The duration that only this share exceeds."""
    return float(max(law.values) if isinstance(law, laws.Points) else law.isf(tail))


def mean_duration(law: Any) -> float:
    return float(np.dot(law.values, law.weights) if isinstance(law, laws.Points) else law.mean())
