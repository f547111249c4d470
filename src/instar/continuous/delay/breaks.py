"""Where the solution is not smooth: switches in the rates, and breaks arriving through a delay.

A polynomial cannot follow a jump or a corner, so a step must end on each. A condition in the rates
is held fixed as a *mode* until its *guard* falls below 0. Each break is recorded in the history,
and comes back one delay later, to be passed on as `smoothing.py` says until it is too smooth (the
breaking points of Bellen and Zennaro 2003, Numerical Methods for Delay Differential Equations).
A pulse of individuals, such as the founders, leaves a queue all at once and is sent on as a pulse.
An action may make any flow jump, so it is a break in every queue.
"""

from __future__ import annotations

import math

import numpy as np

from instar.arrays import Floats
from instar.continuous.delay import history
from instar.continuous.delay.accuracy import NOISE
from instar.continuous.delay.collocation import LOOSEST_TOLERANCE
from instar.continuous.delay.compartments import Timing
from instar.continuous.delay.history import History, Moment
from instar.continuous.delay.polynomials import (
    FALLING,
    LAST,
    NODES,
    crossing,
    fit,
    size_of,
    value_at,
)
from instar.continuous.delay.slopes import INSTANT, gather, set_width
from instar.continuous.delay.workspace import TIME_ROW, Queue, Run, System
from instar.evaluation.calling import call_rates, inner
from instar.lifecycle.validity import ROUNDOFF

NO_GUARD = -1
NO_QUEUE = -1
NO_UNIT = -1
_JUMP = 0
"""The order of a break at which the counts jump."""
_CORNER = 1
"""The order of a break at which the rates jump."""
_HIGHEST_ORDER = 6
"""A smoother break spoils a polynomial of degree 7 too little to be worth a step of its own."""
_MILD_ORDER = 4
_BREAK_SPACING = 0.3
"""As a share of the delay, for breaks of the highest order. It is halved for each order below."""
_LEEWAY = 0.3
_LEEWAY_AT_JUMP = 0.01
"""Factors that keep the error of passing a break early well within the tolerance."""
_SAMPLES = 48
"""A guard is searched for a change of sign at this many points of a step."""
_CLOCK_ROUNDING = 2e-15
"""The relative rounding error of a clock, which is a sum over many steps."""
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
    set_width(system, past, INSTANT)
    for node in range(NODES):
        system.inputs[TIME_ROW, node] = time
        for unknown in system.unknowns:
            unknown.values[node] = unknown.values[0]
    gather(system, past)


@inner
def _choose_modes(system: System, past: History, marks_breaks: bool) -> bool:
    # The outputs are borrowed, since the rates are worked out afresh before they are next used.
    call_rates(system.compiled_modes, 1, system.modes, system.inputs, system.outputs)
    changed = False
    for index in range(len(system.modes)):
        old = system.modes[index]
        new = system.outputs[index, 0]
        if new != old and not (math.isnan(new) and math.isnan(old)):
            changed = True
            if marks_breaks:
                _spread_break(system, past, len(system.states) + index, _CORNER)
        system.modes[index] = new
    return changed


@inner
def choose_modes(system: System, past: History) -> bool:
    """Decide each condition from the inputs at the first node. Says whether any changed."""
    return _choose_modes(system, past, np.bool_(False))


@inner
def switch_modes(system: System, past: History) -> None:
    """After a step that ended where a guard fell below zero."""
    _choose_modes(system, past, np.bool_(True))


@inner
def _mark_break(past: History, queue: Queue, order: int) -> None:
    """Record a break at the present time."""
    now = past.present.segment
    cohort = past.cohorts[now, queue.index]
    cohort.break_order = min(cohort.break_order, order)
    queue.last_break = cohort.clock_before
    if queue.front_segment < now:
        queue.next_break = min(queue.next_break, now)


@inner
def _is_crowded_out(past: History, queue: Queue, order: int) -> bool:
    """Whether a mild break is too soon after the last to be kept. Where each comes back by several
    delays they multiply, and are so many and so slight that the control of errors costs less."""
    since = past.cohorts[past.present.segment, queue.index].clock_before - queue.last_break
    spacing = _BREAK_SPACING * 0.5 ** (_HIGHEST_ORDER - order)
    return order >= _MILD_ORDER and 0 < since < spacing * queue.span


@inner
def _spread_break(system: System, past: History, source: int, order: int) -> None:
    """From an exit or a mode, to each queue in which it is not too smooth to matter."""
    for queue in system.queues:
        own = order + system.orders_gained[source, queue.unit]
        if own <= _HIGHEST_ORDER and not _is_crowded_out(past, queue, own):
            _mark_break(past, queue, own)


@inner
def _mark_pulse(system: System, past: History, unit: int) -> None:
    """Every queue has a break at a segment of no width, even if the pulse passes it by."""
    for queue in system.queues:
        _mark_break(
            past, queue, min(_JUMP + system.orders_gained[unit, queue.unit], _HIGHEST_ORDER)
        )


@inner
def _has_survivors(past: History, queue: Queue, first: int, stop: int) -> bool:
    for segment in range(first, stop):  # noqa: SIM110  (Numba has no generators)
        if past.cohorts[segment, queue.index].survivors != 0:
            return True
    return False


@inner
def _move_front_past_break(past: History, queue: Queue) -> float:
    """Gives the number who leave all at once: those who entered all at once, or while development
    stood still."""
    now = past.present.segment
    develops = queue.timing == Timing.DEVELOPING
    slack = _slack(past, queue)
    is_early = history.clock_to_break(past, queue) > slack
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
        if is_early:  # within its leeway, so those ahead of it have yet to leave
            return 0.0
        # The step ended exactly on the break, so anyone still ahead of it is rounding error.
        queue.front_segment = first
        queue.front_share = 0.0
    elif not _has_survivors(past, queue, first, last + is_pulse):
        return 0.0  # whoever is still ahead of the break leaves in the next step, and is no pulse
    front = Moment(last, 1.0 if is_pulse else 0.0)
    leaving = history.ahead_of(past, queue, front, 0.0)
    queue.front_segment = front.segment
    queue.front_share = front.share
    return leaving


@inner
def _is_pulse(queue: Queue, number: float) -> bool:
    """A lagged quantity may be negative, but a negative number of individuals is rounding error."""
    return number != 0 if queue.timing == Timing.LAG else number > 0


@inner
def _probe_rates(system: System, past: History, unit: int) -> None:
    """Work out the rates with a huge exit from this unit at node 1, twice that at node 2, and four
    times at node 3. Conditions on the exit, as in min(entries(adult), 1), are decided for it."""
    exits = system.states[unit].exit
    usual = exits[0]
    exits[0] = _PULSE
    choose_modes(system, past)
    exits[0] = usual
    exits[1] = _PULSE
    exits[2] = 2 * _PULSE
    exits[3] = 4 * _PULSE
    call_rates(system.compiled_rates, 4, system.modes, system.inputs, system.outputs)


@inner
def _per_exit(rate: Floats) -> float:
    """The part of a probed rate that is proportional to the exit, for each unit of exit."""
    return (rate[2] - rate[1]) / _PULSE


@inner
def _unit_overwhelmed(system: System) -> int:
    """A unit whose probed rates give a pulse no finite or definite effect, or NO_UNIT."""
    for unit in range(len(system.rates)):
        rates = system.rates[unit]
        slope = abs(_per_exit(rates.inflow))
        next_slope = abs(rates.inflow[3] - rates.inflow[2]) / (2 * _PULSE)
        if math.isfinite(rates.inflow[0]) and not next_slope <= slope + ROUNDOFF * (1 + slope):
            return unit
        # What an infinite per-capita rate does depends on how the pulse would be spread out.
        per_capita = abs(_per_exit(rates.loss)) + abs(_per_exit(rates.speed))
        if system.states[unit].count[0] > 0 and not per_capita <= ROUNDOFF:
            return unit
    return NO_UNIT


@inner
def _admit_released(system: System, past: History) -> None:
    """Those who enter the queues all at once make a segment of no width. The caller marks a break
    on either side of it."""
    now = past.present.segment
    past.segments[now].width = 0.0
    for queue in system.queues:
        cohort = past.cohorts[now, queue.index]
        for i in range(NODES):
            cohort.inflow[i] = 0.0
            cohort.hazard[i] = 0.0
            cohort.clock[i] = 0.0
        cohort.survivors = queue.released
        queue.released = 0.0
        if queue.front_segment == now and _is_pulse(queue, cohort.survivors):
            # The front had caught up with the present. It must meet the pulse as a break.
            queue.front_segment = now - 1
            queue.front_share = past.segments[now - 1].end
            queue.next_break = now
    history.close_segment(past, system.queues, 1.0)


@inner
def _send_pulse(system: System, past: History, unit: int, number: float) -> None:
    """Send on individuals who finish a stage all at once. Each unit gets the part of its probed
    inflow that is proportional to that stage's exit."""
    for index in range(len(system.compartments)):
        compartment = system.compartments[index]
        inflow = system.rates[compartment.unit].inflow
        arriving = compartment.entry * number * (inflow[2] - inflow[1]) / _PULSE
        system.unknowns[index].values[0] += arriving
    for queue in system.queues:
        queue.released = queue.entry * number * _per_exit(system.rates[queue.unit].inflow)
    _mark_pulse(system, past, unit)
    _admit_released(system, past)
    _mark_pulse(system, past, unit)


@inner
def resume(system: System, past: History, run: Run) -> None:
    """After actions have changed the state."""
    run.has_acted = False
    run.last_width = 0.0
    has_releases = False
    for queue in system.queues:
        _mark_break(past, queue, _CORNER)
        has_releases |= queue.released > 0
    if has_releases:
        _admit_released(system, past)
        for queue in system.queues:
            _mark_break(past, queue, _CORNER)
    gather_now(system, past, run.time)
    choose_modes(system, past)


@inner
def _slack(past: History, queue: Queue) -> float:
    """Readings of the queue's clock that differ by this much are the same moment."""
    clock = past.cohorts[past.present.segment, queue.index].clock_before
    return _CLOCK_ROUNDING * (queue.span + abs(clock))


@inner
def leeway(past: History, queue: Queue, run: Run) -> float:
    """The share of a step by which the queue's next break may be passed early.

    If a break of order k is that far into a step, the flow at its start is off by about the share
    to the power k - 1. Without leeway, breaks that nearly coincide make slivers of steps, whose
    exits are mostly rounding error, and breaks in development multiply without ever coinciding.
    """
    first = queue.next_break
    if first >= past.present.segment or past.segments[first].width == 0:
        return 0.0  # a pulse leaves on time
    cohort = past.cohorts[first, queue.index]
    advance = past.cohorts[first + 1, queue.index].clock_before - cohort.clock_before
    if advance <= _slack(past, queue):
        return 0.0  # and so do those who entered while development stood still
    tolerance = min(run.tolerance, LOOSEST_TOLERANCE)
    if cohort.break_order > _CORNER:
        return _LEEWAY * tolerance ** (1 / (cohort.break_order - 1))
    # Exits that come from the number who have finished feel even a jump only in proportion.
    return _LEEWAY_AT_JUMP * tolerance if queue.timing == Timing.DEVELOPING else 0.0


@inner
def queue_at_break(system: System, past: History, run: Run) -> int:
    """The first queue whose front has reached a break, or is near enough; or NO_QUEUE."""
    for queue in system.queues:
        left = history.clock_to_break(past, queue)
        if left <= _slack(past, queue):
            return queue.index
        step = run.next_width * system.rates[queue.unit].speed[LAST]
        if left < step < math.inf and left <= leeway(past, queue, run) * step:
            return queue.index
    return NO_QUEUE


@inner
def pass_break(system: System, past: History, run: Run, queue: Queue) -> bool:
    """Move a queue past the break at its front. Gives False if that releases a pulse which the
    rates of some unit cannot take; the unit is noted in `run`."""
    # What earlier steps showed does not hold beyond it.
    run.solved_width = 0.0
    run.last_width = 0.0
    order = past.cohorts[queue.next_break, queue.index].break_order
    leaving = _move_front_past_break(past, queue)
    _spread_break(system, past, queue.unit, max(order, _CORNER))
    if _is_pulse(queue, leaving):
        gather_now(system, past, run.time)
        _probe_rates(system, past, queue.unit)
        overwhelmed = _unit_overwhelmed(system)
        if overwhelmed != NO_UNIT:
            run.unit_at_fault = overwhelmed
            return False
        _send_pulse(system, past, queue.unit, leaving)
    if len(system.modes) > 0:
        gather_now(system, past, run.time)
        choose_modes(system, past)
    return True
