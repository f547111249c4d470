"""Runs that are long enough for the model, whatever horizon the user asked about."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from instar import backends
from instar.errors import InstarError, Undefined
from instar.lifecycle.long_run import time_scales
from instar.model.model import Model
from instar.numerics.log_growth import LogGrowth, Measured, Schedule
from instar.records import Record

Variant = Mapping[str, Any]
"""Values of some parameters."""

_LENGTHENING, _MOST_LENGTHENINGS = 3.0, 3
_CLOSE_ENOUGH, _CLOSE_ENOUGH_IF_SLOW = 1e-5, 1e-3
"""A bias under this much per generation is not worth a longer run."""
_NUDGE = 0.01
"""The relative change in a parameter. A smaller one would seldom change a draw from choice()."""


def schedule_for(model: Model, pace: float) -> Schedule:
    """`pace` is about a generation, or the time in which the structure forgets its start."""
    effort = backends.effort_of_runs(model)
    memory, season = time_scales.weather_memory(model), time_scales.season(model)
    quarter = max(effort.generations * pace, effort.spells * max(memory, effort.step))
    burn_in = max(effort.generations * pace, quarter / 2, 2 * season)
    smoothing = quarter / 4 if memory else max(quarter, season)
    found = Schedule(burn_in, quarter, smoothing, season, effort.step or None)
    found = found.scaled(min(1, _longest(model) / found.until))
    return found._replace(burn_in=found.burn_in + time_scales.last_change(model)).scaled(1)


def _longest(model: Model) -> float:
    effort = backends.effort_of_runs(model)
    return effort.most_steps * (effort.step or time_scales.shortest_spell(model))


def lengthened(
    model: Model,
    schedule: Schedule,
    measure: Callable[[Schedule], Measured],
    judged: Callable[[Measured], LogGrowth],
    pace: float,
) -> tuple[Schedule, Measured]:
    """The run is made again, longer, for as long as its bias is the larger part of its error."""
    enough = _CLOSE_ENOUGH_IF_SLOW if backends.effort_of_runs(model).is_slow else _CLOSE_ENOUGH
    for attempt in range(_MOST_LENGTHENINGS + 1):
        found = measure(schedule)
        growth = judged(found)
        allowed = np.maximum(growth.sampling_error, enough / pace) + found.numerical_error
        if attempt == _MOST_LENGTHENINGS or not np.any(growth.bias > allowed):
            break
        factor = min(_LENGTHENING, _longest(model) / schedule.until)
        if factor < _LENGTHENING / 2:
            break
        schedule = schedule.scaled(factor)
    return schedule, found


class LongRuns:
    """Of the rare `groups` of a model. Every variant meets the same weather."""

    def __init__(
        self,
        model: Model,
        groups: Sequence[Sequence[str]],
        seed: int,
        pace: float,
        mesh: Any = None,
    ) -> None:
        self.model = model
        self.groups = groups
        self.seed = seed
        self._pace = pace
        self.mesh = mesh
        self.schedule = schedule_for(model, pace)
        is_random = time_scales.has_weather(model)
        self.width = backends.effort_of_runs(model).replicates if is_random else 1

    def measure(
        self, variants: Sequence[Variant], fewer: bool = False, schedule: Schedule | None = None
    ) -> Measured:
        """`fewer` replicates will do for a difference, in which most of the weather cancels."""
        models = [self.model.with_parameters(variant) for variant in variants]
        width = max(self.width // 4, min(self.width, 2)) if fewer else self.width
        schedule = schedule or self.schedule
        return backends.rare_runs(models, self.groups, schedule, self.seed, width, self.mesh)

    def settled(
        self, variants: Sequence[Variant], judged: Callable[[Measured], LogGrowth]
    ) -> Measured:
        """The same, with the schedule lengthened from now on if what is `judged` still drifts."""
        self.schedule, found = lengthened(
            self.model,
            self.schedule,
            lambda schedule: self.measure(variants, schedule=schedule),
            judged,
            self._pace,
        )
        return found


def slope_by(model: Model, name: str, growth: Callable[[list[Variant]], LogGrowth]) -> Record:
    """The derivative of a rate by a parameter, from its variants on the same weather. It is
    one-sided at the edge of the valid values."""
    value = model.parameters[name]
    if isinstance(value, tuple):
        raise Undefined("it is only worked out for single numbers")
    step = _NUDGE * (abs(value) or 1e-2)
    for steps, weights in _STENCILS:
        try:
            found = growth([{name: value + k * step} for k in steps])
        except (InstarError, Undefined):
            continue
        slope = found.combined(np.array(weights) / step)
        if np.isfinite(slope.rate):
            rate = float(slope.rate)
            return Record(sensitivity=rate, elasticity=rate * value, error=float(slope.error))
    raise Undefined("the model is not valid at nearby values")


_STENCILS = (
    ((-1, 1), (-0.5, 0.5)),
    ((0, 1, 2), (-1.5, 2, -0.5)),
    ((0, -1, -2), (1.5, -2, 0.5)),
)
