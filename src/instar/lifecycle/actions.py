"""What every engine needs of actions: their times, their effects in order, and their bounds."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from instar import limits
from instar.arrays import Floats, Mask
from instar.errors import InputError, located
from instar.evaluation.evaluate import Known, Program, evaluate, parameter_values
from instar.evaluation.operations import Value
from instar.expressions.trees import ONE, ZERO, Expr, call
from instar.lifecycle.arrivals import ENDLESS
from instar.lifecycle.fates import Action, Outcome
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.validity import ROUNDOFF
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


def due_at_censuses(model: Model, steps: int) -> Mask:
    """In discrete time, by census from 0 to `steps` and by action: whether it is due."""
    known, actions = parameter_values(model), life_cycle(model).actions
    due = np.zeros((steps + 1, len(actions)), dtype=bool)
    for position, action in enumerate(actions):
        with located(action.place):
            times = _times(action, known, steps * model.step, most=limits.STEPS + 1)
            _require_censuses(times, model.step)
        due[np.rint(times / model.step).astype(np.intp), position] = True
    return due


def first_times(action: Action, known: Known, count: int) -> Floats:
    """All its listed times, or up to so many of those that repeat."""
    until = math.inf
    if action.every is not None:
        until = float(evaluate(action.start + action.every * (count - 1), known))
    with located(action.place):
        times = _times(action, known, until)
    return times[np.isfinite(times)]


def last_release(model: Model) -> float:
    """Until this time an empty population may be founded again. It is infinite if releases repeat
    without end, and minus infinity if there are none."""
    known, actions = parameter_values(model), life_cycle(model).actions
    last = -math.inf
    for effect in effects(model):
        if effect.word is Word.ADD and _constant(effect.value, known) != 0:
            last = max(last, _last_time(actions[effect.action], known))
    return last


def _last_time(action: Action, known: Known) -> float:
    times = first_times(action, known, 1)
    if action.every is None:
        return float(times.max(initial=-math.inf))
    every, end = (float(evaluate(x, known)) for x in (action.every, action.until))
    return float(times[0] + every * np.floor((end * (1 + SAME_TIME) - times[0]) / every))


def _times(action: Action, known: Known, until: float, most: int = limits.ACTION_TIMES) -> Floats:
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
    if not (0 <= start <= end and start < math.inf):
        raise InputError("start", f"it is {start:g}", "Give a time from 0 to the action's until.")
    count = math.floor((min(end, until) * (1 + SAME_TIME) - start) / every) + 1
    if count > most:
        cause = f"the action would happen over {most:,} times"
        raise InputError("every", cause, "Write it as a rate, or use a shorter run.")
    return start + every * np.arange(max(count, 0))


def misses_censuses(times: Floats, step: float) -> Mask:
    steps = times / step
    return np.abs(steps - np.rint(steps)) > SAME_TIME * np.maximum(steps, 1)


def _require_censuses(times: Floats, step: float) -> None:
    between = times[misses_censuses(times, step)]
    if len(between):
        cause = f"t = {between[0]:g} falls between censuses"
        raise InputError("", cause, f"Use multiples of the step, {step:g}.")


# What they do


class Word(IntEnum):
    """The kinds of effect, in the order in which they are applied."""

    REMOVE = 0
    TAKE = 1
    ADD = 2
    LIMIT = 3
    SET = 4


_BOUNDS = {
    Word.REMOVE: (-ROUNDOFF, 1 + ROUNDOFF, "Give a share from 0 to 1."),
    Word.TAKE: (-ROUNDOFF, math.inf, "Give 0 or more; max(0, ...) sets a floor."),
    Word.ADD: (-ROUNDOFF, sys.float_info.max, "Give a finite number, 0 or more."),
    Word.LIMIT: (-ROUNDOFF, math.inf, "Give 0 or more; max(0, ...) sets a floor."),
    Word.SET: (-sys.float_info.max, sys.float_info.max, "Give a finite number."),
}


class Effect(NamedTuple):
    """One line of an action. The value of a `remove` or a `take` matters only for the individuals
    who are in its `stages`, and is not to be checked if there are none."""

    word: Word
    action: int
    """A position in the life cycle's `actions`."""
    place: str
    when: Expr
    value: Expr
    """Where `when` fails it is 0, or for a limit infinite. So only `set` has to look at `when`."""
    stages: tuple[str, ...] = ()
    release: Outcome | None = None
    variable: str = ""
    joins_last: bool = False
    """Whether it is a release to another level of the same stage as the effect before it. For whole
    individuals they are rounded together, so that 5 shared between the sexes are always 5."""

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value that is allowed."""
        return _BOUNDS[self.word][:2]

    def check(self, values: Value | float, time: float | None = None) -> None:
        """Refuse an impossible value, or any among several."""
        least, most, remedy = _BOUNDS[self.word]
        own = np.ravel(values)
        broken = own[~((own >= least) & (own <= most))]
        if not len(broken):
            return
        place = self.place if time is None else f"{self.place} at t = {time:g}"
        if not np.isnan(broken).any():
            raise InputError(place, f"it is {broken[np.abs(broken).argmax()]:.6g}", remedy)
        subject = "it" if self.when is ONE else "it, or the action's when,"
        remedy = "Look for 0/0, or the log or root of a negative number."
        raise InputError(place, f"{subject} is not a number", remedy)


def effects(model: Model) -> list[Effect]:
    """Those of all the actions, in the order in which any that are due together are applied."""
    return effects_of(model, life_cycle(model).actions)


def effects_of(model: Model, actions: Sequence[Action]) -> list[Effect]:
    """The same for the actions of a life cycle that an engine has rewritten."""
    found = [
        effect
        for position, action in enumerate(actions)
        for effect in _effects_of(model, action, position)
    ]
    return sorted(found, key=lambda effect: effect.word)


def _effects_of(model: Model, action: Action, position: int) -> Iterator[Effect]:
    def effect(word: Word, place: str, value: Expr) -> Effect:
        if action.when is not ONE:
            value = call("if", action.when, value, ENDLESS if word is Word.LIMIT else ZERO)
        return Effect(word, position, place, action.when, value)

    for stage, share in action.remove.items():
        yield effect(Word.REMOVE, f"{action.place}.remove.{stage}", share)._replace(stages=(stage,))
    for word, pools in ((Word.TAKE, action.take), (Word.LIMIT, action.limit)):
        for pool in pools:
            yield effect(word, pool.place, pool.number)._replace(stages=pool.stages)
    last_family = ""
    for release in action.add:
        target = model.stages.get(release.target)  # a branch of a choice() duration is not there
        family = target.family if target else ""
        joins_last = bool(family) and family == last_family
        added = effect(Word.ADD, release.place, release.amount)
        yield added._replace(release=release, joins_last=joins_last)
        last_family = family
    for name, value in action.set.items():
        yield effect(Word.SET, f"{action.place}.set.{name}", value)._replace(variable=name)


def check_constant_actions(model: Model) -> None:
    """Refuse the times and values that are wrong whatever happens in a run."""
    known = parameter_values(model)
    for action in life_cycle(model).actions:
        # If the first two times of a repeating action are censuses, all are.
        times = first_times(action, known, 2)
        if model.time == "discrete":
            with located(action.place):
                _require_censuses(times, model.step)
    for effect in effects(model):
        value = _constant(effect.value, known)
        if value is None and effect.when is not ONE and _constant(effect.when, known) is None:
            value = _constant(effect.value.args[1], known)
        if value is not None:
            effect.check(value)


def _constant(value: Expr, known: Known) -> float | None:
    program = Program([value], known)
    return None if program.needs else float(program({})[0])
