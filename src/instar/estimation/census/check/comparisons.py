"""Observed against predicted, and whether the difference is beyond chance.

A count is referred to the binomial, Poisson or negative binomial distribution that has its
predicted mean and variance, so that it holds for few individuals too. The tests share one level by
Bonferroni's rule. They are cautious, since the model was fitted to these same records.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from instar.arrays import Mask
from instar.errors import Notice
from instar.records import Record

FALSE_ALARMS = 0.01
"""The greatest chance that a right model is said to disagree anywhere."""
LARGE_EVICTION = 0.02
MOST_NAMED = 3
POISSON_WITHIN = 1e-6
"""A variance this near to the mean is a Poisson's. A mean this near to a whole count is certain."""
EVERYONE = "all"


class Comparison(NamedTuple):
    group: str
    quantity: str
    observed: float
    predicted: float
    p_value: float


class Check(NamedTuple):
    comparisons: list[Comparison]
    eviction: float | None = None
    """The share of the arrivals that would fall outside the range of sizes."""

    def records(self) -> list[Record]:
        return [Record(**own._asdict(), agrees=self._agrees(own)) for own in self.comparisons]

    def _agrees(self, comparison: Comparison) -> bool:
        return not comparison.p_value < FALSE_ALARMS / len(self.comparisons)

    def notices(self, remedy_for_years: str) -> list[Notice]:
        notices = []
        if failed := [own for own in self.comparisons if not self._agrees(own)]:
            notices.append(_disagreement(failed, remedy_for_years))
        if self.eviction and self.eviction > LARGE_EVICTION:
            message = (
                f"The model sends {self.eviction:.0%} of the observed population outside its range "
                "of sizes in one step. Try sizes on a log scale, or another formula for growth or "
                "growth_variance."
            )
            notices.append(Notice("eviction", message))
        return notices


def _disagreement(failed: Sequence[Comparison], remedy_for_years: str) -> Notice:
    worst = sorted(failed, key=lambda own: own.p_value)[:MOST_NAMED]
    examples = "; ".join(
        f"{own.quantity} ({own.group}) {own.observed:.4g} observed, {own.predicted:.4g} predicted"
        for own in worst
    )
    message = (
        f"THE MODEL DISAGREES WITH ITS DATA beyond chance, in {len(failed)} checks: {examples}."
    )
    kinds = {own.group.split()[0] for own in failed}
    if EVERYONE in kinds:
        message += " Check the columns' roles and the order of events."
    if "census" in kinds:
        message += f" If the years differ, {remedy_for_years}."
    if "age" in kinds:
        message += " The deaths should be the fall in the number alive."
    if "plot" in kinds:
        message += " If the plots differ, choose one with --where."
    if "sizes" in kinds:
        message += " A rate may need another formula in z: try --select."
    return Notice("disagrees", message)


def censuses(years: pd.Series | None, is_parent: Mask) -> dict[str, float | None]:
    """By label, the year in which each interval starts. None stands for them all."""
    found = [] if years is None else np.unique(years[is_parent].dropna()).tolist()
    own = {f"census {year:g}": year for year in found} if len(found) > 1 else {}
    return {EVERYONE: None, **own}


def count(group: str, quantity: str, observed: float, mean: float, variance: float) -> Comparison:
    at_most = _at_most(math.ceil(observed - POISSON_WITHIN), mean, variance)
    at_least = 1 - _at_most(math.floor(observed + POISSON_WITHIN) - 1, mean, variance)
    p_value = 1.0 if abs(observed - mean) < 1 / 2 else min(1.0, 2 * min(at_most, at_least))
    return Comparison(group, quantity, float(observed), float(mean), float(p_value))


def _at_most(number: int, mean: float, variance: float) -> float:
    if number < 0:
        return 0.0
    if variance < POISSON_WITHIN:
        return float(number >= round(mean))
    ratio = variance / mean
    if abs(ratio - 1) < POISSON_WITHIN:
        return special.pdtr(number, mean)
    if ratio > 1:
        return special.betainc(mean / (ratio - 1), number + 1, 1 / ratio)
    trials = mean / (1 - ratio)
    if number >= trials - 1:
        # Unequal chances allow counts that this binomial does not.
        return special.ndtr((number + 1 / 2 - mean) / math.sqrt(variance))
    return special.betainc(trials - number, number + 1, ratio)


def measure(
    group: str, quantity: str, observed: float, predicted: float, score: float
) -> Comparison:
    """`score` is the difference in standard errors."""
    p_value = 2 * special.ndtr(-abs(score))
    return Comparison(group, quantity, float(observed), float(predicted), float(p_value))
