"""From survival and births by age to a Leslie matrix, for each choice of census."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.errors import InputError, Notice
from instar.model.entries import Entries
from instar.model.matrix import MatrixStages
from instar.model.model import Model, with_warnings

CENSUSES = {
    "pre": "a pre-breeding census: the youngest counted are one class old, and fertility is "
    "births times the newborns' survival",
    "post": "a post-breeding census: newborns are counted, and fertility is the parent's survival "
    "times its births at the next age",
    "flow": "birth flow: births are spread evenly through each interval",
}


@dataclass(frozen=True)
class Schedule:
    """Rates by age class. The last class keeps its survivors, so it is closed if it has none."""

    ages: Floats
    width: float
    survival: Floats
    births: Floats
    infant_survival: float | None = None
    """From birth to the first age, where that age is not 0 and the table tells."""
    presence: Floats | None = None
    """For birth flow, the share of each class that those who enter it live through: L / (n l)."""
    newborn_survival: float = 1.0
    """The share of the births in a step who are counted at its end, where they come in a flow."""


def leslie(schedule: Schedule, notices: list[Notice], **labels: Any) -> Model:
    """The model of a schedule whose births are already offspring at the next census."""
    size = len(schedule.ages)
    classes = np.arange(size)
    parts = {
        "survival": Entries.collect(
            size, np.minimum(classes + 1, size - 1), classes, schedule.survival
        ),
        "reproduction": Entries.collect(size, 0 * classes, classes, schedule.births),
    }
    names = [f"age_{age:.10g}".replace(".", "_") for age in schedule.ages]
    if schedule.survival[-1] > 0:
        names[-1] += "_plus"
    stages = MatrixStages(names, parts)
    labels.setdefault("step", schedule.width)
    labels["newborn_survival"] = schedule.newborn_survival
    return with_warnings(Model(time="discrete", stages=stages, **labels), *notices)


def birth_flow(schedule: Schedule) -> Schedule:
    """Caswell (2001, section 2.3). Without `presence`, survivorship is linear within a class."""
    survival, births = schedule.survival, schedule.births
    presence = (1 + survival) / 2 if schedule.presence is None else schedule.presence
    survival = survival * np.append(presence[1:], presence[-1]) / presence
    fertility = presence[0] * (births + survival * np.append(births[1:], births[-1])) / 2
    return Schedule(
        schedule.ages,
        schedule.width,
        np.minimum(survival, 1),  # which only rounding exceeds
        fertility,
        newborn_survival=min(float(presence[0]), 1),
    )


def at_census(
    schedule: Schedule, census: str | None, are_rates: bool = False
) -> tuple[Schedule, list[Notice]]:
    """Turn births at each age into offspring counted at the next census.

    `are_rates` says that the table is one of events that go on all the time.
    """
    first, births = schedule.ages[0], schedule.births
    if first != 0 and not np.isclose(first, schedule.width):
        cause = f"birth rates need survival from birth on, and the table starts at age {first:g}"
        raise InputError("", cause, "Add the younger ages, labelling each class by its start.")
    breeds_at_birth = first == 0 and births[0] > 0
    from_birth = "flow" if breeds_at_birth or are_rates else "post"
    chosen = census or ("pre" if first else from_birth)
    if breeds_at_birth and chosen != "flow":
        raise InputError(
            "age 0",
            f"newborns have {births[0]:g} births, but with a {chosen}-breeding census they first "
            "breed one class later",
            "Use --census flow; or, if the column counts offspring at the next census, name it fx.",
        )
    choice = "" if census else " Choose another with --census pre, post or flow."
    notices = [Notice("census", f"Birth rates were turned into {CENSUSES[chosen]}.{choice}")]
    if first:
        schedule = _from_birth(schedule, chosen, notices)
    ages, survival, births = schedule.ages, schedule.survival, schedule.births
    next_births = np.append(births[1:], births[-1])
    if chosen == "pre":
        if len(ages) == 1:
            raise InputError("", "nobody reaches age 1", "Use --census post.")
        fertility = survival[0] * births[1:]
        ages, survival = ages[1:], survival[1:]
    elif chosen == "post":
        fertility = survival * next_births
    else:
        if breeds_at_birth:
            message = (
                "The first class breeds, and those who are born and breed within one step are "
                "missed, so growth is understated. Narrower classes would cure this."
            )
            notices.append(Notice("early_breeding", message))
        return birth_flow(schedule), notices
    return Schedule(ages, schedule.width, survival, fertility), notices


def _from_birth(schedule: Schedule, census: str, notices: list[Notice]) -> Schedule:
    """Add the class of newborns to a table that starts one class later."""
    first, infants = schedule.ages[0], schedule.infant_survival
    if infants is None and census != "pre":
        raise InputError(
            f"age {first:g}",
            f"--census {census} counts newborns, and the table has no survival from birth to here",
            "Add a row for age 0. If this row is the newborns, number the rows from 0.",
        )
    if infants is None:
        message = (
            f"The table has no survival from birth to age {first:g}, so births are taken to be "
            f"offspring that reach age {first:g}. If they are counted at birth, add a row for "
            "age 0."
        )
        notices.append(Notice("infant_survival", message))
    return Schedule(
        np.append(0, schedule.ages),
        schedule.width,
        np.append(1 if infants is None else infants, schedule.survival),
        np.append(0, schedule.births),
    )
