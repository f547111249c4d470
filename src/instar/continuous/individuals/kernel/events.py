"""What happens at an instant: someone meets a fate, reaches the end of a stage, or founds it."""

from __future__ import annotations

import math
from typing import Any

from instar.continuous.individuals.kernel.arrivals import (
    add,
    draw,
    duration_beyond,
    remove,
    room_for,
    within_range,
)
from instar.continuous.individuals.kernel.past import pass_points
from instar.continuous.individuals.kernel.rates import alike, distinct, run_code
from instar.continuous.individuals.kernel.records import (
    ASKER_SLOT,
    DUE,
    DURATION,
    ENDED_SLOT,
    NONE,
    NOW,
    Holding,
    Plan,
    Population,
    Records,
    Status,
)
from instar.evaluation.calling import inlined, inner
from instar.numerics.sampling import Draw, binomial, offspring

SAME_TIME = 1e-11
"""Readings of a clock that differ by less than this share are one, apart from rounding."""


@inlined
def work_out(plan: Plan, population: Population, index: int) -> None:
    """The amounts, arrivals and jumps of a stage's fates, for the present parent."""
    code = population.stages[index].outcomes_code
    run_code(plan, code, 1, population.shared, population.parent, population.results)


@inlined
def take_parent(population: Population, index: int, slot: int) -> None:
    for column in range(len(population.parent)):
        population.parent[column, 0] = population.members[index, column, slot]


@inlined
def _duration(
    plan: Plan, population: Population, index: int, law: Any, age: float, stream: Any
) -> float:
    """For someone who enters a stage at this age. A negative draw is not a duration."""
    stage = population.stages[index]
    while True:
        duration = draw(stream, law, population.results)
        if not duration < age:
            return duration
        if age > 0:
            return duration_beyond(stream, plan.durations[stage.first_knot : stage.end_knot], age)


@inlined
def deliver(
    plan: Plan, population: Population, origin: int, which: int, number: float, stream: Any
) -> None:
    """The individuals of one outcome."""
    outcome, state = plan.outcomes[which], population.state[0]
    target, results = outcome.target, population.results
    state.status = room_for(population, target, number)
    if state.status != Status.RUNNING:
        return
    if population.stages[target].holding == Holding.COUNT:
        population.stages[target].count += int(number)
        return
    newcomer = population.newcomer
    traits = len(newcomer)
    for _ in range(int(number)):
        if outcome.chooses:
            for k in range(traits + 1):
                population.shared[ASKER_SLOT + traits + k] = stream.random()
            work_out(plan, population, origin)
        is_bad = False
        for position in range(traits):
            newcomer[position] = draw(stream, plan.laws[which, position], results)
            is_bad |= math.isnan(newcomer[position])
        first = within_range(population.traits[target, 0], newcomer[0])
        due = _duration(plan, population, target, plan.laws[which, DURATION], first, stream)
        if is_bad or math.isnan(due):
            state.status = Status.BAD_ARRIVAL
            state.at_fault = which
            return
        if outcome.progress_row != NONE:
            newcomer[0] = results[outcome.progress_row, 0] * due
        add(population, target, due)


@inner
def _jump_variables(plan: Plan, population: Population, index: int) -> None:
    """By the flows of the event that has just happened, whose slots are then cleared."""
    shared = population.shared
    work_out(plan, population, index)
    for k in range(len(population.variables)):
        population.variables[k].value += population.results[k, 0]
    for stage in population.stages:
        shared[stage.entered_slot] = 0.0
        shared[stage.died_slot] = 0.0
    for lag in population.lags:
        shared[lag.replayed_slot] = 0.0
    shared[ENDED_SLOT] = 0.0


@inner
def meet_fate(
    plan: Plan, population: Population, index: int, which: int, slot: int, stream: Any
) -> None:
    """For the individual in this slot of a stage. Amounts and arrivals are those of the last
    evaluation, so they do not see what the event itself does."""
    stage, fate, results = population.stages[index], plan.fates[which], population.results
    if stage.holding == Holding.MEMBERS:
        take_parent(population, index, slot)
    dies = not fate.parent_goes_on
    if dies:
        remove(population, index, slot)
    if fate.first_outcome < fate.end_outcome:
        work_out(plan, population, index)
    quantile = stream.random()  # which move the parent makes, if any
    litter = unshared = 0.0  # what is left of a litter that is shared, and of its shares
    for k in range(fate.first_outcome, fate.end_outcome):
        outcome = plan.outcomes[k]
        amount = results[outcome.amount_row, 0]
        if outcome.draw == Draw.MOVE:
            number = 1.0 if dies and quantile < amount else 0.0
            dies = dies and number == 0
            quantile -= amount
        elif outcome.draw == Draw.PART:
            number = binomial(stream, litter, amount / max(unshared, amount))
            litter -= number
            unshared -= amount
        else:
            dispersion = results[outcome.dispersion_row, 0]
            number = offspring(stream, outcome.draw, 1.0, max(amount, 0.0), dispersion)
        if outcome.target == NONE:
            litter = number
            unshared = 1.0
            continue
        deliver(plan, population, index, k, number, stream)
        if population.state[0].status != Status.RUNNING:
            return
        if outcome.is_entry:
            population.shared[population.stages[outcome.target].entered_slot] += number
    is_founding = which == stage.ending and index == len(population.stages) - 1
    if plan.has_jumps and not is_founding:
        population.shared[stage.died_slot] = 1.0 * dies
        population.shared[ENDED_SLOT] = 1.0 * (which == stage.ending)
        _jump_variables(plan, population, index)


@inlined
def random_event(plan: Plan, population: Population, stream: Any) -> None:
    """Pick a stage, a fate and an individual, each in proportion to its rate."""
    stages, left = population.stages, population.state[0].hazard * stream.random()
    index = 0
    while index < len(stages) - 1 and left >= stages[index].hazard:
        left -= stages[index].hazard
        index += 1
    stage = stages[index]
    left /= alike(population, index)
    for which in range(stage.first_fate, stage.end_fate):
        row = plan.fates[which].rate_row
        for i in range(distinct(stage)):
            left -= population.rates[NOW, index, row, i]
            if left < 0:
                slot = int(stream.random() * stage.count) if stage.holding == Holding.QUEUE else i
                meet_fate(plan, population, index, which, slot, stream)
                return


@inlined
def _is_due(population: Population, index: int, slot: int) -> bool:
    stage = population.stages[index]
    if stage.holding == Holding.QUEUE:
        return population.queues[index, 0] <= stage.clock * (1 + SAME_TIME)
    due = population.members[index, DUE, slot]
    return population.members[index, 0, slot] >= due * (1 - SAME_TIME)


@inlined
def end_those_due(plan: Plan, population: Population, stream: Any) -> bool:
    """Everyone who has reached the end of a stage leaves it. Gives whether anyone did."""
    has_ended = False
    # Newcomers are left for the next round, when their rates and sums are known.
    for index in range(len(population.stages) - 1):
        stage = population.stages[index]
        if stage.holding == Holding.COUNT:
            continue
        for slot in range(int(population.shared[stage.count_slot]) - 1, -1, -1):
            if _is_due(population, index, slot):
                own_slot = 0 if stage.holding == Holding.QUEUE else slot
                meet_fate(plan, population, index, stage.ending, own_slot, stream)
                has_ended = True
                if population.state[0].status != Status.RUNNING:
                    return True
            elif stage.holding == Holding.QUEUE:
                break
    return has_ended


@inlined
def replay_jumps(plan: Plan, population: Population) -> bool:
    """Bring the lags up to the present. Gives whether any of them jumps now."""
    has_jumped = False
    for k in range(len(population.lags)):
        lag = population.lags[k]
        jump = pass_points(lag, population.past[k], population.state[0].time)
        population.shared[lag.replayed_slot] = jump
        has_jumped |= jump != 0
    if has_jumped and plan.has_jumps:
        _jump_variables(plan, population, len(population.stages) - 1)
    return has_jumped


@inner
def found(plan: Plan, population: Population, placed: Records, stream: Any) -> None:
    """Bring in the founders who are counted, and those who were `placed` by a density."""
    outside, state = len(population.stages) - 1, population.state[0]
    meet_fate(plan, population, outside, population.stages[outside].ending, 0, stream)
    for founder in placed:
        if state.status == Status.RUNNING:
            state.status = room_for(population, founder.stage, 1.0)
        if state.status != Status.RUNNING:
            return
        population.newcomer[0] = founder.first
        population.newcomer[1] = founder.second
        add(population, founder.stage, founder.due)
