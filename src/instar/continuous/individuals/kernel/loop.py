"""One run of whole individuals in continuous time, event by event.

With H(t) the sum of the rates of every fate of every individual, the next event comes when

    integral of H(t) dt since the last event = a standard exponential number,

and is then picked in proportion to the rates at that moment. With constant rates this is the direct
method of Gillespie (1977, Journal of Physical Chemistry 81, 2340). The integrated hazard, and
endings that are scheduled beside it, are as in Anderson's modified next reaction method (2007,
Journal of Chemical Physics 127, 214107), but with one clock for all the fates, since individuals
come and go. `steps.py` does the integration.
"""

from __future__ import annotations

from typing import Any

from instar.continuous.individuals.kernel.actions import act
from instar.continuous.individuals.kernel.arrivals import MOST_HELD, exponential, thin
from instar.continuous.individuals.kernel.diffusion import shortens_diffusion_step
from instar.continuous.individuals.kernel.events import (
    end_those_due,
    found,
    random_event,
    replay_jumps,
)
from instar.continuous.individuals.kernel.past import begin_past, record
from instar.continuous.individuals.kernel.rates import (
    distinct,
    evaluate,
    run_code,
    stage_hazard,
    take_sums,
)
from instar.continuous.individuals.kernel.records import (
    NONE,
    NOW,
    TIME_SLOT,
    Plan,
    Population,
    Records,
    Status,
)
from instar.continuous.individuals.kernel.steps import advance
from instar.evaluation.calling import inlined, inner, kernel
from instar.numerics.runs import SAMPLE_SLACK, Runs, Watch
from instar.numerics.spells import note_condition
from instar.numerics.watching import note_emptiness, note_total

LEAST_STEP = 1e-11
"""A step of this share of the time so far is taken whatever its error, to get past a jump."""
_MOST_STALLED = 100_000
"""After this many rounds in which time stands still, it is never going to move."""
_WORK_PER_CALL = 5_000_000
"""Evaluations of an individual's rates between pauses: some tenths of a second."""
_JUST_AFTER = 1e-8
"""A stopped run is unknown from this share of the time later, so that its last output stands."""
_JUST_BEFORE = 1e-10
"""An output that is only this share of the time before an event shows the total after it."""


@inner
def _begin(plan: Plan, population: Population, placed: Records, stream: Any) -> None:
    state, lags, outside = population.state[0], population.lags, len(population.stages) - 1
    state.has_begun = True
    state.hazard_left = exponential(stream)
    found(plan, population, placed, stream)
    for k in range(len(lags)):
        begin_past(lags[k], population.past[k], 0.0)
    for _ in range(1 + len(lags)):  # the initial value of one lag may rest on another
        evaluate(plan, population, NOW, 0.0)
        for k in range(len(lags)):
            value = population.rates[NOW, outside, lags[k].source_row, 0]
            begin_past(lags[k], population.past[k], value)


@inlined
def _refresh(plan: Plan, population: Population) -> None:
    """Work out the present rates, check them, and record what the lags follow."""
    state, outside = population.state[0], len(population.stages) - 1
    state.at_fault = evaluate(plan, population, NOW, state.time)
    state.hazard = 0.0
    for index in range(len(population.stages)):
        population.stages[index].hazard = stage_hazard(plan, population, NOW, index)
        state.hazard += population.stages[index].hazard
    for k in range(len(population.lags)):
        lag = population.lags[k]
        value = population.rates[NOW, outside, lag.source_row, 0]
        if not record(lag, population.past[k], state.time, value):
            state.status = Status.PAST_FULL
    if state.at_fault != NONE:
        state.status = Status.BAD_RATE


@inner
def _thin(population: Population, share: float, stream: Any) -> None:
    """Keep each individual with this chance."""
    population.state[0].scale /= share
    for index in range(len(population.stages) - 1):
        thin(population, index, share, stream)


@inner
def _write(plan: Plan, population: Population, total: float, values: Any) -> None:
    population.shared[TIME_SLOT] = population.state[0].time
    take_sums(plan, population, True)
    run_code(plan, plan.series_code, 1, population.shared, population.parent, population.results)
    values[0] = total
    for k in range(1, len(values)):
        values[k] = population.results[k - 1, 0]


@inner
def _note_conditions(plan: Plan, population: Population, total: float) -> None:
    """A run is sampled only if its conditions are that some stages are empty. They are then known
    for as long as they fail in the sample."""
    state, results = population.state[0], population.results
    take_sums(plan, population, True)
    run_code(plan, plan.conditions_code, 1, population.shared, population.parent, results)
    for k in range(len(population.spells)):
        spell = population.spells[k]
        if state.scale > 1 and results[k, 0] != 0:
            spell.unknown_from = min(spell.unknown_from, state.time)
        change = note_condition(spell, state.time, results[k, 0], total)
        population.changes[state.written, k] += change


@inlined
def _totals(population: Population, watch: Watch) -> tuple[float, float]:
    """Of the stages that count, and of all."""
    total = held = 0.0
    for index in range(len(population.stages) - 1):
        total += population.stages[index].count * watch.counted[index]
        held += population.stages[index].count
    return total, held


@inlined
def _write_passed(
    plan: Plan, population: Population, watch: Watch, runs: Runs, replicate: int
) -> None:
    """The outputs within the step just taken, in which the total stood still."""
    state = population.state[0]
    while plan.times[state.written] < state.time * (1 - _JUST_BEFORE):
        if state.scale == 1:
            runs.values[state.written, 0, replicate] = _totals(population, watch)[0]
        state.written += 1


@inlined
def _census(
    plan: Plan, population: Population, watch: Watch, runs: Runs, replicate: int, stream: Any
) -> bool:
    """Note the total, write any output, and end, stop or thin the run. Gives whether it thinned."""
    state = population.state[0]
    total, held = _totals(population, watch)
    if len(population.spells):
        _note_conditions(plan, population, total)
    is_sample = state.scale > 1
    if is_sample:
        runs.least[replicate] = min(runs.least[replicate], total * state.scale if total else 0.0)
    if total <= watch.threshold and is_sample:
        runs.unknown_from[replicate] = state.time
        state.status = Status.DONE
        return False
    if not is_sample:
        note_total(runs, replicate, state.time, total, watch.threshold)
        is_closed = state.hazard == 0 and state.time >= plan.last_release
        note_emptiness(runs, replicate, state.time, held == 0 and is_closed)
    if plan.times[state.written] <= state.time:
        if not is_sample:
            _write(plan, population, total, runs.values[state.written, :, replicate])
        state.written += 1
    if state.written == len(plan.times):
        state.status = Status.DONE
    elif total > (SAMPLE_SLACK * watch.sample if is_sample else watch.ceiling):
        if not 0 < watch.sample < total:
            state.status = Status.TOO_MANY
            return False
        _thin(population, watch.sample / total, stream)
        return True
    elif held > MOST_HELD:
        state.status = Status.TOO_MANY
    return False


@inlined
def _next_stop(plan: Plan, watch: Watch, state: Any) -> float:
    """The total alone needs no stop at an output, so the output times cannot affect the risk."""
    while plan.breaks[state.next_break] <= state.time:
        state.next_break += 1
    output = plan.times[state.written] if watch.series else plan.times[-1]
    return min(output, plan.breaks[state.next_break], plan.schedule[state.next_due].time)


@kernel
def simulate_run(
    plan: Plan,
    population: Population,
    placed: Records,
    watch: Watch,
    runs: Runs,
    replicate: int,
    stream: Any,
) -> int:
    """Go on with a run for a while, and give its `Status`."""
    state = population.state[0]
    if not state.has_begun:
        _begin(plan, population, placed, stream)
    work = 0
    event_is_due = False
    while state.status == Status.RUNNING and (work < _WORK_PER_CALL or event_is_due):
        # Each round makes one change, and the next begins with the rates that follow from it.
        if not (event_is_due and plan.is_steady):
            _refresh(plan, population)
        for stage in population.stages:
            work += 4 + distinct(stage)
        state.stalled += 1
        if state.stalled > _MOST_STALLED:
            state.status = Status.STALLED
        if state.status != Status.RUNNING:
            break
        if event_is_due:
            event_is_due = False
            state.hazard_left = exponential(stream)
            random_event(plan, population, stream)
            continue
        if replay_jumps(plan, population) or end_those_due(plan, population, stream):
            continue
        if plan.schedule[state.next_due].time <= state.time:
            act(plan, population, stream)
            continue
        if plan.has_diffusion and shortens_diffusion_step(population):
            continue
        has_thinned = _census(plan, population, watch, runs, replicate, stream)
        if has_thinned or state.status != Status.RUNNING:
            continue
        before = state.time
        state.least_step = max(state.least_step, LEAST_STEP * before)
        event_is_due = advance(plan, population, _next_stop(plan, watch, state), stream)
        _write_passed(plan, population, watch, runs, replicate)
        if state.time > before + 2 * state.least_step:
            state.stalled = 0
    if state.status == Status.TOO_MANY:
        runs.unknown_from[replicate] = state.time * (1 + _JUST_AFTER) + state.least_step
    return state.status
