"""The compiled loop that chooses steps.

A step is as long as its error allows, but ends on the next break. With the error as a multiple of
what is allowed, the usual controller (Hairer and Wanner 1996, section IV.8) sets

    next width = width * safety * error ** (-1 / 7),

since the error is estimated by a coefficient of degree 7. Where widths are shrinking, as before a
burst, they are expected to go on doing so (Gustafsson's predictive control, in the same section).
"""

from __future__ import annotations

import math
from enum import IntEnum

from instar.continuous.delay import breaks, history, stopping
from instar.continuous.delay.accuracy import remember_sizes, step_error
from instar.continuous.delay.collocation import solve_step
from instar.continuous.delay.compartments import Timing
from instar.continuous.delay.history import History
from instar.continuous.delay.newton import Newton, fastest_rate
from instar.continuous.delay.polynomials import (
    LAST,
    NODES,
    RISING,
    THETA,
    crossing,
    fit,
    value_between,
)
from instar.continuous.delay.readout import write_outputs
from instar.continuous.delay.slopes import BRIEF, fit_cohort
from instar.continuous.delay.workspace import MARGIN_ROW, TIME_ROW, Output, Quantity, Run, System
from instar.evaluation.calling import call_rates, inner, kernel
from instar.lifecycle.validity import ROUNDOFF


class Status(IntEnum):
    RUNNING = 0
    DONE = 1
    PAUSED = 2
    """So that Python can show progress, and notice an interruption."""
    HISTORY_FULL = 3
    STUCK = 4
    """The steps have shrunk to nothing."""
    BAD_RATE = 5
    CHATTER = 6
    """A condition in the rates switches back and forth without time passing."""
    RINGING = 7
    """The same with ever smaller swings, as when the threshold acts through another stage."""
    BAD_PULSE = 8
    """Individuals finish a stage all at once, and a rate that reads their flow cannot take it."""
    AT_ACTION = 9
    """Python is to carry out the actions that are due. The rates' inputs hold the state."""


_STEPS_PER_CALL = 5_000
_UNKNOWNS_PER_STEP = 10
"""A step counts as one more for each this many unknowns, so that pauses come about as often."""
_PRODUCTS_PER_STEP = 10_000
"""And for each this many products in factorising the full Jacobian."""
_SEGMENTS_IN_HAND = 3
"""Room that the history must have before another step or pulse."""

# The width of a step.
_SAFETY = 0.8
_MOST_SHRINKING = 0.15
_MOST_GROWTH = 4.0
_LEAST_ERROR = 1e-12
"""Keeps the controller finite when the polynomials are exact."""
_TELLING_ERROR = 1e-2
"""A smaller error says too little about a trend."""
_SHRINKING_ON_FAILURE = 0.4
_TIME_RESOLUTION = 2e-14
"""The shortest step as a share of the time. Its nodes are then only just distinct numbers."""
_START_RESOLUTION = 1e-18
"""The same near t = 0, as a share of the whole run."""
_JUST_UNDER = 0.9
"""The last retry aims under the shortest step, lest rounding lift it above and it be refused."""
_SLIVER = 100
"""A step within this factor of the shortest is a sliver, in which next to nothing happens."""
_FINAL_STEP = 1e-9
"""As a share of the run. Output at its very end comes from the start of one more step."""
_PAST_BREAK = 1.3
"""A step aims this far past a break in development, since a short trial shows best where it is."""
_PAST_SWITCH = 1e-7
"""And this share past a switch, so that its guard is seen to fall."""
_MOST_SHORTENINGS = 8
_OVERSHOOT_SHARE = 1e-13
_OVERSHOOT_AMOUNT = 1e-15
"""Development may pass a break by this share and this amount, which are rounding error."""

# When to use the full Jacobian.
_FAILURES_IF_STIFF = 2
_FAILURES_IF_CALM = 0.1
_FAILURE_MEMORY = 0.9
_MILD_STEP = 0.3
"""The width times the fastest rate, below which the cheaper iteration converges quickly."""

# When to give up.
_MOST_STALLS = 3000
_STALL_PER_BREAK = 0.1
"""Breaks take no time either, but many may rightly fall on one moment."""
_QUICK_SWITCH = 1e-5
_MOST_QUICK_SWITCHES = 60
"""So many switches in a row, each within that share of a step, are chatter."""
_MOST_SLIGHT_SWITCHES = 200


@inner
def _carry_over(system: System, theta: float) -> None:
    """Make the values at `theta` of this step the start of the next."""
    powers = system.scratch.powers
    for unknown in system.unknowns:
        value = value_between(unknown.values, theta, powers)
        if unknown.quantity == Quantity.COUNT and not system.is_signed[unknown.unit]:
            value = max(value, 0.0)
        if abs(value) > unknown.floor:
            unknown.floor = 0.0
        restarts = unknown.quantity == Quantity.HAZARD or unknown.quantity == Quantity.CLOCK
        unknown.values[0] = 0.0 if restarts else value
    for state in system.states:
        for values in (state.count, state.exit, state.exit_size):
            values[0] = value_between(values, theta, powers)


@inner
def _accept(system: System, past: History, run: Run, output: Output, theta: float) -> None:
    """Move on to `theta` of the step that has been solved."""
    end = run.time + theta * run.width
    for queue in system.queues:
        fit_cohort(past, queue, system.unknowns)
    write_outputs(system, past, run, output, end)
    remember_sizes(system, past, run)
    for queue in system.queues:
        front = history.moment_of_entry(past, queue, theta)
        if queue.timing == Timing.DEVELOPING and theta == 1:
            # Exactly those who were sent on. Where many are bunched, a hair's difference counts.
            front = history.Moment(queue.finished_segment, queue.finished_share)
        queue.front_segment = front.segment
        queue.front_share = front.share
    history.close_segment(past, system.queues, theta)
    _carry_over(system, theta)
    system.inputs[TIME_ROW, 0] = end
    run.time = end
    run.steps += 1
    run.solved_width = 0.0


@inner
def _shortest(run: Run) -> float:
    return _TIME_RESOLUTION * run.time + _START_RESOLUTION * run.until


@inner
def _least_judged(system: System, run: Run) -> float:
    """A step up to this width is accepted whatever its error."""
    for queue in system.queues:
        if queue.timing == Timing.DEVELOPING:
            return max(BRIEF * run.time, _shortest(run))
    return _shortest(run)


@inner
def _first_width(system: System, past: History, run: Run) -> float:
    """The width to try first. It passes no break of a fixed delay, and others by little."""
    width = min(run.longest, max(run.until - run.time, _FINAL_STEP * run.until))
    if not stopping.has_reached_action(run):
        width = min(width, run.next_action - run.time)
    for queue in system.queues:
        left = history.clock_to_break(past, queue)
        speed = system.rates[queue.unit].speed[LAST]
        if queue.timing != Timing.DEVELOPING:
            width = min(width, left)
        elif 0 < speed < math.inf:
            width = min(width, max(_PAST_BREAK * left / speed, BRIEF * run.time))
    width = max(min(run.next_width, width), _shortest(run) / _SLIVER)
    return (run.time + width) - run.time  # rounded, so that the widths add up to the time


@inner
def _share_before_break(system: System, past: History, run: Run) -> float:
    """The share of the step at which a break reaches the end of a developing stage, or 1."""
    share = 1.0
    for queue in system.queues:
        if queue.timing == Timing.DEVELOPING:
            clock = system.unknowns[queue.clock].values
            left = history.clock_to_break(past, queue)
            if clock[LAST] > left * (1 + _OVERSHOOT_SHARE) + _OVERSHOOT_AMOUNT:
                fit(clock, system.scratch.powers)
                at_break = crossing(system.scratch.powers, left, 0.0, 1.0, RISING)
                # Aiming a little short saves solving the step again and again.
                share = min(share, at_break * (1 - breaks.leeway(past, queue, run) / 2))
    return share


@inner
def _share_before_reversal(system: System) -> float:
    """The share of the step up to a switch that stops development, or 1. Past it the rate that was
    held runs the clock backwards, which hides those who finished just before."""
    for queue in system.queues:
        for speed in system.rates[queue.unit].speed:
            if speed < 0:
                theta, _ = breaks.first_switch(system)
                is_far = _QUICK_SWITCH < theta < 1 - 2 * _PAST_SWITCH
                return theta * (1 + _PAST_SWITCH) if is_far else 1.0
    return 1.0


@inner
def _retreat(system: System, past: History, newton: Newton, run: Run) -> Status:
    """Prepare to try again, after an iteration that did not converge."""
    run.next_width = run.width * _SHRINKING_ON_FAILURE
    run.failures += 1
    if run.failures > _FAILURES_IF_STIFF and len(newton.jacobian) > 0:
        run.is_stiff = True
    for queue in system.queues:  # forget what the next guess would take from this one
        system.unknowns[queue.inflow].values[0] = 0.0
        for node in range(NODES):
            system.rates[queue.unit].loss[node] = 0.0
    if run.width > _shortest(run):
        return Status.RUNNING

    # Even the shortest step fails. A branch that was held beyond its condition may be no number
    # there, so look a sliver ahead for a switch, and start again with a step well above a sliver.
    run.time += _SLIVER * _shortest(run)
    run.next_width = _SLIVER * _SLIVER * _shortest(run)
    breaks.gather_now(system, past, run.time)
    return Status.RUNNING if breaks.choose_modes(system, past) else Status.STUCK


@inner
def _trend(run: Run, error: float) -> float:
    """The factor by which the width that the error allows has shrunk since the last step, or 1."""
    if run.last_width == 0 or not _TELLING_ERROR < error <= 1:
        return 1.0
    return min(run.width / run.last_width * (run.last_error / error) ** (1 / LAST), 1.0)


@inner
def _plan_next_step(newton: Newton, run: Run, factor: float) -> None:
    """After a good step, whose error would allow its width to change by this factor."""
    shortest = _shortest(run)
    was_cut_short = run.width < run.next_width / 2
    if was_cut_short and factor > 1:  # by a break, which says nothing against the longer step
        run.next_width = max(run.width * factor, shortest, run.next_width)
    else:
        run.next_width = max(run.width * factor, shortest)

    if run.width >= _SLIVER * shortest:
        run.stalls = max(run.stalls - 1, 0.0)
    elif not was_cut_short:
        run.stalls += 1

    run.failures *= _FAILURE_MEMORY
    if run.is_stiff and run.failures < _FAILURES_IF_CALM:
        run.is_stiff = not fastest_rate(newton) * run.next_width < _MILD_STEP


@inner
def _is_near_threshold(system: System, run: Run, theta: float) -> bool:
    """Whether the guard that switched last is within the tolerance of 0, up to `theta`."""
    guard = system.guards[run.guard_at_fault]
    for node in range(NODES):
        if THETA[node] <= theta and guard.value[node] > run.tolerance * guard.value_size[node]:
            return False
    return True


@inner
def _finish(system: System, past: History, run: Run, output: Output) -> Status:
    """Accept the step as far as the first switch, unless a rate is out of range before then."""
    theta, guard = breaks.first_switch(system)
    theta = min(max(theta, _shortest(run) / run.width), 1.0)
    if theta * run.width > _SLIVER * _shortest(run):
        for node in range(NODES):
            if THETA[node] <= theta and system.outputs[MARGIN_ROW, node] < -ROUNDOFF:
                run.node_at_fault = node
                return Status.BAD_RATE
    if run.slight_switches > 0 and not _is_near_threshold(system, run, theta):
        run.slight_switches = 0
    _accept(system, past, run, output, theta)
    if guard != breaks.NO_GUARD:
        run.quick_switches = run.quick_switches + 1 if theta < _QUICK_SWITCH else 0
        run.slight_switches = run.slight_switches + 1 if guard == run.guard_at_fault else 1
        run.guard_at_fault = guard
        if run.quick_switches > _MOST_QUICK_SWITCHES:
            return Status.CHATTER
        if run.slight_switches > _MOST_SLIGHT_SWITCHES:
            return Status.RINGING
        breaks.switch_modes(system, past)
    return Status.RUNNING


@inner
def _try_step(system: System, past: History, newton: Newton, run: Run, output: Output) -> Status:
    shortest = _shortest(run)
    run.width = _first_width(system, past, run)
    # When a break will end a developing stage is not known until the step has been solved.
    for shortenings in range(_MOST_SHORTENINGS + 1):
        if not solve_step(system, past, newton, run):
            return _retreat(system, past, newton, run)
        share = min(_share_before_break(system, past, run), _share_before_reversal(system))
        if share == 1 or run.width <= shortest or shortenings == _MOST_SHORTENINGS:
            break
        run.width = max(run.width * share, shortest)

    error = step_error(system, past, run)
    factor = _SAFETY * (error + _LEAST_ERROR) ** (-1 / LAST)
    factor = min(max(factor, _MOST_SHRINKING), _MOST_GROWTH)
    least = _least_judged(system, run)
    if error > 1 and run.width > least:
        run.next_width = max(run.width * factor, least * _JUST_UNDER)
        run.was_rejected = True
        return Status.RUNNING
    if run.was_rejected:  # the roughness that was met still lies just ahead
        factor = min(factor, 1.0)
    run.was_rejected = False
    _plan_next_step(newton, run, max(factor * _trend(run, error), _MOST_SHRINKING))
    run.last_width = run.width
    run.last_error = max(error, _TELLING_ERROR)
    run.next_width = max(run.next_width, least * _JUST_UNDER if error > 1 else 0.0)
    return _finish(system, past, run, output)


@inner
def _begin(system: System, past: History) -> None:
    """Before t = 0 a lagged quantity has its initial value, which may rest on other lags."""
    for _ in range(1 + len(system.queues)):
        breaks.gather_now(system, past, 0.0)
        breaks.choose_modes(system, past)
        call_rates(system.compiled_rates, 1, system.modes, system.inputs, system.outputs)
        for queue in system.queues:
            if queue.timing == Timing.LAG:
                constant = system.rates[queue.unit].inflow[0]
                past.cohorts[history.BEFORE_START, queue.index].inflow[0] = constant
        for rates in system.rates:
            rates.loss[0] = 0.0  # it is no number in some empty stages, and `gather` reads it


@kernel
def march(system: System, past: History, newton: Newton, run: Run, output: Output) -> Status:
    """Advance for a while, and say why it stopped. It can go on after PAUSED, HISTORY_FULL or
    AT_ACTION."""
    if not run.has_begun:
        run.has_begun = True
        _begin(system, past)
    if run.has_acted:
        breaks.resume(system, past, run)
    work = 0
    while work < _STEPS_PER_CALL:
        work += 1 + len(system.unknowns) // _UNKNOWNS_PER_STEP
        if run.is_stiff:
            work += len(newton.jacobian) ** 3 // _PRODUCTS_PER_STEP
        if run.written == len(output.times):
            return Status.DONE
        if past.present.segment + _SEGMENTS_IN_HAND >= len(past.segments):
            return Status.HISTORY_FULL
        due = breaks.queue_at_break(system, past, run)
        if due != breaks.NO_QUEUE:
            run.stalls += _STALL_PER_BREAK
            if not breaks.pass_break(system, past, run, system.queues[due]):
                return Status.BAD_PULSE
        elif stopping.is_time_to_act(system, past, run):
            stopping.stop_for_action(system, past, run)
            return Status.AT_ACTION
        else:
            status = _try_step(system, past, newton, run, output)
            if status != Status.RUNNING:
                return status
        if run.stalls > _MOST_STALLS:
            return Status.STUCK
    return Status.PAUSED
