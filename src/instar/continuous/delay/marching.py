"""The compiled loop that chooses steps, and reports the solution at the output times."""

from __future__ import annotations

from typing import NamedTuple

from instar.arrays import Floats
from instar.continuous.delay import breaks
from instar.continuous.delay import history as h
from instar.continuous.delay.collocation import System, Work, error, solve
from instar.continuous.delay.compartments import DEVELOPING, LAG
from instar.continuous.delay.history import History
from instar.continuous.delay.newton import Newton, fastest_rate
from instar.continuous.delay.polynomials import NODES, THETA, crossing, fit, value_at
from instar.evaluation.calling import call_rates, inner, kernel

DONE, PAUSED, FULL, BLOWN_UP, BAD_RATE, CHATTER = range(6)
RUNNING = -1
TIME, WIDTH, STEPS, WRITTEN, STALLED, SWITCHES, FAILURES, CULPRIT, STIFF_STEPS = range(9)
_STEPS_PER_CALL = 5_000


class Run(NamedTuple):
    state: Floats
    times: Floats
    results: Floats
    """The counts and exits of the units, by output time."""
    until: float
    tolerance: float
    longest: float


@inner
def _report(
    system: System, past: History, work: Work, run: Run, width: float, before: float
) -> None:
    """Write the outputs that lie in the present step, before this time."""
    queues, units, powers, start = (
        system.queues,
        len(system.signed),
        work.scratch[0],
        run.state[TIME],
    )
    first = last = int(run.state[WRITTEN])
    while last < len(run.times) and run.times[last] < before:
        last += 1
    run.state[WRITTEN] = last
    for row in range(2 * units if last > first else 0):
        fit(work.inputs[1 + row], powers)
        for i in range(first, last):
            theta = max(run.times[i] - start, 0.0) / width
            run.results[row, i] = value_at(powers, theta) if theta > 0 else work.inputs[1 + row, 0]
    for queue in range(len(queues.unit)):
        for i in range(first, last):
            run.results[queues.unit[queue], i] = 0.0
    for queue in range(len(queues.unit)):
        for i in range(first, last if queues.kind[queue] != LAG else first):
            theta = max(run.times[i] - start, 0.0) / width
            segment, share = h.origin(past, queues, queue, theta)
            run.results[queues.unit[queue], i] += h.inside(past, queue, segment, share, theta)


@inner
def _accept(
    system: System, past: History, work: Work, run: Run, width: float, theta: float
) -> None:
    values, queues, pools, now = work.values, system.queues, len(system.pools.unit), past.present[0]
    count, powers, end = len(queues.unit), work.scratch[0], run.state[TIME] + theta * width
    for queue in range(count):
        for part in range(3):
            fit(values[pools + queue + (part + 2) % 3 * count], past.powers[now, queue, part])
    _report(system, past, work, run, width, end - 1e-12 * end)
    for queue in range(count):
        past.places[queue, h.AT], past.amounts[queue, h.SHARE] = h.origin(
            past, queues, queue, theta
        )
    h.close_segment(past, queues, theta)
    for row in range(len(values)):
        fit(values[row], powers)
        value = values[row, NODES - 1] if theta == 1 else value_at(powers, theta)
        if row < pools and not system.signed[system.pools.unit[row]]:
            value = max(value, 0.0)
        values[row, 0] = 0.0 if pools <= row < pools + 2 * count else value
        if abs(value) > work.floors[row]:
            work.floors[row] = 0.0
    for row in range(len(work.inputs)):
        fit(work.inputs[row], powers)
        work.inputs[row, 0] = value_at(powers, theta)
    work.inputs[0, 0] = run.state[TIME] = end
    run.state[STEPS] += 1


@inner
def _shortest(run: Run) -> float:
    return 2e-14 * run.state[TIME] + 1e-18 * run.until


@inner
def _room(system: System, past: History, run: Run) -> float:
    """The longest step that passes no break of a fixed delay."""
    room = min(run.longest, max(run.until - run.state[TIME], 1e-9 * run.until))
    for queue in range(len(system.queues.unit)):
        if system.queues.kind[queue] != DEVELOPING:
            room = min(room, h.clock_to_mark(past, system.queues, queue))
    return room


@inner
def _overshoot(system: System, past: History, work: Work) -> float:
    """The share of the step at which a break reaches the end of a developing stage."""
    share, queues, powers = 1.0, system.queues, work.scratch[0]
    for queue in range(len(queues.unit)):
        if queues.kind[queue] == DEVELOPING:
            clock = work.values[len(system.pools.unit) + len(queues.unit) + queue]
            left = h.clock_to_mark(past, queues, queue)
            if clock[NODES - 1] > left * (1 + 1e-13) + 1e-15:
                fit(clock, powers)
                share = min(share, crossing(powers, left, 0.0, 1.0, 1.0))
    return share


@inner
def _attempt(
    system: System, past: History, work: Work, newton: Newton, run: Run, width: float
) -> int:
    past.segments[past.present[0], h.WIDTH], past.segments[past.present[0], h.END] = width, 1.0
    for node in range(NODES):
        work.inputs[0, node] = run.state[TIME] + THETA[node] * width
    return solve(system, past, work, newton, width, min(run.tolerance, 1e-3))


@inner
def _step(system: System, past: History, work: Work, newton: Newton, run: Run) -> int:
    state, shortest = run.state, _shortest(run)
    width = max(min(state[WIDTH], _room(system, past, run)), shortest / 100)
    width = (state[TIME] + width) - state[TIME]
    failed = _attempt(system, past, work, newton, run, width)
    for _ in range(8):
        share = _overshoot(system, past, work) if failed < 0 else 1.0
        if share == 1 or width <= shortest:
            break
        width = max(width * share, shortest)
        failed = _attempt(system, past, work, newton, run, width)
    if failed >= 0:
        return _retreat(system, past, work, newton, run, width, failed)
    ratio, state[CULPRIT] = error(system, past, work, width, run.tolerance)
    change = min(max(0.85 * (ratio + 1e-12) ** (-1 / 7), 0.15), 4.0)
    if ratio > 1 and width > shortest:
        state[WIDTH] = max(width * change, shortest * 0.9)
        return RUNNING
    state[WIDTH] = max(
        width * change, shortest, state[WIDTH] if width < 0.5 * state[WIDTH] and change > 1 else 0.0
    )
    state[STALLED] = state[STALLED] + 1 if width < 100 * shortest else max(state[STALLED] - 1, 0.0)
    state[FAILURES], state[STIFF_STEPS] = (
        state[FAILURES] * 0.9,
        state[STIFF_STEPS] + newton.active[0],
    )
    if newton.active[0] and fastest_rate(newton) * state[WIDTH] < 0.3 and state[FAILURES] < 0.1:
        newton.active[0] = 0
    return _finish(system, past, work, run, width)


@inner
def _retreat(
    system: System, past: History, work: Work, newton: Newton, run: Run, width: float, row: int
) -> int:
    """After an iteration that did not converge."""
    state = run.state
    state[CULPRIT], state[WIDTH], state[FAILURES] = row, width * 0.4, state[FAILURES] + 1
    for queue in range(len(system.queues.unit)):
        work.values[len(work.slopes) + queue, 0] = 0.0
        for node in range(NODES):
            work.outputs[len(system.signed) + system.queues.unit[queue], node] = 0.0
    if state[FAILURES] > 2 and len(newton.jacobian) > 0:
        newton.active[0] = 1
    if width > _shortest(run):
        return RUNNING
    # A branch that was held beyond its condition may be no number there.
    state[TIME] += 100 * _shortest(run)
    breaks.gather_now(system, past, work, state[TIME])
    state[WIDTH] = 1e4 * _shortest(run)
    return RUNNING if breaks.choose_modes(system, work) else BLOWN_UP


@inner
def _finish(system: System, past: History, work: Work, run: Run, width: float) -> int:
    """Accept the step, as far as the first switch."""
    state, units = run.state, len(system.signed)
    theta, guard = breaks.first_switch(system, work)
    theta = min(max(theta, _shortest(run) / width), 1.0)
    for node in range(NODES):
        if (
            THETA[node] <= theta
            and work.outputs[3 * units, node] < -1e-9
            and theta * width > 100 * _shortest(run)
        ):
            for row in range(len(work.inputs)):
                work.inputs[row, 0] = work.inputs[row, node]
            return BAD_RATE
    _accept(system, past, work, run, width, theta)
    if guard >= 0:
        state[SWITCHES] = state[SWITCHES] + 1 if theta < 1e-5 else 0.0
        if state[SWITCHES] > 60:
            state[CULPRIT] = guard
            return CHATTER
        if breaks.choose_modes(system, work):
            breaks.mark(past, 1.0)
    return BLOWN_UP if state[STALLED] > 3000 else RUNNING


@inner
def _begin(system: System, past: History, work: Work) -> None:
    """Before t = 0 a lagged quantity has its initial value, which may rest on other lags."""
    queues = system.queues
    for _ in range(1 + len(queues.unit)):
        breaks.gather_now(system, past, work, 0.0)
        breaks.choose_modes(system, work)
        call_rates(system.rates, 1, system.modes, work.inputs, work.outputs)
        for queue in range(len(queues.unit)):
            if queues.kind[queue] == LAG:
                past.powers[0, queue, h.FLOW, 0] = work.outputs[queues.unit[queue], 0]
        for row in range(len(work.outputs)):
            work.outputs[row, 0] = 0.0


@kernel
def march(system: System, past: History, work: Work, newton: Newton, run: Run) -> int:
    """Advance for a while, and say why it stopped. It may be called again after PAUSED or FULL."""
    if run.state[TIME] == 0 and run.state[STEPS] == 0:
        _begin(system, past, work)
    for _ in range(max(_STEPS_PER_CALL // (1 + len(work.values) // 10), 1)):
        if run.state[WRITTEN] == len(run.times):
            return DONE
        if past.present[0] + 3 >= len(past.segments):
            return FULL
        if breaks.pass_break(system, past, work, run.state[TIME]):
            run.state[STALLED] += 0.1
            if len(system.modes):
                breaks.gather_now(system, past, work, run.state[TIME])
                breaks.choose_modes(system, work)
            status = BLOWN_UP if run.state[STALLED] > 3000 else RUNNING
        else:
            status = _step(system, past, work, newton, run)
        if status != RUNNING:
            return status
    return PAUSED
