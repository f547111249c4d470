"""The solution at the output times, read from the polynomials of the step that has been solved.

The number in a queue is an integral over its past, of inflow times survival. Outputs may be many to
a step, so where a polynomial follows that product over a segment, it is integrated once for them
all. The steps never read it, so the output times have no effect on them.
"""

from __future__ import annotations

import math

from instar.arrays import Floats
from instar.continuous.delay import history
from instar.continuous.delay.compartments import Timing
from instar.continuous.delay.history import Cohort, Fit, History, Moment
from instar.continuous.delay.polynomials import NODES, THETA, fit, roughness, size_of, value_at
from instar.continuous.delay.workspace import Output, Queue, Run, System
from instar.evaluation.calling import inner

_SAME_TIME = 1e-12
"""An output time within this share of a step's end waits for the next, to show any jump there."""
_MILD_HAZARD = 1.0
"""With more in a segment, an error beside its latest entrants would swamp its earliest."""
_BRIEF_DELAY = 0.01
"""As a share of a step."""
_NO_UNIT = -1


@inner
def _fit_entrants(system: System, run: Run, cohort: Cohort) -> None:
    """Fill `cohort.entrants`, if a polynomial is good enough."""
    cohort.fit = Fit.TOO_ROUGH
    values = system.scratch.powers
    for node in range(NODES):
        hazard = value_at(cohort.hazard, THETA[node])
        if not abs(hazard) < _MILD_HAZARD:
            return
        values[node] = value_at(cohort.inflow, THETA[node]) * math.exp(hazard)
    size = size_of(values)
    if roughness(values, size) <= run.tolerance * size:
        cohort.fit = Fit.GOOD
        fit(values, cohort.entrants)
        for power in range(NODES):
            cohort.entrants[power] /= power + 1


@inner
def _is_fitted(system: System, past: History, run: Run, queue: Queue, segment: int) -> bool:
    cohort = past.cohorts[segment, queue.index]
    if cohort.fit == Fit.UNTRIED and past.segments[segment].width > 0:
        _fit_entrants(system, run, cohort)
    return cohort.fit == Fit.GOOD


@inner
def _entrants(cohort: Cohort, start: float, stop: float) -> float:
    """The integral of inflow * exp(hazard) between two shares of the segment."""
    at_stop = (stop - 0.5) * value_at(cohort.entrants, stop)
    return at_stop - (start - 0.5) * value_at(cohort.entrants, start)


@inner
def _inside_by_fits(past: History, queue: Queue, entered: Moment, theta: float) -> float:
    """As `history.inside`, for an earlier segment of entry."""
    now = past.present.segment
    newest = past.cohorts[now, queue.index]
    oldest = past.cohorts[entered.segment, queue.index]
    segment = past.segments[entered.segment]
    survival = math.exp(-history.hazard_since(past, queue, entered.segment))
    total = _entrants(oldest, entered.share, segment.end) * segment.width * survival
    total += history.whole_cohorts(past, queue, entered.segment + 1)
    total += _entrants(newest, 0.0, theta) * past.segments[now].width
    return total * math.exp(-value_at(newest.hazard, theta))


@inner
def _number_in(system: System, past: History, run: Run, queue: Queue, theta: float) -> float:
    now = past.present.segment
    entered = history.moment_of_entry(past, queue, theta)
    # In a delay much briefer than the step, a difference of integrals would lose its digits.
    is_long = entered.segment < now and queue.span > run.width * _BRIEF_DELAY
    if (
        is_long
        and _is_fitted(system, past, run, queue, now)
        and _is_fitted(system, past, run, queue, entered.segment)
    ):
        return _inside_by_fits(past, queue, entered, theta)
    return history.inside(past, queue, entered, theta)


@inner
def _interpolate(system: System, run: Run, values: Floats, times: Floats, out: Floats) -> None:
    """From values at the nodes."""
    powers = system.scratch.powers
    fit(values, powers)
    for i in range(len(times)):
        theta = (times[i] - run.time) / run.width
        out[i] = value_at(powers, theta) if theta > 0 else values[0]


@inner
def write_outputs(system: System, past: History, run: Run, output: Output, end: float) -> None:
    """Those that lie in the present step, before its `end`. Those at an action wait for it."""
    last = min(end - _SAME_TIME * end, run.next_action)
    first = run.written
    stop = first
    while stop < len(output.times) and output.times[stop] < last:
        stop += 1
    if stop == first:
        return
    run.written = stop
    times = output.times[first:stop]

    unit = _NO_UNIT
    for compartment in system.compartments:
        if compartment.unit != unit:  # those of one unit are in a row
            unit = compartment.unit
            counts = output.counts[unit, first:stop]
            _interpolate(system, run, system.states[unit].count, times, counts)
    for unit in range(len(output.exits)):
        _interpolate(system, run, system.states[unit].exit, times, output.exits[unit, first:stop])

    # A queue's count is kept at the nodes only if it is needed there, so it is summed afresh.
    for queue in system.queues:
        if queue.timing != Timing.LAG:
            for i in range(first, stop):
                theta = max(output.times[i] - run.time, 0.0) / run.width
                output.counts[queue.unit, i] += _number_in(system, past, run, queue, theta)
