"""Where the solution is not smooth: switches in the rates, and breaks arriving through a delay."""

from __future__ import annotations

import math

from instar.continuous.delay import history as h
from instar.continuous.delay.collocation import INSTANT, NOISE, System, Work, gather
from instar.continuous.delay.compartments import DEVELOPING, LAG
from instar.continuous.delay.history import History
from instar.continuous.delay.polynomials import NODES, crossing, fit, size_of, value_at
from instar.evaluation.calling import call_rates, inner

_SAMPLES = 48
_PULSE = 1e100


@inner
def first_switch(system: System, work: Work) -> tuple[float, int]:
    """The share of the step at which a guard first falls below zero, and which; or 1 and -1."""
    out, powers, sizes = work.outputs, work.scratch[0], len(work.outputs) // 2
    first, which, start = 1.0, -1, 3 * len(system.signed) + 1
    for row in range(start, sizes):
        fit(out[row], powers)
        reach = 0.0
        for i in range(1, NODES):
            reach += abs(powers[i])
        level = -NOISE * size_of(out[sizes + row])
        if not powers[0] - reach < level:
            continue
        for sample in range(1, _SAMPLES + 1):
            theta = first * sample / _SAMPLES
            if value_at(powers, theta) < level:
                first, which = (
                    crossing(powers, level, theta - first / _SAMPLES, theta, -1.0),
                    row - start,
                )
                break
    return first, which


@inner
def gather_now(system: System, past: History, work: Work, time: float) -> None:
    """The rates' inputs at this instant, in every node."""
    past.segments[past.present[0], h.WIDTH] = INSTANT
    for node in range(NODES):
        work.inputs[0, node] = time
        for row in range(len(work.values)):
            work.values[row, node] = work.values[row, 0]
    gather(system, past, work)


@inner
def choose_modes(system: System, work: Work) -> bool:
    """From the inputs at the first node. Says whether any mode changed."""
    call_rates(system.choose_modes, 1, system.modes, work.inputs, work.outputs)
    changed = False
    for k in range(len(system.modes)):
        mode = work.outputs[k, 0]
        changed |= mode != system.modes[k] and not (
            math.isnan(mode) and math.isnan(system.modes[k])
        )
        system.modes[k] = mode
    return changed


@inner
def mark(past: History, level: float) -> None:
    """Record a break at the present time. Each passage through a delay raises its level."""
    now = past.present[0]
    if level <= 5 + min(len(past.places), 3):
        past.segments[now, h.LEVEL] = min(past.segments[now, h.LEVEL], level)
        for queue in range(len(past.places)):
            if past.places[queue, h.AT] < now:
                past.places[queue, h.MARK] = min(past.places[queue, h.MARK], now)


@inner
def _pass_mark(system: System, past: History, queue: int, slack: float) -> float:
    """Move the front of a queue past its next break. Gives the number who leave all at once: those
    who entered all at once, or while development stood still."""
    now, segment, totals = past.present[0], past.places[queue, h.MARK], past.totals
    level, start = past.segments[segment, h.LEVEL], segment
    develops = system.queues.kind[queue] == DEVELOPING
    while (
        segment < now
        and totals[segment + 1, queue, h.CLOCK] - totals[start, queue, h.CLOCK] <= slack
    ):
        if not develops and past.segments[segment, h.WIDTH] > 0:
            break
        segment += 1
    leaving = 0.0
    if segment > start or not develops:
        if not develops:
            past.places[queue, h.AT], past.amounts[queue, h.SHARE] = start, 0.0
        # An atom that lies ahead of the rest, such as founders, leaves on its own.
        atom = segment == start and past.segments[start, h.WIDTH] == 0 and start < now
        leaving = h.passed(past, queue, segment, 1.0 * atom, 0.0)
        past.places[queue, h.AT], past.amounts[queue, h.SHARE] = segment, 1.0 * atom
    past.places[queue, h.MARK] = segment + 1
    mark(past, level + 1)
    return leaving


@inner
def _deliver(system: System, past: History, work: Work, unit: int, number: float) -> None:
    """Send on individuals who finish a stage all at once. Whatever is proportional to the stage's
    exit jumps, which one evaluation with a huge exit reveals."""
    pools, queues, out, now = system.pools, system.queues, work.outputs, past.present[0]
    work.inputs[1 + len(system.signed) + unit, 1] = _PULSE
    call_rates(system.rates, 2, system.modes, work.inputs, out)
    for pool in range(len(pools.unit)):
        work.values[pool, 0] += (
            pools.entry[pool]
            * number
            * (out[pools.unit[pool], 1] - out[pools.unit[pool], 0])
            / _PULSE
        )
    mark(past, 0.0)
    past.segments[now, h.WIDTH] = 0.0
    for queue in range(len(queues.unit)):
        jump = (out[queues.unit[queue], 1] - out[queues.unit[queue], 0]) / _PULSE
        past.totals[now, queue, h.MASS] = (
            0.0 if queues.kind[queue] == LAG else queues.entry[queue] * number * jump
        )
        for part in range(3):
            for i in range(NODES):
                past.powers[now, queue, part, i] = 0.0
        if past.places[queue, h.AT] == now and past.totals[now, queue, h.MASS] > 0:
            past.places[queue, h.AT], past.amounts[queue, h.SHARE], past.places[queue, h.MARK] = (
                now - 1,
                past.segments[now - 1, h.END],
                now,
            )
    h.close_segment(past, queues, 1.0)
    mark(past, 0.0)


@inner
def pass_break(system: System, past: History, work: Work, time: float) -> bool:
    """Deal with one break that has reached the front of a queue, if there is one."""
    queues = system.queues
    for queue in range(len(queues.unit)):
        slack = 2e-15 * (queues.span[queue] + abs(past.totals[past.present[0], queue, h.CLOCK]))
        if h.clock_to_mark(past, queues, queue) <= slack:
            leaving = _pass_mark(system, past, queue, slack)
            if leaving > 0:
                gather_now(system, past, work, time)
                _deliver(system, past, work, queues.unit[queue], leaving)
            return True
    return False
