"""Actions among whole individuals: culls, quotas, releases, ceilings and new values of variables.

Nothing here writes the counts or the variables into `shared`, so every effect of an instant is
worked out from the state just before it.
"""

from __future__ import annotations

import math
from typing import Any

from instar.continuous.individuals.kernel.arrivals import remove, thin
from instar.continuous.individuals.kernel.events import deliver, take_parent, work_out
from instar.continuous.individuals.kernel.rates import take_sums
from instar.continuous.individuals.kernel.records import Holding, Plan, Population, Status
from instar.evaluation.calling import inlined, inner
from instar.lifecycle.actions import Word
from instar.lifecycle.validity import ROUNDOFF
from instar.numerics.sampling import binomial


@inlined
def _value(plan: Plan, population: Population, which: int, stage: int) -> float:
    """Of an effect, from this stage's code. An impossible one stops the run, and is given as 0."""
    effect, state = plan.effects[which], population.state[0]
    work_out(plan, population, stage)
    value = population.results[effect.value_row, 0]
    if effect.least <= value <= effect.most:
        return value
    state.status = Status.BAD_ACTION
    state.at_fault = which
    state.bad_value = value
    return 0.0


@inner
def _remove_share(plan: Plan, population: Population, which: int, stream: Any) -> None:
    index = plan.effects[which].target
    stage = population.stages[index]
    if stage.holding == Holding.MEMBERS:
        for slot in range(stage.count - 1, -1, -1):
            take_parent(population, index, slot)
            if stream.random() < _value(plan, population, which, index):
                remove(population, index, slot)
    elif stage.count:
        thin(population, index, 1 - _value(plan, population, which, index), stream)


@inlined
def _held(population: Population, pool: Any) -> int:
    held = 0
    for index in pool:
        held += population.stages[index].count
    return held


@inner
def _take(population: Population, pool: Any, number: float, stream: Any) -> None:
    """So many from these stages together, or all there are, one at a time and at random."""
    held = _held(population, pool)
    if number >= held:
        for index in pool:
            population.stages[index].count = 0
        return
    for taken in range(int(max(number, 0.0))):
        slot = int(stream.random() * (held - taken))
        for index in pool:
            if slot < population.stages[index].count:
                remove(population, index, slot)
                break
            slot -= population.stages[index].count


@inlined
def _is_among(plan: Plan, first: int, end: int, action: int) -> bool:
    found = False
    for k in range(first, end):
        found |= plan.schedule[k].action == action
    return found


@inner
def act(plan: Plan, population: Population, stream: Any) -> None:
    """Apply the actions of the next instant."""
    state, outside = population.state[0], len(population.stages) - 1
    first = state.next_due
    while plan.schedule[state.next_due].time == plan.schedule[first].time:
        state.next_due += 1
    take_sums(plan, population, True)
    rounding = 0.0
    for which in range(len(plan.effects)):
        effect = plan.effects[which]
        if state.status != Status.RUNNING:
            return
        if not _is_among(plan, first, state.next_due, effect.action):
            continue
        pool = plan.pools[effect.first_pooled : effect.end_pooled]
        if effect.word == Word.REMOVE:
            _remove_share(plan, population, which, stream)
            continue
        if effect.word == Word.TAKE and _held(population, pool) == 0:
            continue
        if effect.word == Word.SET:
            work_out(plan, population, outside)
            if population.results[effect.when_row, 0] == 0:
                continue
        value = _value(plan, population, which, outside)
        if state.status != Status.RUNNING:
            return
        if effect.word == Word.TAKE:
            _take(population, pool, value + stream.random(), stream)
        elif effect.word == Word.ADD:
            # What is left over from one level goes to the next, so that their sum is exact.
            rounding = max(value, 0.0) + (rounding % 1 if effect.joins_last else stream.random())
            number = binomial(stream, rounding // 1, 1 / state.scale)  # a sample gets its share
            deliver(plan, population, outside, effect.target, number, stream)
        elif effect.word == Word.LIMIT:
            if value < math.inf:
                _take(population, pool, _held(population, pool) - (value + ROUNDOFF) // 1, stream)
        else:
            variable = population.variables[effect.target]
            variable.value = value
            variable.scale = max(variable.scale, abs(value))
