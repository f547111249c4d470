"""What happens to cohorts between steps: leaving the stage, arriving in the next, and closing."""

from __future__ import annotations

import math

from instar.arrays import Floats
from instar.continuous.points.field import Field, Row, Shared, take_sums
from instar.continuous.transport.cohorts import (
    PULSE,
    Cohort,
    Train,
    arriving_state,
    mean_row,
    part_inside,
    reach_row,
)
from instar.evaluation.calling import inner

_INSTANT = 1e100
"""A number of leavers is sent through the model's rates as a flow this many times as large. Beside
it the ordinary flows are lost in round-off, so dividing by it gives the number who arrive."""
_LEAST_INSTANT = math.sqrt(_INSTANT)
"""A flow above this many times the whole population comes from such leavers."""
_SPECK = 1e-9
"""A pulse of less than this share of its stage is round-off."""
_NOTABLE = 0.03
"""Steps are shortened for a cohort that holds at least this share of its stage."""
_NARROW = 3
"""A cohort is narrow if it moves this many times its width in a step."""
_JUST_SHORT = 1 - 1e-4


@inner
def _is_point(train: Train, stage: int, cohort: int) -> bool:
    shape = train.shape[stage]
    is_point = True
    for trait in range(train.traits):
        is_point &= shape[reach_row(trait), cohort] == 0
    return is_point


@inner
def _has_traits(train: Train, stage: int) -> bool:
    low, high = train.bounds[stage, 0]
    return bool(high > low)


@inner
def _middle_of_outside(low: float, high: float) -> float:
    """The mean s of those beyond the part of a cohort that is inside its stage."""
    return (high + 1) / 2 if high < 1 else (low - 1) / 2


@inner
def _add_leaver(
    field: Field, train: Train, slopes: Floats, stage: int, cohort: int, place: float, weight: float
) -> None:
    """The members of a cohort at s = place, in the state that they have on reaching the end."""
    leavers = len(train.counts) + stage
    point = field.points[leavers, :, field.used[leavers]]
    field.used[leavers] += 1
    point[Row.WEIGHT] = weight
    shape = train.shape[stage, :, cohort]
    wait = math.inf
    ending = train.traits
    for trait in range(train.traits):
        value = shape[mean_row(trait)] + place * shape[reach_row(trait)]
        point[Row.FIRST + trait] = value
        speed = train.exit_speeds[stage, trait, cohort]
        end = train.bounds[stage, trait, int(speed > 0)]
        if speed != 0 and (end - value) / speed < wait:
            wait = (end - value) / speed
            ending = trait
    slope = slopes[stage, :, cohort]
    for trait in range(train.traits):
        low, high = train.bounds[stage, trait]
        value = point[Row.FIRST + trait]
        if trait == ending:
            value = high if train.exit_speeds[stage, trait, cohort] > 0 else low
        elif wait < math.inf:
            drift = slope[mean_row(trait)] + place * slope[reach_row(trait)]
            # An open cohort has only the speed of its first arrival.
            value += wait * (drift if cohort >= train.gates[stage] else slope[reach_row(trait)])
        point[Row.FIRST + trait] = min(max(value, low), high)


@inner
def expect_leavers(field: Field, train: Train, slopes: Floats, width: float) -> None:
    """The flow out of each stage in the coming step, if speeds stay as they are. What really leaves
    is settled afterwards, so that nobody is lost or made."""
    for stage in range(len(train.counts)):
        field.used[len(train.counts) + stage] = 0
        for i in range(train.gates[stage], train.counts[stage]):
            note = train.notes[stage, i]
            note.outflow = 0.0
            if _is_point(train, stage, i):
                continue
            low, high = part_inside(train, stage, i, width)
            note.outflow = train.shape[stage, Cohort.NUMBER, i] * (1 - (high - low) / 2) / width
            if note.outflow > 0:
                place = _middle_of_outside(low, high)
                _add_leaver(field, train, slopes, stage, i, place, note.outflow)
    _expect_from_open(field, train, slopes, width)


@inner
def _share_overrunning(train: Train, stage: int, gate: int, width: float) -> float:
    """How much of an open cohort will be past the end of the stage, as its front moves on."""
    shape = train.shape[stage, :, gate]
    share = 0.0
    for trait in range(train.traits):
        speed = train.exit_speeds[stage, trait, gate]
        if speed == 0:
            continue
        reach = shape[reach_row(trait)]
        length = 2 * reach + width * speed
        start = shape[mean_row(trait)] - reach
        room = train.bounds[stage, trait, int(speed > 0)] - start
        if length * speed > 0:
            share = max(share, 1 - max(room / length, 0.0))
    return share


@inner
def _expect_from_open(field: Field, train: Train, slopes: Floats, width: float) -> None:
    """The same where a gate is at or near the end of its stage, so that some arrive and leave in
    one step."""
    for stage in range(len(train.counts)):
        has_inflows = False
        for i in range(train.gates[stage]):
            note = train.notes[stage, i]
            note.outflow = 0.0
            share = _share_overrunning(train, stage, i, width)
            if share == 0:
                continue
            if not has_inflows:  # they include those who are expected to leave other stages
                take_sums(field)
                has_inflows = True
            gate = train.gate_notes[stage, i]
            held = train.shape[stage, Cohort.NUMBER, i]
            note.outflow = share * (held / width + gate.share * field.whole[gate.row, 0])
            _add_leaver(field, train, slopes, stage, i, 1.0, note.outflow)


@inner
def _keep_part(
    train: Train, stage: int, cohort: int, values: Floats, low: float, high: float
) -> None:
    """Cut a cohort down to this range of s."""
    staying = (high - low) / 2
    values[Cohort.NUMBER, cohort] *= staying
    shape = train.shape[stage, :, cohort]
    for trait in range(train.traits):
        reach = shape[reach_row(trait)]
        shift = reach * (low + high) / 2
        if cohort >= train.gates[stage]:
            values[mean_row(trait), cohort] += shift
            values[reach_row(trait), cohort] *= staying
        else:
            mean = shape[mean_row(trait)] + shift
            values[mean_row(trait), cohort] = values[Cohort.NUMBER, cohort] * mean
            values[reach_row(trait), cohort] = mean + staying * reach


@inner
def trim_leavers(
    field: Field, train: Train, values: Floats, slopes: Floats, width: float, points: bool
) -> bool:
    """Cut off what has passed the end of its range, from the cohorts that are `points` or from the
    others. Those who were not expected become the leavers. Says whether there are any."""
    found = False
    for stage in range(len(train.counts)):
        field.used[len(train.counts) + stage] = 0
        own = values[stage]
        for i in range(train.counts[stage]):
            note = train.notes[stage, i]
            is_point = i >= train.gates[stage] and _is_point(train, stage, i)
            if note.born >= field.shared[Shared.TIME] or is_point != points:
                continue
            low, high = part_inside(train, stage, i, 0.0)
            staying = (high - low) / 2
            owed = own[Cohort.NUMBER, i] * (1 - staying) - note.outflow * width
            if owed != 0 or staying < 1:
                found = True
                place = _middle_of_outside(low, high)
                _add_leaver(field, train, slopes, stage, i, place, owed * _INSTANT)
            if staying < 1:
                _keep_part(train, stage, i, own, low, high)
    return found


@inner
def has_pulse(field: Field, train: Train, values: Floats, stage: int) -> bool:
    """After `trim_leavers` of the points: whether more than a speck of the stage has left."""
    leavers = len(train.counts) + stage
    leaving = 0.0
    for i in range(field.used[leavers]):
        leaving += field.points[leavers, Row.WEIGHT, i] / _INSTANT
    staying = 0.0
    for i in range(train.counts[stage]):
        staying += abs(values[stage, Cohort.NUMBER, i])
    return leaving > _SPECK * staying


@inner
def _new_cohort(
    train: Train, stage: int, values: Floats, source: int, time: float, number: float
) -> int:
    """A closed cohort of no width, whose means are still to be set. Gives its place."""
    i = train.counts[stage]
    train.counts[stage] += 1
    note = train.notes[stage, i]
    note.source = source
    note.born = time
    note.first_number = number
    note.outflow = 0.0
    values[Cohort.NUMBER, i] = number
    for trait in range(train.traits):
        values[reach_row(trait), i] = 0.0
        train.exit_speeds[stage, trait, i] = 0.0
    return i


@inner
def _follow_gate(field: Field, train: Train, stage: int, gate: int, values: Floats) -> None:
    """Note a gate's present state, if it has one. An open cohort that is empty starts there."""
    note = train.gate_notes[stage, gate]
    is_known = field.whole[note.row, 0] > 0 or not note.is_carried
    for trait in range(train.traits):
        if is_known:
            train.gate_state[stage, gate, trait] = arriving_state(field, note, trait)
        if values[Cohort.NUMBER, gate] == 0:
            values[mean_row(trait), gate] = 0.0
            values[reach_row(trait), gate] = train.gate_state[stage, gate, trait]


@inner
def _arrived(flow: float, everyone: float) -> float:
    """The number that a flow brings from the leavers."""
    return flow / _INSTANT if abs(flow) > _LEAST_INSTANT * everyone else 0.0


@inner
def _add_pulse(
    field: Field, train: Train, stage: int, gate: int, values: Floats, number: float
) -> None:
    """A cohort with one gate's share of those who arrive all at once."""
    note = train.gate_notes[stage, gate]
    if note.pulse_share == 0:
        return
    source = gate if note.reach > 0 else PULSE
    time = field.shared[Shared.TIME]
    i = _new_cohort(train, stage, values, source, time, number * note.pulse_share)
    for trait in range(train.traits):
        values[mean_row(trait), i] = field.whole[note.row + 1 + trait, 0]
    values[mean_row(note.trait), i] += note.pulse_value
    values[reach_row(note.trait), i] = 2 * note.reach


@inner
def deliver_leavers(
    field: Field, train: Train, values: Floats, variables: Floats, change_row: int, points: bool
) -> None:
    """After `trim_leavers`. Those from `points` form new cohorts, and others join the open ones."""
    take_sums(field)
    everyone = 0.0
    for stage, count in enumerate(train.counts):
        for i in range(count):
            everyone += abs(values[stage, Cohort.NUMBER, i])
    for k in range(len(variables)):
        variables[k] += _arrived(field.whole[change_row + k, 0], everyone)
    for stage in range(len(train.counts)):
        own = values[stage]
        for gate in range(train.gates[stage]):
            note = train.gate_notes[stage, gate]
            number = _arrived(field.whole[note.row, 0], everyone)
            if points and number > 0 and _has_traits(train, stage):
                _add_pulse(field, train, stage, gate, own, number)
            else:
                if note.is_carried and own[Cohort.NUMBER, gate] == 0:
                    _follow_gate(field, train, stage, gate, own)
                number *= note.share
                own[Cohort.NUMBER, gate] += number
                for trait in range(train.traits):
                    own[mean_row(trait), gate] += number * arriving_state(field, note, trait)


@inner
def follow_gates(field: Field, train: Train, values: Floats, only_carried: bool) -> None:
    for stage in range(len(train.counts)):
        for gate in range(train.gates[stage]):
            if train.gate_notes[stage, gate].is_carried or not only_carried:
                _follow_gate(field, train, stage, gate, values[stage])


@inner
def close_cohorts(field: Field, train: Train, values: Floats, evenly: bool) -> None:
    """After `follow_gates`: move the members of each open cohort to a new, closed one. They keep
    their mean, or else lie `evenly` between the gate and the first arrival."""
    for stage in range(len(train.counts)):
        own = values[stage]
        for gate in range(train.gates[stage]):
            number = own[Cohort.NUMBER, gate]
            if not (number > 0 and _has_traits(train, stage)):
                continue
            i = _new_cohort(train, stage, own, gate, field.shared[Shared.TIME], number)
            own[Cohort.NUMBER, gate] = 0.0
            for trait in range(train.traits):
                state = train.gate_state[stage, gate, trait]
                front = own[reach_row(trait), gate]
                mean = (front + state) / 2 if evenly else own[mean_row(trait), gate] / number
                mean = min(max(mean, min(front, state)), max(front, state))
                reach = abs(front - state) / 2
                exit_speed = train.exit_speeds[stage, trait, gate]
                if exit_speed >= 0:  # keep both Gauss points above the low end of the range
                    reach = min(reach, max(mean - train.bounds[stage, trait, 0], 0.0) * 1.5)
                train.exit_speeds[stage, trait, i] = exit_speed
                own[mean_row(trait), i] = mean
                own[reach_row(trait), i] = math.copysign(reach, front - state)
                own[mean_row(trait), gate] = 0.0
                own[reach_row(trait), gate] = state


@inner
def _share_before_jump(start: float, stop: float, reach: float, least: float) -> float:
    """How much of a step may be taken, as a guard at a cohort's centre goes from `start` to `stop`:
    enough to come up to the jump, or if the cohort is already there, to pass it."""
    travel = abs(stop - start)
    if not (start * stop <= 0 and 2 * _NARROW * reach < travel) or stop == 0:
        return 1.0
    contact = (abs(start) - reach) / travel
    return contact * _JUST_SHORT if contact > least else max(_NARROW * reach / travel, 2 * least)


@inner
def share_before_leap(
    field: Field, train: Train, before: Floats, guards_before: Floats, least: float
) -> float:
    """A narrow cohort must not leap a jump in its rates, or the end of its range. Gives the share
    of the step just tried that may be taken. A share below `least` counts as none."""
    share = 1.0
    for stage in range(len(train.counts)):
        count = train.counts[stage]
        total = 0.0
        for i in range(count):
            total += before[stage, Cohort.NUMBER, i]
        for i in range(train.gates[stage], count):
            is_small = before[stage, Cohort.NUMBER, i] < _NOTABLE * total
            if is_small and train.notes[stage, i].source != PULSE:
                continue
            for guard in range(field.calls.guards[stage].outputs):
                lower = guards_before[stage, guard, i]
                upper = guards_before[stage, guard, count + i]
                start = (lower + upper) / 2
                stop = (train.guards[stage, guard, i] + train.guards[stage, guard, count + i]) / 2
                share = min(share, _share_before_jump(start, stop, abs(lower - upper) / 2, least))
            for trait in range(train.traits):
                if train.exit_speeds[stage, trait, i] == 0:
                    continue
                start = before[stage, mean_row(trait), i]
                stop = train.shape[stage, mean_row(trait), i]
                reach = abs(train.shape[stage, reach_row(trait), i])
                end = train.bounds[stage, trait, int(stop > start)]
                share = min(share, _share_before_jump(start - end, stop - end, reach, least))
    return share
