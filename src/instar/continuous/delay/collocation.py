"""One step of the delay equations: solving for the polynomials, and judging their error.

The unknowns are the pools, and each queue's hazard, clock and inflow, at the nodes. A delay that is
shorter than the step reads the present polynomials, so it needs no special treatment.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from instar.arrays import Floats, Mask
from instar.continuous.delay import history as h
from instar.continuous.delay.compartments import DEVELOPING, FIXED, LAG, Pools, Queues
from instar.continuous.delay.history import History
from instar.continuous.delay.newton import Newton, factorise, newton_update
from instar.continuous.delay.polynomials import (
    INTEGRAL,
    NODES,
    SLOPE,
    THETA,
    fit,
    roughness,
    size_of,
    value_at,
)
from instar.evaluation.calling import Rates, call_rates, inner

NOISE = 4e-15
"""Rounding error, as a share of the terms that go into a rate."""
INSTANT = 1e-100
_MOST_ITERATIONS = 25


class System(NamedTuple):
    """With U units, the rates read time, U counts, U exits and U sizes of the exits' terms. They
    write U inflows, U losses, U speeds, the least rate and the guards; then the size of each."""

    rates: Rates
    choose_modes: Rates
    modes: Floats
    pools: Pools
    queues: Queues
    signed: Mask
    """By unit: whether it may be negative."""


class Work(NamedTuple):
    """Arrays by node. The rows of `values` are the pools, then hazards, clocks and inflows."""

    values: Floats
    slopes: Floats
    inputs: Floats
    outputs: Floats
    exits: Floats
    floors: Floats
    """By row of `values`: the size below which it is not yet held to a relative accuracy."""
    scratch: Floats


@inner
def _queue_exits(system: System, past: History, work: Work, queue: int) -> float:
    """Fill the queue's exits and add its count. Gives the factor by which rounding is magnified."""
    queues, now, units = system.queues, past.present[0], len(system.signed)
    row, count, kind = len(system.pools.unit) + queue, len(system.queues.unit), queues.kind[queue]
    hazard, gone, unit = work.values[row], work.scratch[0], queues.unit[queue]
    for part in range(3):
        fit(work.values[row + (part + 2) % 3 * count], past.powers[now, queue, part])
    for node in range(NODES):
        segment, share = h.origin(past, queues, queue, THETA[node])
        if queues.counted[queue]:
            work.inputs[1 + unit, node] += h.inside(past, queue, segment, share, THETA[node])
        if kind == DEVELOPING:
            gone[node] = h.passed(past, queue, segment, share, hazard[node]) if node else 0.0
        else:
            then = past.powers[segment, queue]
            risk = (
                h.hazard_since(past, queue, segment)
                + hazard[node]
                - value_at(then[h.HAZARD], share)
            )
            work.exits[queue, node] = value_at(then[h.FLOW], share) * math.exp(-risk)
    width = past.segments[now, h.WIDTH]
    if kind != DEVELOPING:
        return 1 + (hazard[NODES - 1] if queues.span[queue] < width else 0.0)
    if width <= INSTANT:  # there is no slope to take, so the last one stands
        for node in range(NODES):
            work.exits[queue, node] = work.exits[queue, NODES - 1]
        return 1.0
    # The usual form, with the ratio of speeds now and then, fails when development has stopped.
    # The slope of the number who have left has no such ratio, and conserves individuals.
    for node in range(NODES):
        slope = 0.0
        for other in range(1, NODES):
            slope += SLOPE[node, other] * gone[other]
        work.exits[queue, node] = slope / width + work.outputs[units + unit, node] * gone[node]
    advance = size_of(work.values[row + count])
    return 1 + 100 * (1 + abs(past.totals[now, queue, h.CLOCK])) / max(advance, 1e-30)


@inner
def gather_pools(system: System, work: Work) -> None:
    pools, inputs, units = system.pools, work.inputs, len(system.signed)
    for pool in range(len(pools.unit)):
        unit, leaving = pools.unit[pool], pools.leaving[pool] if pools.last[pool] else 0.0
        for node in range(NODES):
            inputs[1 + unit, node] += work.values[pool, node]
            inputs[1 + units + unit, node] += leaving * work.values[pool, node]
            inputs[1 + 2 * units + unit, node] += leaving * abs(work.values[pool, node])


@inner
def gather(system: System, past: History, work: Work) -> None:
    """Fill the rates' inputs, apart from the time, from the present values."""
    inputs, units = work.inputs, len(system.signed)
    for row in range(1, len(inputs)):
        for node in range(NODES):
            inputs[row, node] = 0.0
    gather_pools(system, work)
    for queue in range(len(system.queues.unit)):
        unit, magnified = system.queues.unit[queue], _queue_exits(system, past, work, queue)
        size = size_of(work.exits[queue]) * magnified
        for node in range(NODES):
            inputs[1 + units + unit, node] += work.exits[queue, node]
            inputs[1 + 2 * units + unit, node] += size
    for unit in range(units):
        for node in range(NODES):
            if inputs[1 + unit, node] < 0 and not system.signed[unit]:
                inputs[1 + unit, node] = 0.0


@inner
def evaluate(system: System, work: Work) -> None:
    """The rates, and from them the slopes of the pools, hazards and clocks."""
    pools, queues, out, units = system.pools, system.queues, work.outputs, len(system.signed)
    call_rates(system.rates, NODES, system.modes, work.inputs, out)
    for unit in range(units):
        for node in range(NODES):
            if work.inputs[1 + unit, node] == 0 and not math.isfinite(out[units + unit, node]):
                out[units + unit, node] = 0.0  # an empty stage loses nobody
    for pool in range(len(pools.unit)):
        unit, source = pools.unit[pool], max(pools.source[pool], 0)
        feeding = pools.share[pool] * pools.leaving[source] if pools.source[pool] >= 0 else 0.0
        for node in range(NODES):
            gain = pools.entry[pool] * out[unit, node] + feeding * work.values[source, node]
            work.slopes[pool, node] = (
                gain - (out[units + unit, node] + pools.leaving[pool]) * work.values[pool, node]
            )
    first, count = len(pools.unit), len(queues.unit)
    for queue in range(count):
        for node in range(NODES):
            work.slopes[first + queue, node] = out[units + queues.unit[queue], node]
            work.slopes[first + count + queue, node] = out[2 * units + queues.unit[queue], node]


@inner
def _residuals(work: Work, width: float) -> None:
    """Replace each row of slopes by the change that would satisfy collocation, were they fixed."""
    rise = work.scratch[0]
    for row in range(len(work.slopes)):
        for node in range(NODES):
            total = 0.0
            for other in range(1, NODES):
                total += INTEGRAL[node, other] * work.slopes[row, other]
            rise[node] = width * total
        for node in range(NODES):
            work.slopes[row, node] = work.values[row, 0] - work.values[row, node] + rise[node]


@inner
def _implicit_losses(system: System, work: Work, width: float) -> None:
    """Correct the pools' changes for their own losses and their sources' changes. That is Newton's
    method with the triangular part of the Jacobian, and enough for most stiffness."""
    pools, matrix, units = system.pools, work.scratch, len(system.signed)
    for pool in range(len(pools.unit)):
        change, loss, source = (
            work.slopes[pool],
            work.outputs[units + pools.unit[pool]],
            pools.source[pool],
        )
        feeding = width * pools.share[pool] * pools.leaving[source] if source >= 0 else 0.0
        for i in range(1, NODES):
            for j in range(1, NODES):
                matrix[i, j] = (i == j) + width * INTEGRAL[i, j] * (loss[j] + pools.leaving[pool])
                change[i] += (
                    feeding * INTEGRAL[i, j] * work.slopes[source, j] if source >= 0 else 0.0
                )
        for k in range(1, NODES):
            matrix[k, k] = 1 / matrix[k, k]
            for i in range(k + 1, NODES):
                factor = matrix[i, k] * matrix[k, k]
                change[i] -= factor * change[k]
                for j in range(k + 1, NODES):
                    matrix[i, j] -= factor * matrix[k, j]
        for i in range(NODES - 1, 0, -1):
            for j in range(i + 1, NODES):
                change[i] -= matrix[i, j] * change[j]
            change[i] *= matrix[i, i]


@inner
def _allowance(system: System, work: Work, row: int, width: float, tolerance: float) -> float:
    """The error that a row may have: relative, but no less than rounding leaves."""
    pools, queues, units = system.pools, system.queues, len(system.signed)
    sizes, first, count = len(work.outputs) // 2, len(pools.unit), len(queues.unit)
    own = size_of(work.values[row])
    if row < first:
        unit = pools.unit[row]
        noise = (
            width
            * size_of(work.outputs[sizes + unit])
            / (1 + width * (pools.leaving[row] + abs(work.outputs[units + unit, 1])))
        )
        if pools.leaving[row] > 0:
            own = max(own, 1e-4 * size_of(work.inputs[1 + unit]))
    else:
        part, unit = (row - first) // count, queues.unit[(row - first) % count]
        noise = size_of(work.outputs[sizes + (part + 1) % 3 * units + unit]) * (
            1.0 if part == 2 else width
        )
        own = own if part == 2 else 1.0 if part == 0 else queues.span[(row - first) % count]
    return (
        tolerance * (own + work.floors[row])
        + (NOISE * noise if math.isfinite(noise) else 0.0)
        + 1e-290
    )


@inner
def _first_guess(system: System, work: Work, width: float) -> None:
    """Constant values, with hazards and clocks running at their last rates."""
    first, count = len(system.pools.unit), len(system.queues.unit)
    for row in range(len(work.values)):
        rate = 0.0
        if first <= row < first + 2 * count:
            part, queue = divmod(row - first, count)
            rate = work.outputs[
                (part + 1) * len(system.signed) + system.queues.unit[queue], NODES - 1
            ]
        for node in range(1, NODES):
            work.values[row, node] = work.values[row, 0] + (
                rate * width * THETA[node] if 0 < rate < 1e100 else 0.0
            )


@inner
def solve(
    system: System, past: History, work: Work, newton: Newton, width: float, tolerance: float
) -> int:
    """Iterate until the values settle. Gives the row that fails to converge, or -1."""
    values, queues, moving = work.values, system.queues, len(work.slopes)
    _first_guess(system, work, width)
    earlier, earliest, worst = math.inf, math.inf, 0
    for iteration in range(_MOST_ITERATIONS + len(queues.unit)):
        gather(system, past, work)
        if iteration == 0 and newton.active[0]:
            _jacobian(system, work, newton, width)
        evaluate(system, work)
        _residuals(work, width)
        if newton.active[0]:
            newton_update(newton, work.slopes)
        else:
            _implicit_losses(system, work, width)
        largest = 0.0
        for row in range(len(values)):
            change = 0.0
            for node in range(NODES):
                if row < moving:
                    shift = work.slopes[row, node] if node else 0.0
                else:
                    shift = (
                        queues.entry[row - moving] * work.outputs[queues.unit[row - moving], node]
                        - values[row, node]
                    )
                values[row, node] += shift
                change += abs(shift)
            if not change < 1e300:
                return row
            if change > 0:
                change /= _allowance(system, work, row, width, tolerance / 30)
                largest, worst = max(largest, change), row if change > largest else worst
        if iteration > 0 and largest <= 2:
            return -1
        if iteration > 3 + len(queues.unit) and largest > max(earlier, earliest):
            break
        earlier, earliest = largest, earlier
    return worst


@inner
def _jacobian(system: System, work: Work, newton: Newton, width: float) -> None:
    """By differences at the start of the step, with the queues held. Each node tries one pool."""
    pools, inputs, values, units = system.pools, work.inputs, work.values, len(system.signed)
    for row in range(len(inputs)):
        for node in range(NODES):
            newton.saved[row, node] = inputs[row, node]
    for first in range(0, len(pools.unit), NODES - 1):
        for row in range(len(inputs)):
            for node in range(NODES):
                inputs[row, node] = newton.saved[row, 0]
        last = min(first + NODES - 1, len(pools.unit))
        for pool in range(first, last):
            node, unit = pool - first + 1, pools.unit[pool]
            nudge = 1e-9 * abs(inputs[1 + unit, 0]) + 1e-9 * abs(values[pool, 0]) or 1e-12
            values[pool, node] += nudge
            inputs[1 + unit, node] += nudge
            inputs[1 + units + unit, node] += nudge * pools.leaving[pool] * pools.last[pool]
        evaluate(system, work)
        for pool in range(first, last):
            node = pool - first + 1
            nudge, values[pool, node] = values[pool, node] - values[pool, 0], values[pool, 0]
            for row in range(len(pools.unit)):
                slope = (work.slopes[row, node] - work.slopes[row, 0]) / nudge
                newton.jacobian[row, pool] = slope if math.isfinite(slope) else 0.0
    for row in range(len(inputs)):
        for node in range(NODES):
            inputs[row, node] = newton.saved[row, node]
    factorise(newton, width)


@inner
def _missed(system: System, past: History, work: Work, queue: int, width: float) -> float:
    """How far the exits at the nodes are from those who really left: a narrow pulse in the past
    could otherwise slip between them."""
    segment, share = h.origin(past, system.queues, queue, 1.0)
    hazard = work.values[len(system.pools.unit) + queue]
    if segment - past.places[queue, h.AT] < 4 or hazard[NODES - 1] > 3:
        return 0.0
    total = 0.0
    for node in range(1, NODES):
        total += (
            INTEGRAL[NODES - 1, node]
            * work.exits[queue, node]
            * math.exp(hazard[node] - hazard[NODES - 1])
        )
    return abs(total - h.passed(past, queue, segment, share, hazard[NODES - 1]) / width)


@inner
def error(
    system: System, past: History, work: Work, width: float, tolerance: float
) -> tuple[float, int]:
    """The largest error as a multiple of what is allowed, and the row that has it."""
    queues, values, moving, units = system.queues, work.values, len(work.slopes), len(system.signed)
    largest, worst = 0.0, 0
    for row in range(len(values)):
        ratio = roughness(values[row], size_of(values[row])) / _allowance(
            system, work, row, width, tolerance
        )
        if row >= moving:
            queue = row - moving
            size = size_of(work.exits[queue])
            noise = NOISE * work.inputs[1 + 2 * units + queues.unit[queue], 0]
            rough = roughness(work.exits[queue], size)
            if queues.kind[queue] == FIXED:
                rough = max(rough, _missed(system, past, work, queue, width))
            ratio = max(ratio, rough / (3 * tolerance * (size + work.floors[row]) + noise + 1e-290))
            # In a step much shorter than the stage, it is the number who flow that matters.
            advance = size_of(values[row - len(queues.unit)]) / (queues.span[queue] + 1e-300)
            ratio *= (
                1.0
                if queues.kind[queue] == LAG
                else min(1.0, 1e-6 + 1e3 * advance)
                if advance > 0
                else 1.0
            )
        if not ratio <= largest:
            largest, worst = ratio, row
    sizes = len(work.outputs) // 2
    for row in range(3 * units + 1, sizes):
        size = size_of(work.outputs[sizes + row])
        ratio = roughness(work.outputs[row], size) / (30 * tolerance * size + 1e-290)
        largest = ratio if largest < ratio < math.inf else largest
    return largest, worst
