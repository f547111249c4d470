"""Runs that are long enough for the model, whatever horizon the user asked about."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from instar import backends
from instar.analysis.long_run.settling import Measure, Settling
from instar.lifecycle.long_run import time_scales
from instar.model.model import Model
from instar.numerics.log_growth import LogGrowth, Measured, Schedule

Variant = Mapping[str, Any]
"""Values of some parameters."""

_LENGTHENING = 3.0
_MOST_LENGTHENINGS, _MOST_LENGTHENINGS_IF_SLOW = 3, 1
_CLOSE_ENOUGH, _CLOSE_ENOUGH_IF_SLOW = 1e-5, 1e-3
"""A bias under this much per generation is not worth a longer run."""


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


def settling_for(model: Model, pace: float) -> Settling:
    return Settling(model, schedule_for(model, pace), _longest(model))


def lengthened(
    settling: Settling, measure: Measure, judged: Callable[[Measured], LogGrowth], pace: float
) -> Measured:
    """The run is made again, longer, for as long as its bias is the larger part of its error."""
    model = settling.model
    is_slow = backends.effort_of_runs(model).is_slow
    enough = _CLOSE_ENOUGH_IF_SLOW if is_slow else _CLOSE_ENOUGH
    most = _MOST_LENGTHENINGS_IF_SLOW if is_slow else _MOST_LENGTHENINGS
    for attempt in range(most + 1):
        found = settling.measured(measure)
        growth = judged(found)
        allowed = np.maximum(growth.sampling_error, enough / pace) + found.numerical_error
        if attempt == most or not np.any(growth.bias > allowed):
            break
        factor = min(_LENGTHENING, _longest(model) / settling.schedule.until)
        if factor < _LENGTHENING / 2:
            break
        settling.schedule = settling.schedule.scaled(factor)
    if not settling.has_waited:
        return found
    # The later a run is measured, the less of a slowly fading bias shows between its quarters.
    unseen = np.max(growth.bias) * settling.schedule.burn_in / settling.schedule.quarter / 2
    return found._replace(numerical_error=found.numerical_error + float(unseen))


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
        self._settling = settling_for(model, pace)
        self.groups = groups
        self.seed = seed
        self._pace = pace
        self.mesh = mesh

    @property
    def model(self) -> Model:
        return self._settling.model

    @property
    def schedule(self) -> Schedule:
        return self._settling.schedule

    def width(self, schedule: Schedule, fewer: bool = False) -> int:
        """The number of replicates."""
        if not time_scales.has_weather(self.model):
            return 1
        spells = schedule.until / time_scales.shortest_spell(self.model)
        width = backends.effort_of_runs(self.model).replicates_for(spells)
        return max(width // 4, min(width, 2)) if fewer else width

    def _measure_of(self, variants: Sequence[Variant], fewer: bool) -> Measure:
        def measure(model: Model, schedule: Schedule) -> Measured:
            models = [model.with_parameters(variant) for variant in variants]
            width = self.width(schedule, fewer)
            return backends.rare_runs(models, self.groups, schedule, self.seed, width, self.mesh)

        return measure

    def measure(self, variants: Sequence[Variant], fewer: bool = False) -> Measured:
        """`fewer` replicates will do for a difference, in which most of the weather cancels."""
        return self._settling.measured(self._measure_of(variants, fewer))

    def settled(
        self, variants: Sequence[Variant], judged: Callable[[Measured], LogGrowth]
    ) -> Measured:
        """The same, with the schedule lengthened from now on if what is `judged` still drifts."""
        return lengthened(self._settling, self._measure_of(variants, False), judged, self._pace)
