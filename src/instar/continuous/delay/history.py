"""The past of the queues: a segment for each step, and in it a cohort for each queue.

With inflow R, and H the integral of the per-capita loss, the number in a queue is

    N(t) = integral from s(t) to t of R(u) exp(H(u) - H(t)) du,

where s(t) is the time at which those who now leave entered. That is a sum of positive parts.
Nothing is subtracted, so it cannot drift or turn negative, and a deep trough keeps its accuracy.
Individuals who enter all at once make a segment of no width. The step being tried is the last
segment, so a delay that is shorter than the step needs no special treatment.
"""

from __future__ import annotations

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from instar.continuous.delay.compartments import Founders, Timing
from instar.continuous.delay.polynomials import RISING, crossing, value_at
from instar.continuous.delay.smoothing import SMOOTH
from instar.continuous.delay.workspace import Powers, Queue, Table, record, table
from instar.evaluation.calling import inner

BEFORE_START = 0
"""The segment that stands for all time before t = 0."""
_NO_PIVOT = -1
"""It lies before every segment, so the tails are rebuilt when they are next needed."""
_SPARE_SEGMENTS = 1024

_points, _weights = legendre.leggauss(6)
_GAUSS_POINTS = (_points + 1) / 2
_GAUSS_WEIGHTS = _weights / 2
_PANEL_HAZARD = 1.5
"""Over this much hazard, the Gauss rule integrates survival almost to rounding error."""
_FATAL_HAZARD = 40
"""Those who have met this much more hazard than the newest entrants are lost in rounding."""
_MOST_PANELS = 1000.0


class Segment:
    width: float
    end: float
    """The share of the width that was kept. A switch in the rates cuts a step short."""


class Fit(IntEnum):
    UNTRIED = 0
    GOOD = 1
    TOO_ROUGH = 2


class Cohort:
    """Those who entered one queue during one segment."""

    break_order: int
    """The lowest derivative of the counts that may jump when the first of them leave."""
    inflow: Powers
    hazard: Powers
    clock: Powers
    """Hazard and clock are counted from the start of the segment."""
    inflow_size: float
    """That of the terms which went into the inflow. It was not followed below their rounding."""
    hazard_before: float
    clock_before: float
    """Their totals up to the start of the segment."""
    survivors: float
    """Those alive at the end of the segment."""
    tail: float
    """Those of all cohorts from this one up to the queue's pivot, who were alive at the pivot."""
    entrants: Powers
    """Times theta - 1/2, this is an integral of inflow * exp(hazard). It serves only for output."""
    fit: Fit
    """Of `entrants`."""


class Present:
    segment: int


class History(NamedTuple):
    segments: Table[Segment]
    cohorts: Table[Cohort]
    """By segment and queue."""
    present: Present


class Moment(NamedTuple):
    """A point in the history."""

    segment: int
    share: float


def _empty_history(capacity: int, queues: int, present: int) -> History:
    return History(
        table(Segment, capacity),
        table(Cohort, (capacity, queues)),
        record(Present, segment=present),
    )


def first_history(queues: Table[Queue], founders: list[Founders]) -> History:
    """Each group of founders has a segment of no width, the most advanced first."""
    present = len(founders) + 1
    past = _empty_history(present + _SPARE_SEGMENTS, len(queues), present)
    segments = np.asarray(past.segments)
    columns = np.asarray(queues)
    segments["end"][:present] = 1
    segments["width"][BEFORE_START] = 1
    columns["next_break"] = BEFORE_START + 1
    columns["pivot"] = _NO_PIVOT
    if not founders:
        return past
    cohorts = np.asarray(past.cohorts)
    stage_spans = np.where(columns["timing"] == Timing.LAG.value, 0.0, columns["span"])
    for segment, group in enumerate(sorted(founders, reverse=True), BEFORE_START + 1):
        cohorts["clock_before"][segment] = -group.progress * stage_spans
        cohorts["survivors"][segment, group.delay] = group.number
    return past


def segments_in_use(past: History, queues: Table[Queue]) -> int:
    """Those from the one before the oldest front, up to the present."""
    now = int(past.present.segment)
    oldest = int(np.asarray(queues)["front_segment"].min(initial=now))
    return now + 1 - max(oldest - 1, 0)


def with_room(past: History, queues: Table[Queue], kept: int) -> History:
    """A history of the last `kept` segments, at most half full. The queues now refer to it."""
    end = int(past.present.segment) + 1
    gone = end - kept
    fresh = _empty_history(max(len(past.segments), 2 * kept), len(queues), present=kept - 1)
    np.asarray(fresh.segments)[:kept] = np.asarray(past.segments)[gone:end]
    np.asarray(fresh.cohorts)[:kept] = np.asarray(past.cohorts)[gone:end]
    columns = np.asarray(queues)
    columns["front_segment"] -= gone
    columns["next_break"] -= gone
    columns["pivot"] = _NO_PIVOT
    return fresh


@inner
def _alive(cohort: Cohort, width: float, start: float, stop: float, hazard: float) -> float:
    """Those who entered between two shares of a segment of this width, and are alive once the
    hazard since the segment began has reached `hazard`."""
    if stop <= start:
        return 0.0
    if width == 0:
        return cohort.survivors * math.exp(-hazard)
    newest = value_at(cohort.hazard, stop)
    panels = max(1.0, math.ceil((newest - value_at(cohort.hazard, start)) / _PANEL_HAZARD))
    length = (stop - start) / panels
    total = 0.0
    for panel in range(int(min(panels, _MOST_PANELS))):
        left = stop - (panel + 1) * length
        for i in range(len(_GAUSS_POINTS)):
            theta = left + length * _GAUSS_POINTS[i]
            survival = math.exp(value_at(cohort.hazard, theta) - hazard)
            total += _GAUSS_WEIGHTS[i] * value_at(cohort.inflow, theta) * survival
        if panels > 1 and newest - value_at(cohort.hazard, left) > _FATAL_HAZARD:
            break
    return total * length * width


@inner
def hazard_since(past: History, queue: Queue, segment: int) -> float:
    """From the start of a segment to the start of the present step."""
    present = past.cohorts[past.present.segment, queue.index]
    return present.hazard_before - past.cohorts[segment, queue.index].hazard_before


@inner
def whole_cohorts(past: History, queue: Queue, first: int) -> float:
    """Those alive at the start of the step who entered in segment `first` or later.

    As in a queue made of two stacks, the tails are rebuilt only when the front passes the pivot, so
    the average cost of a step does not grow with the length of the delay.
    """
    if first > queue.pivot:
        queue.pivot = past.present.segment
        queue.recent = 0.0
        tail = 0.0
        for segment in range(queue.pivot - 1, queue.front_segment - 1, -1):
            cohort = past.cohorts[segment, queue.index]
            tail += cohort.survivors * math.exp(-hazard_since(past, queue, segment + 1))
            cohort.tail = tail
    if first >= queue.pivot:
        return queue.recent
    survival = math.exp(-hazard_since(past, queue, queue.pivot))
    return past.cohorts[first, queue.index].tail * survival + queue.recent


@inner
def inside(past: History, queue: Queue, entered: Moment, theta: float) -> float:
    """Those alive at `theta` of the present step who came after the moment `entered`."""
    now = past.present.segment
    newest = past.cohorts[now, queue.index]
    width = past.segments[now].width
    hazard = value_at(newest.hazard, theta)
    if entered.segment == now:
        return _alive(newest, width, entered.share, theta, hazard)
    total = _alive(newest, width, 0.0, theta, hazard)
    total += whole_cohorts(past, queue, entered.segment + 1) * math.exp(-hazard)

    oldest = past.cohorts[entered.segment, queue.index]
    segment = past.segments[entered.segment]
    hazard += hazard_since(past, queue, entered.segment)
    return total + _alive(oldest, segment.width, entered.share, segment.end, hazard)


@inner
def ahead_of(past: History, queue: Queue, entered: Moment, hazard: float) -> float:
    """Those between the front of the queue and the moment `entered`, who are alive after this much
    hazard in the present step."""
    total = 0.0
    start = queue.front_share
    for index in range(queue.front_segment, entered.segment + 1):
        segment = past.segments[index]
        stop = entered.share if index == entered.segment else segment.end
        own_hazard = hazard + hazard_since(past, queue, index)
        total += _alive(past.cohorts[index, queue.index], segment.width, start, stop, own_hazard)
        start = 0.0
    return total


@inner
def surviving_inflow(past: History, queue: Queue, entered: Moment, hazard: float) -> float:
    """The inflow at the moment `entered`, times survival up to this hazard in the present step."""
    cohort = past.cohorts[entered.segment, queue.index]
    since_segment = hazard_since(past, queue, entered.segment) + hazard
    since_entry = since_segment - value_at(cohort.hazard, entered.share)
    return value_at(cohort.inflow, entered.share) * math.exp(-since_entry)


@inner
def survival_at_front(past: History, queue: Queue) -> float:
    """Of those who leave at the start of the step."""
    cohort = past.cohorts[queue.front_segment, queue.index]
    since = hazard_since(past, queue, queue.front_segment)
    return math.exp(-max(since - value_at(cohort.hazard, queue.front_share), 0.0))


@inner
def size_ahead_of(past: History, queue: Queue, entered: Moment) -> float:
    """The integral of the inflow's size, from the front of the queue to the moment `entered`."""
    total = 0.0
    start = queue.front_share
    for index in range(queue.front_segment, entered.segment + 1):
        segment = past.segments[index]
        stop = entered.share if index == entered.segment else segment.end
        total += past.cohorts[index, queue.index].inflow_size * (stop - start) * segment.width
        start = 0.0
    return total


@inner
def moment_of_entry(past: History, queue: Queue, theta: float) -> Moment:
    """When those who leave at `theta` of the present step entered. It never passes the next break,
    since the step ends when that reaches the front."""
    now = past.present.segment
    newest = past.cohorts[now, queue.index]
    develops = queue.timing == Timing.DEVELOPING
    advance = value_at(newest.clock, theta) if develops else theta * past.segments[now].width
    # Clocks are compared as differences from the present, which keeps a brief delay's digits.
    at_entry = advance - queue.span

    index = queue.front_segment
    least = queue.front_share
    while index + 1 < min(queue.next_break, now + 1):
        if not past.cohorts[index + 1, queue.index].clock_before - newest.clock_before <= at_entry:
            break
        index += 1
        least = 0.0

    segment = past.segments[index]
    if segment.width == 0 or index == BEFORE_START:
        return Moment(index, least)
    cohort = past.cohorts[index, queue.index]
    # The large terms cancel first, so that their rounding is the same at every node.
    within = (newest.clock_before - cohort.clock_before - queue.span) + advance
    most = theta if index == now else segment.end
    if develops:
        return Moment(index, crossing(cohort.clock, within, least, max(most, least), RISING))
    return Moment(index, max(min(within / segment.width, most), least))


@inner
def clock_to_break(past: History, queue: Queue) -> float:
    """How far the queue's clock has to run until the next break reaches its front."""
    now = past.present.segment
    while queue.next_break <= now:
        if past.cohorts[queue.next_break, queue.index].break_order != SMOOTH:
            break
        queue.next_break += 1
    if queue.next_break > now:
        return math.inf
    at_break = past.cohorts[queue.next_break, queue.index].clock_before
    return at_break - past.cohorts[now, queue.index].clock_before + queue.span


@inner
def close_segment(past: History, queues: Table[Queue], theta: float) -> None:
    """Make the present step, up to `theta`, part of the past."""
    now = past.present.segment
    width = past.segments[now].width
    past.segments[now].end = theta
    for queue in queues:
        cohort = past.cohorts[now, queue.index]
        hazard = 0.0
        advance = theta * width
        if width > 0:
            hazard = value_at(cohort.hazard, theta)
            cohort.survivors = _alive(cohort, width, 0.0, theta, hazard)
            if queue.timing == Timing.DEVELOPING:
                advance = max(value_at(cohort.clock, theta), 0.0)
        queue.recent = queue.recent * math.exp(-hazard) + cohort.survivors
        following = past.cohorts[now + 1, queue.index]
        following.break_order = SMOOTH
        following.hazard_before = cohort.hazard_before + hazard
        following.clock_before = cohort.clock_before + advance
    past.present.segment = now + 1
