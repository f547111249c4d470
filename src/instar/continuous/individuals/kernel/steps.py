"""Time between events: traits, clocks, variables and the hazard, by Heun's method.

The rates at the end of a step are predicted by Euler's method, and taken to change linearly across
it. That is of order 2, and gives a quadratic for the moment at which the hazard is used up or
someone reaches an end. The step stops there. It is tried again, shorter, if any rate changes too
much across it, so its length is set by the model's own rates and not by the output times.
"""

from __future__ import annotations

import math
from typing import Any

from instar.continuous.individuals.kernel.arrivals import within_range
from instar.continuous.individuals.kernel.diffusion import diffused, longest_diffusion_step
from instar.continuous.individuals.kernel.events import SAME_TIME
from instar.continuous.individuals.kernel.past import next_jump
from instar.continuous.individuals.kernel.rates import alike, distinct, evaluate, stage_hazard
from instar.continuous.individuals.kernel.records import (
    DUE,
    NONE,
    NOW,
    TRIAL,
    Holding,
    Plan,
    Population,
)
from instar.evaluation.calling import inlined, inner

_MOST_CHANGE = 0.01
"""A rate may change by this share in a step. The step's relative error is about a sixth of the
square of that, or beside a peak or a trough of the rate, a sixth of the share itself."""
_NEGLIGIBLE_EVENTS = 1e-6
_NEGLIGIBLE_MOVE = 1e-5
"""A rate that jumps, or starts from 0, may change by more, if the effect is under this many events,
or under this share of a trait's or a variable's scale."""
_NEGLIGIBLE_DELAY = 1e-4
"""So may a lagged quantity, in a step that is under this share of the lag."""
_STEPS_PER_DELAY = 20
_OVERSHOOT = 1.05
"""A trial goes this far past the next event that is expected, so that it is likely to hold it."""
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.1, 2.0


@inlined
def _time_to(distance: float, speed: float, acceleration: float) -> float:
    """The first root of speed * s + acceleration * s^2 / 2 = distance, or infinity."""
    if acceleration == 0:
        return distance / speed if speed > 0 else math.inf
    square = speed * speed + 2 * acceleration * distance
    if not 0 <= square < math.inf:
        return math.inf
    divisor = speed + math.sqrt(square)
    return 2 * distance / divisor if divisor > 0 else math.inf


@inlined
def _diffuses(trait: Any, rates: Any, i: int) -> bool:
    return trait.diffusion_row != NONE and rates[trait.diffusion_row, i] > 0


@inner
def _member_ending(
    trait: Any, position: int, count: int, members: Any, now: Any, later: Any, length: float
) -> float:
    """How long until growth or a clock takes someone to an end of this trait."""
    soonest = math.inf
    for i in range(count):
        value, speed = members[position, i], now[trait.speed_row, i]
        acceleration = (later[trait.speed_row, i] - speed) / length
        if trait.high_exit_row == NONE:
            if position == 0:
                soonest = min(soonest, _time_to(members[DUE, i] - value, speed, acceleration))
        elif not _diffuses(trait, now, i):
            if now[trait.high_exit_row, i] > 0:
                soonest = min(soonest, _time_to(trait.high - value, speed, acceleration))
            if now[trait.low_exit_row, i] < 0:
                soonest = min(soonest, _time_to(value - trait.low, -speed, -acceleration))
    return soonest


@inlined
def _next_ending(population: Population, later: int, length: float) -> float:
    """How long until someone reaches an end, if the rates get to `later` in this length of time."""
    soonest, rates = math.inf, population.rates
    for index in range(len(population.stages) - 1):
        stage = population.stages[index]
        if stage.holding == Holding.QUEUE and stage.count:
            row = population.traits[index, 0].speed_row
            speed = rates[NOW, index, row, 0]
            acceleration = (rates[later, index, row, 0] - speed) / length
            distance = population.queues[index, 0] - stage.clock
            soonest = min(soonest, _time_to(distance, speed, acceleration))
        elif stage.holding == Holding.MEMBERS:
            members, now, then = population.members[index], rates[NOW, index], rates[later, index]
            for position in range(stage.traits):
                trait = population.traits[index, position]
                wait = _member_ending(trait, position, stage.count, members, now, then, length)
                soonest = min(soonest, wait)
    return soonest


@inlined
def _longest_step(population: Population) -> float:
    """One in which nobody passes over a feature of the rates, and no lag runs out of past."""
    longest = math.inf
    for index in range(len(population.stages) - 1):
        stage = population.stages[index]
        if stage.holding == Holding.MEMBERS:
            for position in range(stage.traits):
                trait, fastest = population.traits[index, position], 0.0
                for i in range(stage.count):
                    fastest = max(fastest, abs(population.rates[NOW, index, trait.speed_row, i]))
                longest = min(longest, trait.stride / fastest)
    for lag in population.lags:
        if not lag.is_stepwise:
            longest = min(longest, lag.delay / _STEPS_PER_DELAY)
    return longest


@inlined
def _try_step(plan: Plan, population: Population, length: float) -> bool:
    """Fill in the TRIAL rates, and leave all else as it was. Gives whether they are possible."""
    members, rates = population.members, population.rates
    saved = len(population.newcomer)  # the column after the last trait
    outside = len(population.stages) - 1
    for index in range(outside):
        if population.stages[index].holding == Holding.MEMBERS:
            for position in range(population.stages[index].traits):
                trait = population.traits[index, position]
                for i in range(population.stages[index].count):
                    value = members[index, saved + position, i] = members[index, position, i]
                    value += length * rates[NOW, index, trait.speed_row, i]
                    members[index, position, i] = within_range(trait, value)
    for variable in population.variables:
        variable.saved = variable.value
        variable.value += length * rates[NOW, outside, variable.change_row, 0]

    at_fault = evaluate(plan, population, TRIAL, population.state[0].time + length)

    for index in range(outside):
        if population.stages[index].holding == Holding.MEMBERS:
            for position in range(population.stages[index].traits):
                for i in range(population.stages[index].count):
                    members[index, position, i] = members[index, saved + position, i]
    for variable in population.variables:
        variable.value = variable.saved
    return at_fault == NONE


@inlined
def _excess(change: float, size: float, length: float, negligible: float) -> float:
    """By what factor a step is too long for a rate of this size, which changes this much in it."""
    if change == 0:
        return 0.0
    relative = change / (_MOST_CHANGE * size)
    if relative < _SAFETY / _MOST_GROWTH:  # it does not hold the step back, so spare the root
        return relative
    return min(relative, math.sqrt(change * length / negligible))


@inlined
def _row_excess(rates: Any, index: int, row: int, i: int, length: float, scale: float) -> float:
    now, later = rates[NOW, index, row, i], rates[TRIAL, index, row, i]
    return _excess(abs(later - now), max(abs(now), abs(later)), length, _NEGLIGIBLE_MOVE * scale)


@inlined
def _trial_excess(plan: Plan, population: Population, length: float) -> float:
    """The largest over the fates, traits, variables and lags. Up to 1, the step is good."""
    rates, worst = population.rates, 0.0
    for index in range(len(population.stages)):
        stage = population.stages[index]
        for fate in range(stage.first_fate, stage.end_fate):
            row, change, size = plan.fates[fate].rate_row, 0.0, 0.0
            for i in range(distinct(stage)):
                change += abs(rates[TRIAL, index, row, i] - rates[NOW, index, row, i])
                size += max(abs(rates[TRIAL, index, row, i]), abs(rates[NOW, index, row, i]))
            negligible = _NEGLIGIBLE_EVENTS / alike(population, index)
            worst = max(worst, _excess(change, size, length, negligible))
        for position in range(stage.traits):
            trait = population.traits[index, position]
            scale = min(trait.scale, trait.high - trait.low)
            for i in range(distinct(stage)):
                worst = max(worst, _row_excess(rates, index, trait.speed_row, i, length, scale))
    outside = len(population.stages) - 1
    for variable in population.variables:
        row = variable.change_row
        worst = max(worst, _row_excess(rates, outside, row, 0, length, variable.scale))
    for lag in population.lags:
        change = abs(
            rates[TRIAL, outside, lag.source_row, 0] - rates[NOW, outside, lag.source_row, 0]
        )
        if change > 0 and not lag.is_stepwise:
            relative = change / (_MOST_CHANGE * lag.scale)
            worst = max(worst, min(relative, length / (_NEGLIGIBLE_DELAY * lag.delay)))
    return worst


@inlined
def _good_length(plan: Plan, population: Population, length: float) -> float:
    """Try this length, and shorter ones until one is good. The TRIAL rates are then its."""
    state = population.state[0]
    while True:
        is_possible = _try_step(plan, population, length)
        if length <= state.least_step:
            state.step = max(state.step, _MOST_GROWTH * state.least_step)
            return length
        excess = _trial_excess(plan, population, length) if is_possible else math.inf
        if excess <= 1:
            state.step = min(_SAFETY * length / excess, max(state.step, _MOST_GROWTH * length))
            return length
        length = max(length * max(_SAFETY / excess, _MOST_SHRINKING), state.least_step)
        state.step = length


@inner
def _move_members(
    trait: Any,
    position: int,
    count: int,
    members: Any,
    now: Any,
    later: Any,
    step: Any,
    stream: Any,
) -> None:
    """Along one trait. Whoever leaves its range becomes due."""
    span, weight = step
    for i in range(count):
        before, speed = members[position, i], now[trait.speed_row, i]
        move = span * (speed + weight * (later[trait.speed_row, i] - speed))
        value = before + move
        if _diffuses(trait, now, i):
            value, leaves = diffused(trait, now, i, before, move, span, stream)
        elif trait.high_exit_row == NONE:
            leaves = False
        else:
            slack = SAME_TIME * (abs(move) + abs(value))
            at_high = value >= trait.high - slack and now[trait.high_exit_row, i] > 0
            leaves = at_high or (value <= trait.low + slack and now[trait.low_exit_row, i] < 0)
        members[position, i] = within_range(trait, value)
        trait.scale = max(trait.scale, abs(value))
        if leaves:
            members[DUE, i] = -math.inf


@inlined
def _move(population: Population, later: int, span: float, weight: float, stream: Any) -> None:
    """Over a span, at rates that are this `weight` of the way from NOW to `later`."""
    rates, outside = population.rates, len(population.stages) - 1
    for index in range(outside):
        stage = population.stages[index]
        if stage.holding == Holding.QUEUE and stage.count:
            row = population.traits[index, 0].speed_row
            speed = rates[NOW, index, row, 0]
            stage.clock += span * (speed + weight * (rates[later, index, row, 0] - speed))
        elif stage.holding == Holding.MEMBERS:
            members, now, then = population.members[index], rates[NOW, index], rates[later, index]
            for position in range(stage.traits):
                trait = population.traits[index, position]
                step = (span, weight)
                _move_members(trait, position, stage.count, members, now, then, step, stream)
    for variable in population.variables:
        change = rates[NOW, outside, variable.change_row, 0]
        change += weight * (rates[later, outside, variable.change_row, 0] - change)
        variable.value += span * change
        variable.scale = max(variable.scale, abs(variable.value))


@inlined
def advance(plan: Plan, population: Population, stop: float, stream: Any) -> bool:
    """Take one step, at most up to the time `stop`. Gives whether an event is now to happen."""
    state, later = population.state[0], NOW
    length = stop - state.time
    ending = _next_ending(population, NOW, 1.0)
    limit = _OVERSHOOT * min(ending, _time_to(state.hazard_left, state.hazard, 0.0))
    if not plan.is_steady:
        limit = min(limit, state.step, _longest_step(population))
    if plan.has_diffusion:
        limit = min(limit, longest_diffusion_step(population))
    length = min(length, max(limit, state.least_step))
    for k in range(len(population.lags)):
        jump = next_jump(population.lags[k], population.past[k], state.time + length)
        if jump < state.time + length:
            stop = jump
            length = jump - state.time

    acceleration = 0.0
    if not plan.is_steady:
        length = _good_length(plan, population, length)
        later = TRIAL
        ending = _next_ending(population, TRIAL, length)
        hazard = 0.0
        for index in range(len(population.stages)):
            hazard += stage_hazard(plan, population, TRIAL, index)
        acceleration = (hazard - state.hazard) / length
    event = _time_to(state.hazard_left, state.hazard, acceleration)
    span = min(length, ending, event)

    _move(population, later, span, span / length / 2, stream)
    state.hazard_left = max(
        state.hazard_left - span * (state.hazard + span * acceleration / 2), 0.0
    )
    state.time = stop if span >= stop - state.time else state.time + span
    return span == event
