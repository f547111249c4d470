"""When exact events stop: for actions, and to look at conditions that change between events."""

from __future__ import annotations

import numpy as np

from instar.arrays import Floats
from instar.continuous.individuals.kernel.records import DUE_ACTION, NONE, Records
from instar.errors import Notice
from instar.lifecycle.actions import SAME_TIME, instants
from instar.model.model import Model

_LOOKS = 10_000
"""In a run, at a condition that changes between events."""


def schedule(model: Model, until: float, outputs: Floats) -> Records:
    """An instant that is one of the `outputs`, apart from rounding, is moved there."""
    due = []
    for time, actions in instants(model, until):
        following = int(outputs.searchsorted(time * (1 - SAME_TIME)))
        nearest = outputs[min(following, len(outputs) - 1)]
        is_output = abs(nearest - time) <= SAME_TIME * time
        due += [(action, nearest if is_output else time) for action in actions]
    return np.array([*due, (NONE, np.inf)], DUE_ACTION)


def looks(until: float) -> tuple[Floats, Notice]:
    message = (
        "A condition changes between events, so it is also looked at every "
        f"{until / _LOOKS:g} time units. A change may be seen that much late."
    )
    return np.linspace(0, until, _LOOKS + 1), Notice("condition_spacing", message)
