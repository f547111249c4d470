"""Where the solution is not smooth: switches in the rates, and breaks arriving through a delay.

A polynomial cannot follow a jump or a corner, so a step must end on each. A condition in the rates
is held fixed as a *mode* until its *guard* falls below 0. Each break is recorded in the history,
and comes back one delay later and one derivative smoother, until it is too smooth to matter (the
breaking points of Bellen and Zennaro 2003, Numerical Methods for Delay Differential Equations).
A pulse of individuals, such as the founders, leaves a queue all at once and is sent on as a pulse.
"""

from __future__ import annotations

import math

from instar.continuous.delay import history
from instar.continuous.delay.accuracy import NOISE
from instar.continuous.delay.compartments import Timing
from instar.continuous.delay.history import History, Moment
from instar.continuous.delay.polynomials import FALLING, NODES, crossing, fit, size_of, value_at
from instar.continuous.delay.slopes import INSTANT, gather
from instar.continuous.delay.workspace import TIME_ROW, Queue, System, Table
from instar.evaluation.calling import call_rates, inner

NO_GUARD = -1
_JUMP = 0
"""The order of a break at which the counts jump."""
_CORNER = 1
"""The order of a break at which the rates jump."""
_HIGHEST_ORDER = 5
_MOST_EXTRA_ORDERS = 3
"""Breaks are followed for one order more for each queue, up to this many: a flow that passes
straight from one delay into the next gets no smoother."""
_SAMPLES = 48
"""A guard is searched for a change of sign at this many points of a step."""
_CLOCK_ROUNDING = 2e-15
"""Readings of a clock that differ by this share are the same moment."""
_PULSE = 1e100
"""An exit so large that every other flow is lost in rounding beside it."""


@inner
def first_switch(system: System) -> tuple[float, int]:
    """The share of the step at which a guard first falls below zero, and which guard that is.
    If none does, they are 1 and NO_GUARD."""
    powers = system.scratch.powers
    first = 1.0
    which = NO_GUARD
    for index in range(len(system.guards)):
        guard = system.guards[index]
        level = -NOISE * size_of(guard.value_size)
        fit(guard.value, powers)
        reach = 0.0
        for i in range(1, NODES):
            reach += abs(powers[i])
        if not powers[0] - reach < level:  # the polynomial cannot get that low
            continue
        for sample in range(1, _SAMPLES + 1):
            theta = first * sample / _SAMPLES
            if value_at(powers, theta) < level:
                first = crossing(powers, level, theta - first / _SAMPLES, theta, FALLING)
                which = index
                break
    return first, which


@inner
def gather_now(system: System, past: History, time: float) -> None:
    """Fill every node of the rates' inputs with the state at this instant."""
    past.segments[past.present.segment].width = INSTANT
    for node in range(NODES):
        system.inputs[TIME_ROW, node] = time
        for unknown in system.unknowns:
            unknown.values[node] = unknown.values[0]
    gather(system, past)


@inner
def choose_modes(system: System) -> bool:
    """Decide each condition from the inputs at the first node. Says whether any changed."""
    # The outputs are borrowed, since the rates are worked out afresh before they are next used.
    call_rates(system.compiled_modes, 1, system.modes, system.inputs, system.outputs)
    changed = False
    for index in range(len(system.modes)):
        old = system.modes[index]
        new = system.outputs[index, 0]
        if new != old and not (math.isnan(new) and math.isnan(old)):
            changed = True
        system.modes[index] = new
    return changed


@inner
def _mark_break(past: History, queues: Table[Queue], order: int) -> None:
    """Record a break at the present time, unless it is too smooth to matter."""
    if order > _HIGHEST_ORDER + min(len(queues), _MOST_EXTRA_ORDERS):
        return
    now = past.present.segment
    segment = past.segments[now]
    segment.break_order = min(segment.break_order, order)
    for queue in queues:
        if queue.front_segment < now:
            queue.next_break = min(queue.next_break, now)


@inner
def switch_modes(system: System, past: History) -> None:
    """After a step that ended where a guard fell below zero."""
    if choose_modes(system):
        _mark_break(past, system.queues, _CORNER)


@inner
def _move_front_past_break(past: History, queue: Queue, slack: float) -> float:
    """Gives the number who leave all at once: those who entered all at once, or while development
    stood still. Readings of the clock within `slack` are the same moment."""
    now = past.present.segment
    develops = queue.timing == Timing.DEVELOPING
    first = queue.next_break
    clock = past.cohorts[first, queue.index].clock_before

    # Skip the segments over which the queue's clock stood still.
    last = first
    while last < now and past.cohorts[last + 1, queue.index].clock_before - clock <= slack:
        if not develops and past.segments[last].width > 0:
            break
        last += 1
    queue.next_break = last + 1

    # Founders who started part of the way through are a pulse with no standstill after it.
    is_pulse = last < now and past.segments[last].width == 0
    if not develops:
        # The step ended exactly on the break, so anyone still ahead of it is rounding error.
        queue.front_segment = first
        queue.front_share = 0.0
    elif last == first and not is_pulse:
        return 0.0
    front = Moment(last, 1.0 if is_pulse else 0.0)
    leaving = history.ahead_of(past, queue, front, 0.0)
    queue.front_segment = front.segment
    queue.front_share = front.share
    return leaving


@inner
def _send_pulse(system: System, past: History, unit: int, number: float) -> None:
    """Send on individuals who finish a stage all at once.

    Whatever is proportional to the stage's exit jumps. To find how much, the rates are worked out
    at two nodes that differ only in a huge exit at the second.
    """
    system.states[unit].exit[1] = _PULSE
    call_rates(system.compiled_rates, 2, system.modes, system.inputs, system.outputs)
    for index in range(len(system.compartments)):
        compartment = system.compartments[index]
        inflow = system.rates[compartment.unit].inflow
        arriving = compartment.entry * number * (inflow[1] - inflow[0]) / _PULSE
        system.unknowns[index].values[0] += arriving

    # Those who enter a queue make a segment of no width, with a break on either side.
    now = past.present.segment
    _mark_break(past, system.queues, _JUMP)
    past.segments[now].width = 0.0
    for queue in system.queues:
        cohort = past.cohorts[now, queue.index]
        for i in range(NODES):
            cohort.inflow[i] = 0.0
            cohort.hazard[i] = 0.0
            cohort.clock[i] = 0.0
        cohort.survivors = 0.0
        if queue.timing != Timing.LAG:
            inflow = system.rates[queue.unit].inflow
            cohort.survivors = queue.entry * number * ((inflow[1] - inflow[0]) / _PULSE)
        if queue.front_segment == now and cohort.survivors > 0:
            # The front had caught up with the present. It must meet the pulse as a break.
            queue.front_segment = now - 1
            queue.front_share = past.segments[now - 1].end
            queue.next_break = now
    history.close_segment(past, system.queues, 1.0)
    _mark_break(past, system.queues, _JUMP)


@inner
def pass_break(system: System, past: History, time: float) -> bool:
    """Deal with one break that has reached the front of a queue. Says whether there was one."""
    for queue in system.queues:
        clock = past.cohorts[past.present.segment, queue.index].clock_before
        slack = _CLOCK_ROUNDING * (queue.span + abs(clock))
        if history.clock_to_break(past, queue) <= slack:
            order = past.segments[queue.next_break].break_order
            leaving = _move_front_past_break(past, queue, slack)
            _mark_break(past, system.queues, order + 1)
            if leaving > 0:
                gather_now(system, past, time)
                _send_pulse(system, past, queue.unit, leaving)
            return True
    return False
