"""The past of the queues, a segment for each step.

The number in a stage is always a sum of positive parts: who entered, times their survival since.
Nothing is subtracted, so it cannot drift or turn negative, and a deep trough keeps its accuracy.
Individuals who enter all at once make a segment of no width. The step being tried is the segment
`present`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from instar.arrays import Floats, Ints
from instar.continuous.delay.compartments import DEVELOPING, Queues
from instar.continuous.delay.polynomials import GAUSS_POINTS, GAUSS_WEIGHTS, crossing, value_at
from instar.evaluation.calling import inner

FLOW, HAZARD, CLOCK = range(3)
MASS, TAIL = FLOW, 3
WIDTH, END, LEVEL = range(3)
SMOOTH = 99
AT, MARK, PIVOT = range(3)
SHARE, RECENT = range(2)


class History(NamedTuple):
    powers: Floats
    """By segment and queue: the polynomials for FLOW in, and for HAZARD and CLOCK since its
    start."""
    totals: Floats
    """By segment and queue: HAZARD and CLOCK at its start; the MASS of its entrants alive at its
    end; and the TAIL, those of all segments from it to the pivot who were alive at the pivot."""
    segments: Floats
    """WIDTH, the share at which it ENDs, and the LEVEL of the break at its start, or SMOOTH."""
    places: Ints
    """By queue: the segment AT which individuals now leave, the next MARK of a break, the PIVOT."""
    amounts: Floats
    """By queue: the SHARE of that segment that has left, and those alive who came since the
    pivot."""
    present: Ints


@inner
def held(
    past: History, queue: int, segment: int, start: float, stop: float, hazard: float
) -> float:
    """Those who entered in part of a segment and are alive once its own hazard has reached
    `hazard`."""
    width = past.segments[segment, WIDTH]
    if stop <= start:
        return 0.0
    if width == 0:
        return past.totals[segment, queue, MASS] * math.exp(-hazard)
    flow, risk = past.powers[segment, queue, FLOW], past.powers[segment, queue, HAZARD]
    top = value_at(risk, stop)
    panels = max(1.0, math.ceil((top - value_at(risk, start)) / 1.5))
    length, total = (stop - start) / panels, 0.0
    for panel in range(int(min(panels, 1000.0))):
        left = stop - (panel + 1) * length
        for i in range(len(GAUSS_POINTS)):
            theta = left + length * GAUSS_POINTS[i]
            total += (
                GAUSS_WEIGHTS[i] * value_at(flow, theta) * math.exp(value_at(risk, theta) - hazard)
            )
        if panels > 1 and top - value_at(risk, left) > 40:
            break
    return total * length * width


@inner
def hazard_since(past: History, queue: int, segment: int) -> float:
    """From the start of a segment to the start of the present step."""
    return past.totals[past.present[0], queue, HAZARD] - past.totals[segment, queue, HAZARD]


@inner
def _whole_segments(past: History, queue: int, first: int) -> float:
    """Those alive now who entered in finished segments from `first` on. As in a queue made of two
    stacks, the tails are rebuilt only when the pivot is passed, so the cost per step is
    constant."""
    now, totals = past.present[0], past.totals
    if first > past.places[queue, PIVOT]:
        past.places[queue, PIVOT], past.amounts[queue, RECENT], totals[now, queue, TAIL] = (
            now,
            0.0,
            0.0,
        )
        for k in range(now - 1, past.places[queue, AT] - 1, -1):
            alive = totals[k, queue, MASS] * math.exp(-hazard_since(past, queue, k + 1))
            totals[k, queue, TAIL] = totals[k + 1, queue, TAIL] + alive
    pivot = past.places[queue, PIVOT]
    older = (
        totals[first, queue, TAIL] * math.exp(-hazard_since(past, queue, pivot))
        if first < pivot
        else 0.0
    )
    return older + past.amounts[queue, RECENT]


@inner
def inside(past: History, queue: int, segment: int, share: float, theta: float) -> float:
    """Those alive at `theta` of the present step who entered after this share of this segment."""
    now = past.present[0]
    hazard = value_at(past.powers[now, queue, HAZARD], theta)
    if segment == now:
        return held(past, queue, now, share, theta, hazard)
    total = held(past, queue, now, 0.0, theta, hazard)
    total += _whole_segments(past, queue, segment + 1) * math.exp(-hazard)
    hazard += hazard_since(past, queue, segment)
    return total + held(past, queue, segment, share, past.segments[segment, END], hazard)


@inner
def passed(past: History, queue: int, segment: int, share: float, hazard: float) -> float:
    """Those between the front of the queue and this place, alive at this hazard of the present
    step."""
    total, start = 0.0, past.amounts[queue, SHARE]
    for k in range(past.places[queue, AT], segment + 1):
        stop = share if k == segment else past.segments[k, END]
        total += held(past, queue, k, start, stop, hazard + hazard_since(past, queue, k))
        start = 0.0
    return total


@inner
def origin(past: History, queues: Queues, queue: int, theta: float) -> tuple[int, float]:
    """The segment, and the share of it, at which those who leave at `theta` entered. It never
    passes the next break: the step ends there."""
    now, segment, totals = past.present[0], past.places[queue, AT], past.totals
    develops, clock = queues.kind[queue] == DEVELOPING, totals[past.present[0], queue, CLOCK]
    advance = (
        value_at(past.powers[now, queue, CLOCK], theta)
        if develops
        else theta * past.segments[now, WIDTH]
    )
    advance -= queues.span[queue]
    least, beyond = past.amounts[queue, SHARE], min(past.places[queue, MARK], now + 1)
    while segment + 1 < beyond and totals[segment + 1, queue, CLOCK] - clock <= advance:
        segment, least = segment + 1, 0.0
    wanted, width = clock - totals[segment, queue, CLOCK] + advance, past.segments[segment, WIDTH]
    most = theta if segment == now else past.segments[segment, END]
    if width == 0 or segment == 0:
        return segment, least
    if develops:
        return segment, crossing(
            past.powers[segment, queue, CLOCK], wanted, least, max(most, least), 1.0
        )
    return segment, max(min(wanted / width, most), least)


@inner
def clock_to_mark(past: History, queues: Queues, queue: int) -> float:
    """How far the queue's clock has to run until the next break reaches its front."""
    now, mark = past.present[0], past.places[queue, MARK]
    while mark <= now and past.segments[mark, LEVEL] == SMOOTH:
        mark += 1
    past.places[queue, MARK] = mark
    if mark > now:
        return math.inf
    return past.totals[mark, queue, CLOCK] - past.totals[now, queue, CLOCK] + queues.span[queue]


@inner
def close_segment(past: History, queues: Queues, theta: float) -> None:
    """Make the present step, up to `theta`, part of the past."""
    now, totals, width = past.present[0], past.totals, past.segments[past.present[0], WIDTH]
    past.segments[now, END], past.segments[now + 1, LEVEL] = theta, SMOOTH
    for queue in range(len(queues.unit)):
        hazard = advance = 0.0
        if width > 0:
            hazard, advance = value_at(past.powers[now, queue, HAZARD], theta), theta * width
            if queues.kind[queue] == DEVELOPING:
                advance = max(value_at(past.powers[now, queue, CLOCK], theta), 0.0)
            totals[now, queue, MASS] = held(past, queue, now, 0.0, theta, hazard)
        recent = past.amounts[queue, RECENT]
        past.amounts[queue, RECENT] = recent * math.exp(-hazard) + totals[now, queue, MASS]
        totals[now + 1, queue, HAZARD] = totals[now, queue, HAZARD] + hazard
        totals[now + 1, queue, CLOCK] = totals[now, queue, CLOCK] + advance
    past.present[0] = now + 1
