"""What happens to cohorts between steps: leaving the stage, closing, merging and being dropped."""

from __future__ import annotations

import math

from instar.arrays import Floats
from instar.continuous.points import field_plan as plan
from instar.continuous.points.field import Field, take_sums
from instar.continuous.transport.cohorts import (
    BORN,
    FIRST_NUMBER,
    FLOW,
    GATE,
    MEAN,
    NOTES,
    NUMBER,
    OUTWARD,
    REACH,
    ROWS,
    Train,
    outside,
)  # fmt: skip
from instar.evaluation.calling import inner

_PULSE = 1e100
_NEGLIGIBLE = 1e-15


@inner
def _add_leaver(field: Field, train: Train, stage: int, cohort: int, weight: float) -> None:
    ends = stage + len(train.counts)
    i, shape = field.used[ends], train.shape[stage]
    field.points[ends, plan.WEIGHT, i] = weight
    for trait in range(2):
        value, (low, high) = shape[MEAN + trait, cohort], train.bounds[stage, trait]
        reach = 2 * abs(shape[REACH + trait, cohort])
        field.points[ends, plan.FIRST + trait, i] = (
            high if value + reach > high else low if value - reach < low else value
        )
    field.used[ends] += 1


@inner
def expect_leavers(field: Field, train: Train, width: float) -> None:
    """The flow out of each stage in the coming step, if speeds stay as they are. What really leaves
    is settled afterwards, so that nobody is lost or made."""
    for stage in range(len(train.counts)):
        field.used[stage + len(train.counts)] = 0
        shape = train.shape[stage]
        for i in range(train.gates[stage], train.counts[stage]):
            low, high = outside(train, stage, i, width)
            narrow = shape[REACH, i] == 0 and shape[REACH + 1, i] == 0
            flow = train.notes[stage, FLOW, i] = (
                0.0 if narrow else shape[NUMBER, i] * (1 - (high - low) / 2) / width
            )
            if flow > 0:
                _add_leaver(field, train, stage, i, flow)


@inner
def _append(train: Train, stage: int, values: Floats, gate: float, time: float) -> int:
    i = train.counts[stage]
    for row in range(NOTES):
        train.notes[stage, row, i] = 0.0
    train.notes[stage, GATE, i], train.notes[stage, BORN, i] = gate, time
    train.counts[stage] += 1
    values[REACH, i] = values[REACH + 1, i] = 0.0
    return i


@inner
def _deliver(
    field: Field, train: Train, values: Floats, variables: Floats, change_row: int, apart: bool
) -> None:
    """Send on the leavers, whose weights are numbers times _PULSE. `apart` makes them new
    cohorts."""
    take_sums(field)
    for k in range(len(variables)):
        if abs(field.whole[change_row + k, 0]) > 1e50:
            variables[k] += field.whole[change_row + k, 0] / _PULSE
    for stage in range(len(train.counts)):
        for gate in range(train.gates[stage]):
            row, own = train.gate_row[stage] + 3 * gate, values[stage]
            number = field.whole[row, 0] / _PULSE if abs(field.whole[row, 0]) > 1e50 else 0.0
            fresh = apart and number > 0 and train.bounds[stage, 0, 1] > train.bounds[stage, 0, 0]
            i = _append(train, stage, own, -1.0, field.shared[0]) if fresh else gate
            own[NUMBER, i] = number if fresh else own[NUMBER, i] + number
            train.notes[stage, FIRST_NUMBER, i] = number
            for trait in range(2):
                state = field.whole[row + 1 + trait, 0]
                own[MEAN + trait, i] = state if fresh else own[MEAN + trait, i] + number * state


@inner
def settle_leavers(
    field: Field, train: Train, values: Floats, variables: Floats, change_row: int, width: float
) -> bool:
    """Cut off what has passed the end of its range. Says whether anything changed."""
    stages, changed = len(train.counts), False
    for apart in (False, True):
        leavers = 0
        for stage in range(stages):
            field.used[stage + stages], own, shape = 0, values[stage], train.shape[stage]
            for i in range(train.gates[stage], train.counts[stage]):
                if train.notes[stage, BORN, i] >= field.shared[0] or apart != (
                    shape[REACH, i] == 0 and shape[REACH + 1, i] == 0
                ):
                    continue
                low, high = outside(train, stage, i, 0.0)
                owed = own[NUMBER, i] * (1 - (high - low) / 2) - train.notes[stage, FLOW, i] * width
                if owed != 0 or high - low < 2:
                    _add_leaver(field, train, stage, i, owed * _PULSE)
                    own[NUMBER, i] *= (high - low) / 2
                    for trait in range(2):
                        own[MEAN + trait, i] += own[REACH + trait, i] * (low + high) / 2
                        own[REACH + trait, i] *= (high - low) / 2
                    leavers += 1
        if leavers and change_row >= 0:
            _deliver(field, train, values, variables, change_row, apart)
        changed |= leavers > 0
    return changed


@inner
def open_cohorts(field: Field, train: Train, values: Floats, closing: bool) -> None:
    """Follow the gates' states; if `closing`, make the open cohorts ordinary ones and start
    anew."""
    for stage in range(len(train.counts)):
        own, structured = values[stage], train.bounds[stage, 0, 1] > train.bounds[stage, 0, 0]
        for gate in range(train.gates[stage] if structured else 0):
            number = own[NUMBER, gate]
            i = (
                _append(train, stage, own, float(gate), field.shared[0])
                if closing and number > 0
                else -1
            )
            for trait in range(2):
                state = field.whole[train.gate_row[stage] + 3 * gate + 1 + trait, 0]
                low = train.bounds[stage, trait, 0]
                if i >= 0:
                    front = own[REACH + trait, gate]
                    mean = min(
                        max(own[MEAN + trait, gate] / number, min(front, state)), max(front, state)
                    )
                    reach = min(abs(front - state) / 2, max(mean - low, 0.0) * 1.5)
                    own[MEAN + trait, i], own[REACH + trait, i] = (
                        mean,
                        math.copysign(reach, front - state),
                    )
                    own[NUMBER, i] = train.notes[stage, FIRST_NUMBER, i] = number
                if i >= 0 or number == 0:
                    own[MEAN + trait, gate], own[REACH + trait, gate] = 0.0, state
                train.gate_state[stage, gate, trait] = state
            own[NUMBER, gate] = 0.0 if i >= 0 else number


@inner
def _merged(
    train: Train, stage: int, values: Floats, into: int, other: int, total: float, fine: Floats
) -> bool:
    """Join two neighbours, keeping number, mean and variance, if the whole stays narrow enough. The
    fewer of a cohort that survive, the wider it may be."""
    notes = train.notes[stage]
    a, b = values[NUMBER, into], values[NUMBER, other]
    size, worst = a + b, 0.0
    alive = max(size / (notes[FIRST_NUMBER, into] + notes[FIRST_NUMBER, other]), size / total)
    allowed = min(max(1.0, 0.1 / math.sqrt(math.sqrt(alive))), 8.0) if alive < 1e-4 else 1.0
    for trait in range(2):
        span = (
            abs(values[MEAN + trait, into] - values[MEAN + trait, other])
            + abs(values[REACH + trait, into])
            + abs(values[REACH + trait, other])
        )
        worst = max(worst, span / (allowed * fine[trait] + 1e-300))
    wide_a, wide_b = (
        abs(values[REACH, into]) + abs(values[REACH + 1, into]),
        abs(values[REACH, other]) + abs(values[REACH + 1, other]),
    )
    alike = a * wide_b < 2 * b * wide_a and b * wide_a < 2 * a * wide_b
    if worst > (1.0 if alike or alive < 1e-10 else 1e-4):
        return False
    for trait in range(2):
        gap, mine, theirs = (
            values[MEAN + trait, into] - values[MEAN + trait, other],
            values[REACH + trait, into],
            values[REACH + trait, other],
        )
        spread = (a * mine**2 + b * theirs**2) / size + 3 * (a / size) * (b / size) * gap**2
        values[MEAN + trait, into] -= gap * b / size
        values[REACH + trait, into] = math.copysign(math.sqrt(spread), mine + theirs + gap)
    values[NUMBER, into] = size
    notes[FIRST_NUMBER, into] += notes[FIRST_NUMBER, other]
    return True


@inner
def thin(train: Train, stage: int, values: Floats, fine: Floats) -> None:
    """Drop the cohorts that no longer count, and merge those that have drawn together."""
    notes, kept, total = train.notes[stage], train.gates[stage], 0.0
    for i in range(train.counts[stage]):
        total += values[NUMBER, i]
    for i in range(train.gates[stage], train.counts[stage]):
        if values[NUMBER, i] <= _NEGLIGIBLE * min(total, notes[FIRST_NUMBER, i]):
            continue
        before = kept - 1
        while (
            before >= max(train.gates[stage], kept - train.gates[stage])
            and notes[GATE, before] != notes[GATE, i]
        ):
            before -= 1
        neighbours = (
            before >= train.gates[stage] and notes[GATE, before] == notes[GATE, i] and fine[0] >= 0
        )
        if neighbours and _merged(train, stage, values, before, i, total, fine):
            continue
        for row in range(ROWS):
            values[row, kept] = values[row, i]
        for row in range(NOTES):
            notes[row, kept] = notes[row, i]
        kept += 1
    train.counts[stage] = kept


@inner
def _share_before_jump(start: float, stop: float, half_width: float, tiny: float) -> float:
    """How much of a step may be taken, as a guard at a cohort's centre goes from `start` to
    `stop`."""
    travel = abs(stop - start)
    if not (start * stop <= 0 and 6 * half_width < travel) or stop == 0:
        return 1.0
    contact = (abs(start) - half_width) / travel
    return contact * (1 - 1e-4) if contact > tiny else max(3 * half_width / travel, 2 * tiny)


@inner
def sudden_crossing(
    field: Field, train: Train, before: Floats, guards: Floats, tiny: float
) -> float:
    """A cohort that is much narrower than it moves in a step must not leap a jump in its rates.
    Gives the share of the step that brings the first such cohort to its jump, or through it."""
    share = 1.0
    for stage in range(len(train.counts)):
        count, now, shape, total = train.counts[stage], train.guards[stage], train.shape[stage], 0.0
        for i in range(count):
            total += before[stage, NUMBER, i]
        for i in range(train.gates[stage], count):
            if before[stage, NUMBER, i] < 0.03 * total and train.notes[stage, GATE, i] != -1:
                continue
            for guard in range(field.calls.guards[stage, plan.COUNT]):
                a, b = guards[stage, guard, i], guards[stage, guard, count + i]
                share = min(
                    share,
                    _share_before_jump(
                        (a + b) / 2,
                        (now[guard, i] + now[guard, count + i]) / 2,
                        abs(a - b) / 2,
                        tiny,
                    ),
                )
            for trait in range(2):
                start, stop = before[stage, MEAN + trait, i], shape[MEAN + trait, i]
                end = (
                    train.bounds[stage, trait, int(stop > start)]
                    if train.notes[stage, OUTWARD + trait, i]
                    else math.inf
                )
                share = min(
                    share,
                    _share_before_jump(start - end, stop - end, abs(shape[REACH + trait, i]), tiny),
                )
    return share
