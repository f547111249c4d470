"""When actions happen. What they do is in `fates.Action`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from instar import limits
from instar.arrays import Floats
from instar.errors import InputError, located
from instar.evaluation.evaluate import Known, evaluate, parameter_values
from instar.lifecycle.fates import Action
from instar.lifecycle.interpret import life_cycle
from instar.model.model import Model

SAME_TIME = 1e-9
"""Times that differ by this share of their size are one instant, as 0.3 and 3 * 0.1 are."""


class Instant(NamedTuple):
    time: float
    actions: tuple[int, ...]
    """Positions in the life cycle's `actions`. One that is due twice at once is there once."""


def instants(model: Model, until: float) -> list[Instant]:
    """In order of time, from 0 to `until` with both ends included."""
    known = parameter_values(model)
    due = []
    for position, action in enumerate(life_cycle(model).actions):
        with located(action.place):
            times = _times(action, known, until)
            if model.time == "discrete":
                _require_censuses(times, model.step)
        due += [(time, position) for time in times.tolist()]
    found: list[Instant] = []
    for time, position in sorted(due):
        if not found or time > found[-1].time * (1 + SAME_TIME):
            found.append(Instant(min(time, until), (position,)))
        elif position not in found[-1].actions:
            found[-1] = Instant(found[-1].time, tuple(sorted((*found[-1].actions, position))))
    return found


def _times(action: Action, known: Known, until: float) -> Floats:
    if action.every is None:
        times = np.array([float(evaluate(time, known)) for time in action.at])
        if not np.all(times >= 0):
            raise InputError("at", f"it has the time {times.min():g}", "Runs start at 0.")
        return times[times <= until * (1 + SAME_TIME)]
    every, start, end = (
        float(evaluate(x, known)) for x in (action.every, action.start, action.until)
    )
    if not 0 < every < math.inf:
        raise InputError("every", f"it is {every:g}", "Give a time above 0.")
    if not 0 <= start <= end:
        raise InputError("start", f"it is {start:g}", "Give a time from 0 to the action's until.")
    count = math.floor((min(end, until) * (1 + SAME_TIME) - start) / every) + 1
    if count > limits.ACTION_TIMES:
        cause = f"the action would happen over {limits.ACTION_TIMES:,} times"
        raise InputError("every", cause, "Write it as a rate, or use a shorter run.")
    return start + every * np.arange(max(count, 0))


def _require_censuses(times: Floats, step: float) -> None:
    steps = times / step
    between = times[np.abs(steps - np.rint(steps)) > SAME_TIME * np.maximum(steps, 1)]
    if len(between):
        cause = f"t = {between[0]:g} falls between censuses"
        raise InputError("", cause, f"Use multiples of the step, {step:g}.")
