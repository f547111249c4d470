"""The common period of the actions that never end."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from instar.errors import InputError, Notice, listing
from instar.evaluation.evaluate import evaluate, parameter_values
from instar.expressions.trees import find, number
from instar.lifecycle.actions import SAME_TIME, Instant, instants
from instar.lifecycle.fates import Action
from instar.lifecycle.interpret import life_cycle, origin_of, reinterpreted
from instar.model.model import Model

MOST_REPEATS = 5_000
"""Of the most frequent action, within the common period."""
SETS_A_TIME = "it sets the time of an action"


class Timing(NamedTuple):
    every: float
    start: float

    @property
    def phase(self) -> float:
        """Its first time, had it always been repeating."""
        repeats = math.floor(self.start / self.every + SAME_TIME)
        left = self.start - repeats * self.every
        return left if left > SAME_TIME * self.every else 0.0


class Period(NamedTuple):
    length: float
    origin: float
    """A period runs from just after this time."""
    instants: list[Instant]
    """Those after the origin, up to and with the end."""


def timings(model: Model) -> list[Timing]:
    """Of a model whose actions all repeat."""
    instants(model, 0)  # which refuses impossible times
    known = parameter_values(model)
    return [
        Timing(float(evaluate(action.every, known)), float(evaluate(action.start, known)))
        for action in life_cycle(model).actions
        if action.every is not None
    ]


def ends(model: Model, action: Action) -> bool:
    return action.every is None or math.isfinite(evaluate(action.until, parameter_values(model)))


def ended_notices(model: Model) -> list[Notice]:
    places = [action.place for action in life_cycle(model).actions if ends(model, action)]
    message = f"Actions that come to an end are left out of the long run ({listing(places)})."
    return [Notice("actions_left_out", message)] if places else []


def with_actions(model: Model, actions: Sequence[Action]) -> Model:
    cycle = life_cycle(model)
    if tuple(actions) == cycle.actions:
        return model
    return reinterpreted(model, cycle._replace(actions=tuple(actions)))


def lasting(model: Model) -> Model:
    """Without the actions that end."""
    return with_actions(model, [own for own in life_cycle(model).actions if not ends(model, own)])


def repeating(model: Model) -> Model:
    """The same, with the others under way within their first period."""
    model = lasting(model)
    under_way = [
        action._replace(start=number(own.phase or own.every)) if own.start > own.every else action
        for action, own in zip(life_cycle(model).actions, timings(model), strict=True)
    ]
    return with_actions(model, under_way)


def period_of(model: Model, others: Sequence[float] = (), origin: float | None = None) -> Period:
    """For a model that is `repeating`, along with any `others` periods. By default it begins with
    the earliest action in it."""
    own = timings(model)
    length = common_multiple([*(timing.every for timing in own), *others])
    if origin is None:
        origin = min(timing.phase for timing in own)
    due = instants(model, origin + length)
    return Period(length, origin, [one for one in due if one.time > origin * (1 + SAME_TIME)])


def common_multiple(periods: Sequence[float]) -> float:
    shortest = min(periods)
    ratios = [Fraction(period / shortest).limit_denominator(MOST_REPEATS) for period in periods]
    repeats = math.lcm(*(ratio.numerator for ratio in ratios))
    are_exact = all(
        math.isclose(ratio * shortest, period, rel_tol=SAME_TIME)
        for ratio, period in zip(ratios, periods, strict=True)
    )
    if not are_exact or repeats > MOST_REPEATS:
        lengths = listing([f"{period:g}" for period in sorted(set(periods))])
        cause = f"the periods {lengths} have no common multiple within {MOST_REPEATS:,} repeats"
        raise InputError("actions", cause, "Round them, or average over a long run with viability.")
    return repeats * shortest


def sets_a_time(model: Model, parameter: str) -> bool:
    actions = life_cycle(origin_of(model)).actions
    times = [time for own in actions for time in (own.every, own.start, own.until) if time]
    return any(node.value == parameter for node in find(times, "parameter", "array"))
