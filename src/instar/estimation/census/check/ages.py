"""One step of a life table from the numbers that reached each age."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.estimation.census.check.comparisons import EVERYONE, Check, Comparison, count

MOST_AGE_GROUPS = 10


class Cohort(NamedTuple):
    """By age class."""

    at_risk: Floats
    deaths: Floats


def check_ages(
    survival: Floats, ages: Floats, everyone: Cohort, plots: Mapping[str, Cohort]
) -> Check:
    def deaths(group: str, cohort: Cohort, classes: np.ndarray) -> Comparison:
        expected = (cohort.at_risk * (1 - survival))[classes]
        observed = cohort.deaths[classes].sum()
        return count(group, "deaths", observed, expected.sum(), expected @ survival[classes])

    classes = np.arange(len(ages))
    comparisons = [deaths(EVERYONE, everyone, classes)]
    for own in np.array_split(classes, min(len(ages), MOST_AGE_GROUPS)):
        span = f"{ages[own[0]]:g}" + (f" to {ages[own[-1]]:g}" if len(own) > 1 else "")
        comparisons.append(deaths(f"age {span}", everyone, own))
    comparisons += [deaths(f"plot {name}", cohort, classes) for name, cohort in plots.items()]
    return Check(comparisons)
