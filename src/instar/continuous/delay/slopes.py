"""The right-hand side of the equations, at every node of a step.

`gather` goes from the unknowns and the history to each unit's count and exit, which the rates read.
`evaluate` goes from the rates (inflow R, per-capita loss D and speed g) to the unknowns' slopes:

    d count/dt = entry R + share k' count' - (D + k) count,   d hazard/dt = D,   d clock/dt = g,

where a compartment is left at rate k, and the primes mark its source. A queue's exit is its earlier
inflow times survival since (Gurney, Nisbet and Lawton 1983).
"""

from __future__ import annotations

import math

from instar.continuous.delay import history
from instar.continuous.delay.accuracy import FULL_TURNOVER, NOISE, missed_exits
from instar.continuous.delay.compartments import NO_SOURCE, Timing
from instar.continuous.delay.history import History
from instar.continuous.delay.polynomials import LAST, NODES, SLOPE, THETA, fit, size_of
from instar.continuous.delay.workspace import TIME_ROW, Queue, System, Table, Unknown
from instar.evaluation.calling import call_rates, inner

INSTANT = 1e-100
"""The width of a step in which no time passes. A width of 0 would mean a pulse of entrants."""
BRIEF = 1e-10
"""As a share of the time. Those who entered as development stopped leave at an infinite rate, which
no step can follow. But a step conserves them, so one this brief is taken whatever its error."""
_SLOPE_ROUNDING = 4
"""How much rougher a slope is than the usual allowance for rounding. More would let errors of the
steps pass as rounding, and a tight tolerance would gain nothing."""
_MOST_NOISE = 16
"""As a multiple of the exits, which are then all noise. With more, a stage that nobody has entered
for long would lose its relative accuracy to the memory of an old peak."""
_LEAST_ADVANCE = 1e-14
"""As a share of the clock. With less, the exits are all rounding, but no more than all."""


@inner
def fit_cohort(past: History, queue: Queue, unknowns: Table[Unknown]) -> None:
    """Copy a queue's unknowns into the present segment, as polynomials."""
    cohort = past.cohorts[past.present.segment, queue.index]
    fit(unknowns[queue.inflow].values, cohort.inflow)
    fit(unknowns[queue.hazard].values, cohort.hazard)
    if queue.timing == Timing.DEVELOPING:
        fit(unknowns[queue.clock].values, cohort.clock)


@inner
def set_width(system: System, past: History, width: float) -> None:
    """Of the present segment, before the first `gather` for it."""
    now = past.present.segment
    past.segments[now].width = width
    for queue in system.queues:
        is_brief = queue.span <= width or queue.front_segment == now
        queue.feeds_back = is_brief or queue.is_counted or queue.timing == Timing.DEVELOPING
        queue.is_read = False


@inner
def _read_queue(system: System, past: History, queue: Queue) -> None:
    """Add the queue's members to its unit's count, and find its exits."""
    count = system.states[queue.unit].count
    hazard = system.unknowns[queue.hazard].values
    for node in range(NODES):
        entered = history.moment_of_entry(past, queue, THETA[node])
        if queue.is_counted:
            count[node] += history.inside(past, queue, entered, THETA[node])
        if queue.timing != Timing.DEVELOPING:
            queue.exits[node] = history.surviving_inflow(past, queue, entered, hazard[node])
        elif node > 0:
            queue.finished[node] = history.ahead_of(past, queue, entered, hazard[node])
        queue.finished_segment = entered.segment
        queue.finished_share = entered.share
    if queue.timing != Timing.DEVELOPING:
        return

    # The usual form, with the ratio of speeds now and at entry, fails when development has stopped.
    # The slope of the number who have finished has no such ratio, and conserves individuals.
    width = past.segments[past.present.segment].width
    loss = system.rates[queue.unit].loss
    for node in range(NODES):
        if width > INSTANT:
            slope = 0.0
            for other in range(1, NODES):
                slope += SLOPE[node, other] * queue.finished[other]
            queue.exits[node] = slope / width + loss[node] * queue.finished[node]
        else:  # there is no slope to take, so the last one stands
            queue.exits[node] = queue.exits[LAST]


@inner
def _conserve_if_brief(system: System, past: History, queue: Queue) -> None:
    """A step in which the flow may be rough must still pass on all who leave a fixed delay, or the
    errors would add up. Its nodes do so only if they lie in one segment of the past."""
    queue.made_good = 0.0
    width = past.segments[past.present.segment].width
    is_brief = (
        INSTANT < width <= max(BRIEF * system.inputs[TIME_ROW, 0], FULL_TURNOVER * queue.span)
    )
    if is_brief and queue.timing == Timing.FIXED and queue.finished_segment > queue.front_segment:
        queue.made_good = missed_exits(past, queue, system.unknowns[queue.hazard], width)
        for node in range(NODES):
            queue.exits[node] += queue.made_good


@inner
def _magnification(past: History, queue: Queue, unknowns: Table[Unknown]) -> float:
    """The factor by which the queue's exits have more rounding error than their size suggests."""
    now = past.present.segment
    width = past.segments[now].width
    if queue.timing == Timing.DEVELOPING and width > INSTANT:
        # The moment of entry is as coarse as the whole clock, but the slope spans only one step.
        clock = abs(past.cohorts[now, queue.index].clock_before)
        advance = max(size_of(unknowns[queue.clock].values), _LEAST_ADVANCE * (1 + clock))
        return 1 + _SLOPE_ROUNDING * (1 + clock) / advance
    if queue.timing != Timing.DEVELOPING and queue.span < width:
        # Survival through a brief delay comes from the difference of two much larger hazards.
        return 1 + unknowns[queue.hazard].values[LAST]
    return 1.0


@inner
def _size_at_entry(past: History, queue: Queue) -> float:
    """The part of the exits' size that comes from the past. An exit cannot be followed more closely
    than the inflow that it repeats was, and steps that try to will chase its noise."""
    width = past.segments[past.present.segment].width
    # A polynomial is as noisy where it is far below its largest, as in a generation's tail.
    size = 0.0
    for power in past.cohorts[queue.front_segment, queue.index].inflow:
        size += abs(power)
    if queue.timing == Timing.DEVELOPING:
        # These exits come from the number who have finished, spread over the step.
        size *= past.segments[queue.front_segment].width / width if width > INSTANT else 0.0
    if width > INSTANT:
        last = history.Moment(queue.finished_segment, queue.finished_share)
        size += history.size_ahead_of(past, queue, last) / width
    return size * history.survival_at_front(past, queue)


@inner
def gather(system: System, past: History) -> None:
    """Fill what the rates read, apart from the time, from the present values of the unknowns."""
    for state in system.states:
        for node in range(NODES):
            state.count[node] = 0.0
            state.exit[node] = 0.0
            state.exit_size[node] = 0.0

    for index in range(len(system.compartments)):
        compartment = system.compartments[index]
        state = system.states[compartment.unit]
        members = system.unknowns[index].values
        for node in range(NODES):
            state.count[node] += members[node]
            if compartment.is_last:
                state.exit[node] += compartment.leaving * members[node]
                state.exit_size[node] += compartment.leaving * abs(members[node])

    for queue in system.queues:
        if queue.feeds_back:
            fit_cohort(past, queue, system.unknowns)
        if queue.feeds_back or not queue.is_read:
            _read_queue(system, past, queue)
            _conserve_if_brief(system, past, queue)
            own = size_of(queue.exits) * _magnification(past, queue, system.unknowns)
            queue.exit_size = own + _size_at_entry(past, queue) + queue.peak_exit
        size = min(queue.exit_size, _MOST_NOISE * size_of(queue.exits) / NOISE)
        state = system.states[queue.unit]
        for node in range(NODES):
            state.exit[node] += queue.exits[node]
            state.exit_size[node] += size

    # An iterate may dip below 0, where a rate such as sqrt(adult) would be no number.
    for unit in range(len(system.states)):
        count = system.states[unit].count
        for node in range(NODES):
            if count[node] < 0 and not system.is_signed[unit]:
                count[node] = 0.0


@inner
def evaluate(system: System) -> None:
    """The rates, and from them the slopes of the counts, hazards and clocks."""
    call_rates(system.compiled_rates, NODES, system.modes, system.inputs, system.outputs)
    for unit in range(len(system.states)):
        loss = system.rates[unit].loss
        for node in range(NODES):
            if system.states[unit].count[node] == 0 and not math.isfinite(loss[node]):
                loss[node] = 0.0  # an empty stage loses nobody
                # Its count is also 0 if nothing has needed it. The next iteration will know.
                for queue in system.queues:
                    if queue.unit == unit:
                        queue.is_counted = True
                        queue.feeds_back = True

    for index in range(len(system.compartments)):
        compartment = system.compartments[index]
        rates = system.rates[compartment.unit]
        own = system.unknowns[index]
        source = own
        feeding = 0.0
        if compartment.source != NO_SOURCE:
            source = system.unknowns[compartment.source]
            feeding = compartment.share * system.compartments[compartment.source].leaving
        for node in range(NODES):
            gain = compartment.entry * rates.inflow[node] + feeding * source.values[node]
            own.slopes[node] = gain - (rates.loss[node] + compartment.leaving) * own.values[node]

    for queue in system.queues:
        rates = system.rates[queue.unit]
        for node in range(NODES):
            system.unknowns[queue.hazard].slopes[node] = rates.loss[node]
            system.unknowns[queue.clock].slopes[node] = rates.speed[node]
