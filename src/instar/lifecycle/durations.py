"""The distribution of a drawn duration."""

from __future__ import annotations

from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.environment import laws
from instar.errors import InputError, located
from instar.evaluation.evaluate import Known, Program
from instar.expressions.distributions import arrival_parts
from instar.lifecycle.fates import Life, Outcome

_NEGLIGIBLE_BELOW_ZERO = 1e-3
"""A distribution such as normal(10, 2) may have this much of its weight at negative durations."""


def duration_law(life: Life, known: Known) -> Any:
    """A SciPy distribution, or `Points` for a choice() or a spread of zero."""
    assert life.drawn_duration is not None
    with located(f"stages.{life.name}.duration"):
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


def oldest_age(life: Life, known: Known, tail: float) -> float:
    """The age that only this share of any entrants pass, however late they enter."""
    law = duration_law(life, known)
    ages = [age for entry in life.late_entries for age in _entry_ages(entry, known)]
    lasting = lasting_beyond(law, np.array(ages)) if ages else np.ones(1)
    return longest(law, tail * lasting[lasting > 0].min(initial=1))


def _entry_ages(entry: Outcome, known: Known) -> list[float]:
    """Those that are known before a run. A distribution gives its upper quartile."""
    age = entry.arrival[0]
    if Program(arrival_parts([age]), known).needs:
        return []
    law = laws.law(age, known)
    return [float(own) for own in (law.values if isinstance(law, laws.Points) else [law.isf(0.25)])]


def check_founders(life: Life, known: Known) -> None:
    """Refuse founders who are older than any duration that can be drawn."""
    for founders in life.founders:
        if founders in life.late_entries:
            end = longest(duration_law(life, known), 0)
            is_one_age = founders.arrival[0].op != "draw"
            if is_one_age and any(age > end for age in _entry_ages(founders, known)):
                raise InputError(founders.place, f"age is outside [0, {end:g}]", "Lower it.")


def mean_duration(law: Any) -> float:
    return float(np.dot(law.values, law.weights) if isinstance(law, laws.Points) else law.mean())
