"""The escalator boxcar train, with cohorts that have a width.

A cohort is a number spread evenly along a segment of trait space. Two Gauss points give its rates,
and where a rate jumps within it, it is cut there first. So the method is of second order across
jumps, and of higher order between them. A stage's first cohorts are open: each collects the
arrivals through one gate, between the gate and the path of the first to arrive.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from instar.arrays import Floats, Ints
from instar.continuous.points import field_plan as plan
from instar.continuous.points.field import EXIT, LOSS, SPEED, Field, run_code, take_sums
from instar.evaluation.calling import inner

NUMBER, MEAN, REACH, ROWS = 0, 1, 3, 5
"""A cohort's rows: each trait's mean and half-extent. An open one has sums of traits, and its
front."""
GATE, BORN, FIRST_NUMBER, OUTWARD, FLOW = 0, 1, 2, 3, 5
NOTES = 6
_GAUSS = 1 / math.sqrt(3)


class Train(NamedTuple):
    counts: Ints
    """By stage: its cohorts, of which the first `gates` are open."""
    gates: Ints
    gate_row: Ints
    """By stage: the row of the whole population's rates at which its gates begin."""
    gate_state: Floats
    bounds: Floats
    """By stage and trait: low and high."""
    notes: Floats
    """By stage and cohort: its GATE, when it was BORN, its FIRST_NUMBER, its speeds, its FLOW
    out."""
    shape: Floats
    """By stage and cohort: number, means and half-extents, of open cohorts too."""
    guards: Floats
    """By stage, guard and end of a cohort."""
    pieces: Floats
    """By stage and point beyond the regular ones: its cohort, its place from -1 to 1, its share."""
    cuts: Floats


@inner
def outside(train: Train, stage: int, cohort: int, shift: float) -> tuple[float, float]:
    """The part of a cohort, from -1 to 1, that is within the range after moving on for a time."""
    shape, low, high = train.shape[stage], -1.0, 1.0
    for trait in range(2):
        speed, reach = train.notes[stage, OUTWARD + trait, cohort], shape[REACH + trait, cohort]
        if speed != 0:
            sign = 1.0 if speed > 0 else -1.0
            room = sign * (
                train.bounds[stage, trait, int(speed > 0)]
                - shape[MEAN + trait, cohort]
                - shift * speed
            )
            if room < abs(reach):
                place = max(room / abs(reach), -1.0) if reach != 0 else -1.0
                low, high = (
                    (low, min(high, place)) if sign * reach >= 0 else (max(low, -place), high)
                )
    return low, max(high, low)


@inner
def _shapes(train: Train, stage: int, values: Floats) -> None:
    shape = train.shape[stage]
    for row in range(ROWS):
        for i in range(train.counts[stage]):
            shape[row, i] = values[row, i]
    for i in range(train.gates[stage]):
        for trait in range(2):
            gate, front = train.gate_state[stage, i, trait], values[REACH + trait, i]
            shape[MEAN + trait, i], shape[REACH + trait, i] = (front + gate) / 2, (front - gate) / 2


@inner
def _place(field: Field, train: Train, stage: int, offset: float) -> None:
    """Two points for each cohort, at this share of its half-extent on either side."""
    shape, points, count = train.shape[stage], field.points[stage], train.counts[stage]
    for trait in range(2):
        low, high = train.bounds[stage, trait]
        mean, reach, lower, upper = (
            shape[MEAN + trait],
            shape[REACH + trait],
            points[plan.FIRST + trait],
            points[plan.FIRST + trait, count:],
        )
        if offset == 1:
            low, high = -math.inf, math.inf
        for i in range(count):
            lower[i] = min(max(mean[i] - offset * reach[i], low), high)
        for i in range(count):
            upper[i] = min(max(mean[i] + offset * reach[i], low), high)
    field.used[stage] = 2 * count


@inner
def _cut(field: Field, train: Train, stage: int, cohort: int) -> None:
    """Replace a cohort's two points by two for each smooth piece, if it has several."""
    count, cuts, guards = train.counts[stage], train.cuts, train.guards[stage]
    low, high = outside(train, stage, cohort, 0.0) if cohort >= train.gates[stage] else (-1.0, 1.0)
    cuts[0], cuts[1], cuts[2], cuts[3], total = -1.0, low, high, 1.0, 4
    for guard in range(field.calls.guards[stage, plan.COUNT]):
        before, after = guards[guard, cohort], guards[guard, count + cohort]
        if before * after < 0 and total < len(cuts):
            slot, place = total, (before + after) / (before - after)
            while cuts[slot - 1] > place:
                cuts[slot], slot = cuts[slot - 1], slot - 1
            cuts[slot], total = place, total + 1
    points, shape = field.points[stage], train.shape[stage]
    if (total == 4 and high - low == 2) or field.used[stage] + 2 * total > points.shape[1]:
        return
    points[plan.WEIGHT, cohort] = points[plan.WEIGHT, count + cohort] = 0.0
    for piece in range(total - 1):
        middle, half = (cuts[piece] + cuts[piece + 1]) / 2, (cuts[piece + 1] - cuts[piece]) / 2
        for side in range(2 if half > 0 else 0):
            i, place = field.used[stage], middle + (2 * side - 1) * _GAUSS * half
            points[plan.WEIGHT, i] = (
                shape[NUMBER, cohort] * half / 2 if low < middle < high else 0.0
            )
            points[plan.DENSITY, i], points[plan.WIDTH, i] = (
                points[plan.DENSITY, cohort],
                points[plan.WIDTH, cohort],
            )
            for trait in range(2):
                value = shape[MEAN + trait, cohort] + place * shape[REACH + trait, cohort]
                points[plan.FIRST + trait, i] = min(
                    max(value, train.bounds[stage, trait, 0]), train.bounds[stage, trait, 1]
                )
            train.pieces[stage, 0, i], train.pieces[stage, 1, i], train.pieces[stage, 2, i] = (
                cohort,
                place,
                half / 2,
            )
            field.used[stage] += 1


@inner
def _spread_out(field: Field, train: Train, stage: int, values: Floats, detailed: bool) -> None:
    """A stage's cohorts as points."""
    count, points, shape, guards = (
        train.counts[stage],
        field.points[stage],
        train.shape[stage],
        train.guards[stage],
    )
    _shapes(train, stage, values)
    code, suspect = field.calls.guards[stage], train.pieces[stage, 2]
    for i in range(count):
        suspect[i] = 0.0
    if code[plan.COUNT]:
        _place(field, train, stage, 1.0)
        run_code(field, code)
    for guard in range(code[plan.COUNT]):
        ends, kept = field.out[guard], guards[guard]
        for i in range(2 * count):
            kept[i] = ends[i]
        upper = kept[count:]
        for i in range(count):
            suspect[i] += kept[i] * upper[i] < 0
    for trait in range(2):
        (low, high), mean, reach = (
            train.bounds[stage, trait],
            shape[MEAN + trait],
            shape[REACH + trait],
        )
        for i in range(count if high > low else 0):
            suspect[i] += (mean[i] + abs(reach[i]) > high) | (mean[i] - abs(reach[i]) < low)
    _place(field, train, stage, _GAUSS)
    for half in range(2):
        weights = points[plan.WEIGHT, half * count :]
        for i in range(count):
            weights[i] = max(shape[NUMBER, i], 0.0) / 2
        for i in range(count if detailed else 0):
            points[plan.WIDTH, half * count + i] = abs(shape[REACH, i]) + abs(shape[REACH + 1, i])
            spread = 2 * abs(shape[REACH, i])
            points[plan.DENSITY, half * count + i] = (
                2 * weights[i] / spread
                if weights[i] > 0 and (spread > 0 or i >= train.gates[stage])
                else 0.0
            )
    for i in range(count):
        if suspect[i]:
            _cut(field, train, stage, i)


@inner
def _moments(field: Field, train: Train, stage: int, slopes: Floats, fastest: float) -> None:
    """From the rates at the points to the slopes of each cohort's number, means and extents."""
    count, out, shape, pieces = (
        train.counts[stage],
        field.out,
        train.shape[stage],
        train.pieces[stage],
    )
    weights, loss = field.points[stage, plan.WEIGHT], out[LOSS]
    for i in range(field.used[stage]):
        loss[i] = min(loss[i], fastest) if weights[i] > 0 else 0.0
    upper_loss = loss[count:]
    for i in range(count):
        slopes[NUMBER, i] = (loss[i] + upper_loss[i]) / 2
    for trait in range(2):
        lower, upper, reach = out[SPEED + trait], out[SPEED + trait, count:], shape[REACH + trait]
        mean, extent = slopes[MEAN + trait], slopes[REACH + trait]
        outward, leaving = train.notes[stage, OUTWARD + trait], out[EXIT + trait]
        for i in range(count):
            outward[i] = leaving[i]
        for i in range(count):
            mean[i] = (lower[i] + upper[i] - (upper_loss[i] - loss[i]) * _GAUSS * reach[i]) / 2
        for i in range(count):
            extent[i] = (upper[i] - lower[i]) * (1.5 * _GAUSS)
    first = 2 * count
    while first < field.used[stage]:
        cohort, last, average = int(pieces[0, first]), first, 0.0
        while last < field.used[stage] and pieces[0, last] == cohort:
            average, last = average + pieces[2, last] * loss[last], last + 1
        slopes[NUMBER, cohort] = average
        for trait in range(2):
            shift = stretch = 0.0
            for i in range(first, last):
                place, excess = pieces[1, i], (loss[i] - average) * shape[REACH + trait, cohort]
                shift += pieces[2, i] * (out[SPEED + trait, i] - excess * place)
                stretch += 3 * pieces[2, i] * place * (out[SPEED + trait, i] - excess * place / 2)
            slopes[MEAN + trait, cohort], slopes[REACH + trait, cohort] = shift, stretch
        first = last
    for i in range(count):
        slopes[NUMBER, i] *= -max(shape[NUMBER, i], 0.0)


@inner
def _open_slopes(field: Field, train: Train, stage: int, slopes: Floats) -> None:
    shape = train.shape[stage]
    for i in range(train.gates[stage]):
        row, dying = train.gate_row[stage] + 3 * i, slopes[NUMBER, i]
        inflow = field.whole[row, 0]
        slopes[NUMBER, i] += inflow
        for trait in range(2):
            drift, state = slopes[MEAN + trait, i], field.whole[row + 1 + trait, 0]
            slopes[MEAN + trait, i] = (
                inflow * state + shape[NUMBER, i] * drift + dying * shape[MEAN + trait, i]
            )
            slopes[REACH + trait, i] += drift


@inner
def cohort_sums(field: Field, train: Train, values: Floats, detailed: bool) -> int:
    for stage in range(len(train.counts)):
        _spread_out(field, train, stage, values[stage], detailed)
    return take_sums(field)


@inner
def cohort_slopes(field: Field, train: Train, stage: int, slopes: Floats, fastest: float) -> None:
    """After the stage's rates. Losses above `fastest` befall only cohorts that no longer matter."""
    _moments(field, train, stage, slopes, fastest)
    _open_slopes(field, train, stage, slopes)
