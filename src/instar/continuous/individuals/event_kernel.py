"""Exact simulation of individuals in continuous time, one event at a time.

A stage whose members are alike is a count; if it is timed, also a heap of the readings of its clock
at which they leave. Other stages hold each individual. Where rates change between events, the
hazard is integrated by the midpoint rule in short steps.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from instar.arrays import Floats, Ints
from instar.continuous.individuals.event_plan import (
    BEGIN,
    CHANNELS,
    IS_NEW,
    KIND,
    LAWS,
    LEAST,
    REMOVES,
    ROW,
    SPEED,
    SPREAD,
    STOP,
    TARGET,
    Happenings,
)  # fmt: skip
from instar.continuous.points.field import Field, Row, Shared, run_code, take_sums
from instar.evaluation.calling import inner, kernel
from instar.numerics.runs import Runs, Watch
from instar.numerics.sampling import Draw, offspring

DONE, PAUSED, FULL, BAD_RATE, STOPPED = range(5)
TIME, WRITTEN, NEXT_BREAK, NEEDED, LAST_OUTPUT = range(5)


class Crowd(NamedTuple):
    state: Floats
    numbers: Ints
    due: Floats
    """By stage and member: where its first trait ends, or on a heap the clock at which it
    leaves."""
    clocks: Floats
    rates: Floats
    """By stage, row and member."""
    saved: Floats
    totals: Floats
    bounds: Floats
    variables: Floats
    flows: Floats
    times: Floats
    breaks: Floats
    step: float
    change_row: int


@inner
def _draw(stream: Any, family: int, a: float, b: float, c: float) -> float:
    if family == 0 or (b == 0 and family != 5 and family != 6):
        return math.exp(a) if family == 2 else a
    if family <= 2:
        value = a + b * stream.standard_normal()
        return value if family == 1 else math.exp(value)
    if family == 3:
        return stream.standard_gamma((a / b) ** 2) * b * b / a
    if family == 4:
        size = a * (1 - a) / (b * b) - 1
        first = stream.standard_gamma(a * size)
        return first / (first + stream.standard_gamma((1 - a) * size))
    if family <= 6:
        return -a * math.log1p(-stream.random()) if family == 5 else a + (b - a) * stream.random()
    if family == 7:
        return a + b * stream.standard_normal() / math.sqrt(2 * stream.standard_gamma(c / 2) / c)
    return a + b * (c * abs(stream.standard_normal()) + stream.standard_normal()) / math.sqrt(
        1 + c * c
    )


@inner
def _settle(heap: Floats, size: int, slot: int, value: float) -> None:
    """Put a value into a heap's empty slot, and restore its order."""
    while slot > 0 and heap[(slot - 1) // 2] > value:
        heap[slot], slot = heap[(slot - 1) // 2], (slot - 1) // 2
    while 2 * slot + 1 < size:
        child = 2 * slot + 1 + (2 * slot + 2 < size and heap[2 * slot + 2] < heap[2 * slot + 1])
        if heap[child] >= value:
            break
        heap[slot], slot = heap[child], child
    heap[slot] = value


@inner
def _add(
    field: Field,
    what: Happenings,
    crowd: Crowd,
    stage: int,
    first: float,
    second: float,
    end: float,
) -> None:
    slot = crowd.numbers[stage]
    crowd.numbers[stage] += 1
    if what.tracked[stage]:
        points, bounds = field.points[stage], crowd.bounds[stage]
        points[Row.WEIGHT, slot], crowd.due[stage, slot] = 1.0, end
        points[Row.FIRST, slot] = min(max(first, bounds[0, 0]), bounds[0, 1])
        points[Row.SECOND, slot] = min(max(second, bounds[1, 0]), bounds[1, 1])
    elif what.timed[stage]:
        _settle(crowd.due[stage], slot + 1, slot, crowd.clocks[stage] + end - first)


@inner
def _happen(
    field: Field, what: Happenings, crowd: Crowd, stage: int, channel: int, member: int, stream: Any
) -> bool:
    """Gives False, having changed nothing that matters, if a stage needs more room."""
    own, out, chosen = what.channels[stage, channel], field.out, stage + len(what.counts)
    for row in range(field.points.shape[1]):
        field.points[chosen, row, 0] = field.points[
            stage, row, member if what.tracked[stage] else 0
        ]
    if own[REMOVES]:
        last = crowd.numbers[stage] = crowd.numbers[stage] - 1
        for row in range(field.points.shape[1] if what.tracked[stage] else 0):
            field.points[stage, row, member] = field.points[stage, row, last]
        if what.tracked[stage]:
            crowd.due[stage, member] = crowd.due[stage, last]
        elif what.timed[stage] and member < last:
            _settle(crowd.due[stage], last, member, crowd.due[stage, last])
    field.used[chosen], share, died = 1, stream.random(), own[REMOVES]
    for k in range(own[BEGIN], own[STOP]):
        outcome, row = what.outcomes[k], what.outcomes[k, ROW]
        run_code(field, field.calls.rates[chosen])
        if outcome[KIND] == Draw.MOVE:
            number, share = int(0 <= share < out[row, 0]), share - out[row, 0]
            died -= number
        else:
            number = int(offspring(stream, outcome[KIND], 1.0, out[row, 0], out[row + 1, 0]))
        target = outcome[TARGET]
        crowd.flows[0, target] += number * outcome[IS_NEW]
        if not what.timed[target]:
            crowd.numbers[target] += number
        elif crowd.numbers[target] + number > crowd.due.shape[1]:
            return False
        for _ in range(number if what.timed[target] else 0):
            field.shared[1], field.shared[2] = stream.random(), stream.random()
            run_code(field, field.calls.rates[chosen])
            first = _draw(stream, outcome[LAWS], out[row + 2, 0], out[row + 3, 0], out[row + 4, 0])
            second = _draw(
                stream, outcome[LAWS + 1], out[row + 5, 0], out[row + 6, 0], out[row + 7, 0]
            )
            _add(
                field,
                what,
                crowd,
                target,
                first,
                second,
                _draw(
                    stream, outcome[LAWS + 2], out[row + 8, 0], out[row + 9, 0], out[row + 10, 0]
                ),
            )
    crowd.flows[1, stage] += died
    return True


@inner
def _evaluate(field: Field, what: Happenings, crowd: Crowd, time: float) -> float:
    """The total rate of events, or NaN if a rate is impossible."""
    stages, variables = len(what.counts), crowd.variables.shape[1]
    field.shared[0], total = time, 0.0
    for k in range(variables):
        field.shared[Shared.VARIABLES + k] = crowd.variables[0, k]
    for stage in range(stages):
        field.used[stage] = (
            crowd.numbers[stage] if what.tracked[stage] else min(crowd.numbers[stage], 1)
        )
        if not what.tracked[stage]:
            field.points[stage, Row.WEIGHT, 0] = crowd.numbers[stage]
    take_sums(field)
    for stage in range(stages):
        run_code(field, field.calls.rates[stage])
        own = field.whole[crowd.change_row + variables + stage, 0]
        for row in range(CHANNELS + what.counts[stage]):
            for i in range(field.used[stage]):
                crowd.rates[stage, row, i] = field.out[row, i]
                own += (
                    field.out[row, i] * field.points[stage, Row.WEIGHT, i]
                    if row >= CHANNELS
                    else math.nan
                    if row == LEAST and field.out[row, i] < -1e-9
                    else 0.0
                )
        crowd.totals[stage], total = own, total + own
    for k in range(variables):
        crowd.variables[1, k] = field.whole[crowd.change_row + k, 0]
    return total


@inner
def _drift(field: Field, what: Happenings, crowd: Crowd, time: float) -> None:
    """Move traits, clocks and variables on at the rates last worked out."""
    for stage in range(len(what.counts)):
        if not what.tracked[stage] and crowd.numbers[stage]:
            crowd.clocks[stage] += time * crowd.rates[stage, SPEED, 0]
        for trait in range(2 * what.tracked[stage]):
            for i in range(crowd.numbers[stage]):
                field.points[stage, Row.FIRST + trait, i] += (
                    time * crowd.rates[stage, SPEED + trait, i]
                )
    for k in range(crowd.variables.shape[1]):
        crowd.variables[0, k] += time * crowd.variables[1, k]


@inner
def _swap(field: Field, what: Happenings, crowd: Crowd, saving: bool) -> None:
    """Save the traits, clocks and variables, or put them back."""
    for stage in range(len(what.counts)):
        for trait in range(2 * what.tracked[stage]):
            now, saved = field.points[stage, Row.FIRST + trait], crowd.saved[stage, trait]
            for i in range(crowd.numbers[stage]):
                saved[i] = now[i] = now[i] if saving else saved[i]
        if not what.tracked[stage]:
            crowd.saved[stage, 0, 0] = crowd.clocks[stage] = (
                crowd.clocks[stage] if saving else crowd.saved[stage, 0, 0]
            )
    for k in range(crowd.variables.shape[1]):
        crowd.variables[2, k] = crowd.variables[0, k] = crowd.variables[0 if saving else 2, k]


@inner
def _middle_rates(field: Field, what: Happenings, crowd: Crowd, ahead: float) -> float:
    _swap(field, what, crowd, True)
    _drift(field, what, crowd, ahead)
    total = _evaluate(field, what, crowd, crowd.state[TIME] + ahead)
    _swap(field, what, crowd, False)
    return total


@inner
def _next_ending(field: Field, what: Happenings, crowd: Crowd) -> tuple[float, int, int]:
    """How long until somebody reaches the end of a stage, and who."""
    soonest, who, which = math.inf, -1, 0
    for stage in range(len(what.counts)):
        for i in range(field.used[stage] if what.timed[stage] else 0):
            for trait in range(1 + what.tracked[stage]):
                speed, place = (
                    crowd.rates[stage, SPEED + trait, i],
                    field.points[stage, Row.FIRST + trait, i]
                    if what.tracked[stage]
                    else crowd.clocks[stage],
                )
                end = (
                    crowd.bounds[stage, trait, 0]
                    if speed < 0
                    else crowd.bounds[stage, 1, 1]
                    if trait
                    else crowd.due[stage, i]
                )
                if (
                    abs(speed) > 1e-9 * abs(end) / crowd.times[-1]
                    and (end - place) / speed < soonest
                ):
                    soonest, who, which = (end - place) / speed, stage, i
    return max(soonest, 0.0), who, which


@inner
def _diffuse(field: Field, what: Happenings, crowd: Crowd, time: float, stream: Any) -> None:
    for stage in range(len(what.counts)):
        for trait in range(2 * what.tracked[stage]):
            (low, high), places = (
                crowd.bounds[stage, trait],
                field.points[stage, Row.FIRST + trait],
            )
            for i in range(crowd.numbers[stage]):
                if crowd.rates[stage, SPREAD + trait, i] > 0:
                    place = (
                        places[i]
                        + math.sqrt(2 * time * crowd.rates[stage, SPREAD + trait, i])
                        * stream.standard_normal()
                    )
                    places[i] = min(max(place, 2 * low - place), 2 * high - place)


@inner
def _pick(
    field: Field, what: Happenings, crowd: Crowd, left: float, stream: Any
) -> tuple[int, int, int]:
    """The stage, channel and member at this point along the total rate."""
    stage = 0
    while stage < len(what.counts) - 1 and left >= crowd.totals[stage]:
        left, stage = left - crowd.totals[stage], stage + 1
    for channel in range(what.counts[stage]):
        for i in range(field.used[stage]):
            left -= crowd.rates[stage, CHANNELS + channel, i] * field.points[stage, Row.WEIGHT, i]
            if left < 0:
                return (
                    stage,
                    channel,
                    i if what.tracked[stage] else int(stream.random() * crowd.numbers[stage]),
                )
    return stage, what.counts[stage] + 1, 0


@inner
def _observe(
    field: Field, what: Happenings, crowd: Crowd, watch: Watch, result: Runs, replicate: int
) -> float:
    state, total = crowd.state, 0.0
    for stage in range(len(what.counts)):
        total += crowd.numbers[stage] * watch.counted[stage]
    result.least[replicate] = min(result.least[replicate], total)
    if total <= watch.threshold:
        result.extinct_at[replicate] = min(result.extinct_at[replicate], state[TIME])
    if crowd.times[int(state[WRITTEN])] <= state[TIME]:
        for k in range(len(what.tallies)):
            flow = crowd.flows[what.tallies[k, 0], what.tallies[k, 1]] / max(
                state[TIME] - state[LAST_OUTPUT], 1e-300
            )
            field.shared[Shared.VARIABLES + crowd.variables.shape[1] + k] = flow
        take_sums(field)
        values = result.values[int(state[WRITTEN])]
        for k in range(len(values)):
            values[k, replicate] = field.whole[k - 1, 0] if k else total
        for stage in range(len(what.counts)):
            crowd.flows[0, stage] = crowd.flows[1, stage] = 0.0
        state[WRITTEN], state[LAST_OUTPUT] = state[WRITTEN] + 1, state[TIME]
    return total


@kernel
def live(
    field: Field,
    what: Happenings,
    crowd: Crowd,
    watch: Watch,
    result: Runs,
    replicate: int,
    stream: Any,
) -> int:
    state, work = crowd.state, 0
    while work < 300_000:
        total = _evaluate(field, what, crowd, state[TIME])
        if not total < math.inf:
            return BAD_RATE
        wait, stage, member = _next_ending(field, what, crowd)
        if wait > 1e-11 * state[TIME]:
            if _observe(field, what, crowd, watch, result, replicate) > watch.ceiling:
                return STOPPED
            if state[WRITTEN] == len(crowd.times):
                return DONE
        for k in range(len(what.counts)):
            work += 1 + field.used[k] // 20
            if what.timed[k] and 4 * crowd.numbers[k] > 3 * crowd.due.shape[1]:
                return FULL
        while crowd.breaks[int(state[NEXT_BREAK])] <= state[TIME]:
            state[NEXT_BREAK] += 1
        stop = min(crowd.times[int(state[WRITTEN])], crowd.breaks[int(state[NEXT_BREAK])])
        if state[NEEDED] <= 0:
            state[NEEDED] = -math.log1p(-stream.random())
        room = min(stop - state[TIME], crowd.step)
        span = min(room, wait, 1.2 * state[NEEDED] / total)
        if crowd.step < math.inf and wait > 1e-6 * crowd.step:
            total = _middle_rates(field, what, crowd, span / 2)
            wait, stage, member = _next_ending(field, what, crowd)
        span = min(span, wait)
        fires = total * span > state[NEEDED]
        span = state[NEEDED] / total if fires else span
        _drift(field, what, crowd, span)
        _diffuse(field, what, crowd, span, stream)
        state[NEEDED] = 0.0 if fires else state[NEEDED] - total * span
        state[TIME] = stop if not fires and span >= stop - state[TIME] else state[TIME] + span
        channel = what.counts[stage] if span >= wait and not fires else -1
        if fires:
            stage, channel, member = _pick(field, what, crowd, total * stream.random(), stream)
        if channel >= 0 and not _happen(field, what, crowd, stage, channel, member, stream):
            return STOPPED
    return PAUSED
