"""The error of a step, as a multiple of what is allowed.

    error = last Chebyshev coefficient / (tolerance * size + rounding error)

Later steps read each polynomial between its nodes, so the whole polynomial is judged, in place of
the embedded estimate at the step's end that Hairer and Wanner (1996, section IV.8) use. The
tolerance is relative, so that a population in a deep trough keeps its digits. Only the edges
of a generation, which fall to 0 ever more steeply, are left once they are rounding beside its peak.

A burst is sharp in the flow, but only a rise in the number who have flowed. So in a step that is
brief beside the stages, a flow is judged by the error that it leaves in that number.
"""

from __future__ import annotations

import math

from instar.continuous.delay import history
from instar.continuous.delay.compartments import Timing
from instar.continuous.delay.history import History
from instar.continuous.delay.polynomials import INTEGRAL, LAST, NODES, roughness, size_of
from instar.continuous.delay.workspace import Quantity, Queue, Run, System, Unknown
from instar.evaluation.calling import inner
from instar.numerics.tolerances import TINY

NOISE = 4e-15
"""Rounding error, as a share of the terms that go into a rate."""
_LEAST_ALLOWANCE = 1e-290
"""Near underflow, numbers have no relative accuracy left."""
_LEAST_PHASE = 1e-4
"""A phase of a gamma duration is judged as if it held at least this share of its stage."""
_EXIT_SLACK = 3
"""Exits repeat an inflow that has already passed the test, so they may be this much rougher."""
_GUARD_SLACK = 30
"""A guard has only to show where it changes sign."""
_BRIEF_STEP_WEIGHT = 1e3
"""A flow's error counts in full if the step covers one part in this many of the stage."""
FULL_TURNOVER = 0.2
"""Where only numbers are shown, the step must also renew this share of some stage. Below it, the
error in the number who have flowed is a few hundredths of the tolerance, of those whom that flow
would keep in the briefest stage."""
_LEAST_WEIGHT = 1e-6
_FEW_SEGMENTS = 4
"""A step's nodes cannot miss a pulse if it reads fewer segments of the past than this."""
_STEEP_HAZARD = 3
"""With more hazard in a step, the quadrature in `missed_exits` is itself too rough."""
_FORGETTING = 20
"""The log of the factor by which a peak is forgotten, in the time it takes to pass every queue."""


@inner
def allowance(system: System, unknown: Unknown, width: float, tolerance: float) -> float:
    """The error that an unknown may have: relative, but no less than rounding leaves."""
    rates = system.rates[unknown.unit]
    if unknown.quantity == Quantity.COUNT:
        leaving = system.compartments[unknown.owner].leaving
        scale = size_of(unknown.values)
        if leaving > 0:
            scale = max(scale, _LEAST_PHASE * size_of(system.states[unknown.unit].count))
        # Rounding in the inflow builds up over the step, or over the time of residence if less.
        terms = width * size_of(rates.inflow_size) / (1 + width * (leaving + abs(rates.loss[1])))
    elif unknown.quantity == Quantity.HAZARD:
        scale = 1.0  # an absolute error in the hazard is a relative one in survival
        terms = size_of(rates.loss_size) * width
    elif unknown.quantity == Quantity.CLOCK:
        scale = system.queues[unknown.owner].span
        terms = size_of(rates.speed_size) * width
    else:
        scale = size_of(unknown.values)
        terms = size_of(rates.inflow_size) + system.queues[unknown.owner].peak_inflow
    rounding = NOISE * terms if math.isfinite(terms) else 0.0
    return tolerance * (scale + unknown.floor) + rounding + _LEAST_ALLOWANCE


@inner
def missed_exits(past: History, queue: Queue, hazard: Unknown, width: float) -> float:
    """The mean flow of those who really left, less that which the exits at the nodes show."""
    entered = history.Moment(queue.finished_segment, queue.finished_share)
    whole_step = hazard.values[LAST]
    if whole_step > _STEEP_HAZARD:
        return 0.0
    mean_exit = 0.0
    for node in range(1, NODES):
        survival = math.exp(hazard.values[node] - whole_step)
        mean_exit += INTEGRAL[LAST, node] * queue.exits[node] * survival
    return history.ahead_of(past, queue, entered, whole_step) / width - mean_exit


@inner
def _exit_error(system: System, past: History, run: Run, queue: Queue) -> float:
    size = size_of(queue.exits)
    error = roughness(queue.exits, size)
    segments = queue.finished_segment - queue.front_segment
    if queue.timing == Timing.FIXED and segments >= _FEW_SEGMENTS:
        # A narrow pulse in the past could otherwise slip between the nodes.
        missed = missed_exits(past, queue, system.unknowns[queue.hazard], run.width)
        error = max(error, abs(missed + queue.made_good))
    relative = _EXIT_SLACK * run.tolerance * (size + system.unknowns[queue.inflow].floor)
    rounding = NOISE * max(system.states[queue.unit].exit_size[0], queue.exit_size)
    return error / (relative + rounding + _LEAST_ALLOWANCE)


@inner
def _flow_weight(queue: Queue, clock: Unknown) -> float:
    """In a step much shorter than the stage, it is the number who flow that matters, and an error
    in the rate of flow counts for less."""
    share_of_stage = size_of(clock.values) / (queue.span + TINY)
    if queue.timing != Timing.LAG and share_of_stage > 0:
        return min(1.0, _LEAST_WEIGHT + _BRIEF_STEP_WEIGHT * share_of_stage)
    return 1.0


@inner
def _turnover(system: System, width: float) -> float:
    """The largest share of any compartment or queue that is renewed in this step. The briefer a
    stage, the more closely its number repeats the flow into it, with any error in that."""
    most = 0.0
    for compartment in system.compartments:
        loss = size_of(system.rates[compartment.unit].loss)
        most = max(most, width * (compartment.leaving + loss))
    for queue in system.queues:
        advance = size_of(system.unknowns[queue.clock].values) / (queue.span + TINY)
        most = max(most, advance + size_of(system.unknowns[queue.hazard].values))
    return most


@inner
def step_error(system: System, past: History, run: Run) -> float:
    """The largest error as a multiple of what is allowed. Its unit is noted in `run`."""
    most_weight = 1.0
    if not run.shows_flows:
        most_weight = _LEAST_WEIGHT + _turnover(system, run.width) / FULL_TURNOVER
    largest = 0.0
    for unknown in system.unknowns:
        allowed = allowance(system, unknown, run.width, run.tolerance)
        error = roughness(unknown.values, size_of(unknown.values)) / allowed
        if unknown.quantity == Quantity.INFLOW:
            queue = system.queues[unknown.owner]
            error = max(error, _exit_error(system, past, run, queue))
            if queue.timing != Timing.LAG:
                error *= min(_flow_weight(queue, system.unknowns[queue.clock]), most_weight)
        if not error <= largest:  # which includes an error that is no number
            largest = error
            run.unit_at_fault = unknown.unit
    for guard in system.guards:
        size = size_of(guard.value_size)
        allowed = _GUARD_SLACK * run.tolerance * size + _LEAST_ALLOWANCE
        error = roughness(guard.value, size) / allowed
        if largest < error < math.inf:
            largest = error
    return largest


@inner
def remember_sizes(system: System, past: History, run: Run) -> None:
    """After a good step, note the sizes beside which later flows are rounding error."""
    steps_to_pass = 0.0
    for queue in system.queues:
        steps_to_pass += queue.span / (size_of(system.unknowns[queue.clock].values) + TINY)
    for queue in system.queues:
        terms = queue.entry * size_of(system.rates[queue.unit].inflow_size) + queue.peak_inflow
        terms += run.tolerance * system.unknowns[queue.inflow].floor / NOISE
        cohort = past.cohorts[past.present.segment, queue.index]
        cohort.inflow_size = terms if math.isfinite(terms) else 0.0

        hazard = max(system.unknowns[queue.hazard].values[LAST], 0.0)
        kept = math.exp(-_FORGETTING / (steps_to_pass + TINY) - hazard)
        # A flow may be all but infinite for an instant, which is no guide to the rest.
        weight = _flow_weight(queue, system.unknowns[queue.clock])
        inflow = size_of(system.unknowns[queue.inflow].values)
        queue.peak_inflow = max(kept * queue.peak_inflow, weight * inflow)
        queue.peak_exit = max(kept * queue.peak_exit, weight * size_of(queue.exits))
