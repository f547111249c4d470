"""One step of the delay equations: iterating until the polynomials satisfy them at every node.

    y(theta_i) = y(0) + width * sum over j of INTEGRAL[i, j] * slope(theta_j)

holds for each compartment's count, and each queue's hazard and clock. A queue's inflow is an
unknown too, equal to its share of the unit's inflow, because a delay that is shorter than the step
reads the present polynomials. The counts are corrected by Newton's method, and the rest by
substitution. The scheme is Radau IIA (Hairer and Wanner 1996, sections IV.5 and IV.8).
"""

from __future__ import annotations

import math

from instar.continuous.delay.accuracy import NOISE, allowance
from instar.continuous.delay.compartments import Timing
from instar.continuous.delay.history import History
from instar.continuous.delay.newton import (
    Newton,
    correct_for_losses,
    correct_in_full,
    estimate_jacobian,
    factorise,
)
from instar.continuous.delay.polynomials import INTEGRAL, LAST, NODES, THETA, fit, size_of, value_at
from instar.continuous.delay.slopes import evaluate, gather, set_width
from instar.continuous.delay.workspace import TIME_ROW, Quantity, Run, System, Unknown
from instar.evaluation.calling import inner
from instar.numerics.tolerances import HUGE, TINY

LOOSEST_TOLERANCE = 1e-3
"""However large an error the steps may have, their equations are solved at least this well."""
_TIGHTENING = 30
"""The iteration aims this far below the tolerance, so that it adds little to the step's error."""
_SETTLED = 2
"""The last change, summed over the nodes, may be this multiple of what the iteration aims for."""
_LEAST_CLOSENESS = 1e-6
"""For a clock that all but stands still."""
_MOST_ITERATIONS = 25
_EARLY_ITERATIONS = 3
"""Changes may grow for this long before we take the iteration to diverge."""
_WILD_RATE = 1e100
"""A rate beyond this is left from a failed step, and is no guide to the next."""


@inner
def _first_guess(system: System, width: float) -> None:
    """Constant values, with hazards and clocks running at their last rates."""
    for unknown in system.unknowns:
        rate = 0.0
        if unknown.quantity == Quantity.HAZARD:
            rate = system.rates[unknown.unit].loss[LAST]
        elif unknown.quantity == Quantity.CLOCK:
            rate = system.rates[unknown.unit].speed[LAST]
        if not 0 < rate < _WILD_RATE:
            rate = 0.0
        for node in range(1, NODES):
            unknown.values[node] = unknown.values[0] + rate * width * THETA[node]


@inner
def _guess_from_longer_step(system: System, share: float) -> None:
    """The first `share` of a step that was solved, but proved too long."""
    powers = system.scratch.powers
    for unknown in system.unknowns:
        fit(unknown.values, powers)
        for node in range(1, NODES):
            unknown.values[node] = value_at(powers, share * THETA[node])


@inner
def _find_residuals(system: System, width: float) -> None:
    """The change in each unknown that would satisfy its equation, if the rates stayed the same."""
    for unknown in system.unknowns:
        values = unknown.values
        if unknown.quantity == Quantity.INFLOW:
            entry = system.queues[unknown.owner].entry
            inflow = system.rates[unknown.unit].inflow
            for node in range(NODES):
                unknown.change[node] = entry * inflow[node] - values[node]
        else:
            for node in range(1, NODES):
                rise = 0.0
                for other in range(1, NODES):
                    rise += INTEGRAL[node, other] * unknown.slopes[other]
                unknown.change[node] = values[0] - values[node] + width * rise


@inner
def _closeness(system: System, unknown: Unknown) -> float:
    """A factor on the aim of the iteration. Exits are in proportion to the slope of a clock, so
    that must settle beside its advance in this step, and not only beside the whole stage."""
    if unknown.quantity != Quantity.CLOCK:
        return 1.0
    queue = system.queues[unknown.owner]
    if queue.timing != Timing.DEVELOPING:
        return 1.0
    return min(_LEAST_CLOSENESS + size_of(unknown.values) / queue.span, 1.0)


@inner
def _restore_clocks(system: System) -> None:
    """Take back their last change, which the exits have not seen. The next step would otherwise
    start with those whom it moved past the end, as a spike in its exits."""
    for queue in system.queues:
        if queue.timing == Timing.DEVELOPING:
            clock = system.unknowns[queue.clock]
            for node in range(NODES):
                clock.values[node] -= clock.change[node]


@inner
def _apply_changes(system: System, run: Run) -> tuple[float, float]:
    """Gives the largest change in what the rates read, and the largest in the other inflows. Both
    are multiples of what is aimed for, or NaN if one is out of range. The unit is noted in `run`.
    """
    aim = min(run.tolerance, LOOSEST_TOLERANCE) / _TIGHTENING
    largest = 0.0
    largest_unread = 0.0
    for unknown in system.unknowns:
        change = 0.0
        for node in range(NODES):
            unknown.values[node] += unknown.change[node]
            change += abs(unknown.change[node])
        if not change < HUGE:
            run.unit_at_fault = unknown.unit
            return math.nan, math.nan
        if unknown.quantity == Quantity.HAZARD:
            system.queues[unknown.owner].is_read = change <= NOISE
        if change > 0:
            change /= allowance(system, unknown, run.width, aim * _closeness(system, unknown))
            if unknown.quantity == Quantity.INFLOW and not system.queues[unknown.owner].feeds_back:
                largest_unread = max(largest_unread, change)
            elif change > largest:
                largest = change
                run.unit_at_fault = unknown.unit
    return largest, largest_unread


@inner
def solve_step(system: System, past: History, newton: Newton, run: Run) -> bool:
    """Solve for a step of `run.width` from `run.time`. Says whether the iteration converged."""
    set_width(system, past, run.width)
    past.segments[past.present.segment].end = 1.0
    for node in range(NODES):
        system.inputs[TIME_ROW, node] = run.time + THETA[node] * run.width
    is_retry = run.width < run.solved_width
    if is_retry:
        _guess_from_longer_step(system, run.width / run.solved_width)
    else:
        _first_guess(system, run.width)
    run.solved_width = 0.0

    # A change takes an iteration to pass through each brief delay in a row.
    queues = len(system.queues)
    previous = math.inf
    before_that = math.inf
    for iteration in range(_MOST_ITERATIONS + queues):
        gather(system, past)
        if run.is_stiff and iteration == 0:
            if not is_retry:  # it is taken at the start of the step, which has not moved
                estimate_jacobian(system, newton)
            factorise(newton, run.width)
        evaluate(system)
        run.evaluations += 1
        _find_residuals(system, run.width)
        if run.is_stiff:
            correct_in_full(newton, system.unknowns)
        else:
            correct_for_losses(system, run.width)
        change, unread = _apply_changes(system, run)
        # An inflow that nothing reads only follows the rest, so its next change shrinks as theirs.
        still_to_come = unread * min(change / (previous + TINY), 1.0)
        if iteration > 0 and max(change, still_to_come) <= _SETTLED:
            _restore_clocks(system)
            run.solved_width = run.width
            return True
        is_growing = iteration > _EARLY_ITERATIONS + queues and change > max(previous, before_that)
        if is_growing or math.isnan(change):
            return False
        before_that = previous
        previous = change
    return False
