"""The escalator boxcar train (de Roos 1988), with cohorts that have a width.

A cohort is N individuals spread evenly along z + s h, for s from -1 to 1. With <> the mean over s,
growth g and loss m:

    dN/dt = -N <m>
    dz/dt = <g> - h <s (m - <m>)>
    dh/dt = 3 <s g>

De Roos keeps only N and z. With h too, two Gauss points give the means, and a cohort in which a
rate jumps can first be cut there; the unequal losses of its pieces then change h as well. So the
method is of second order across jumps, and of higher order between them.

A stage's first cohorts are open: each collects the arrivals through one gate, and lies between the
gate and the path of the first to arrive. If that reaches the end of the stage, they leave from it
as from any other.

De Roos, A. M. (1988) Numerical methods for structured population models: the escalator boxcar
train. Numerical Methods for Partial Differential Equations 4, 173-195.
"""

from __future__ import annotations

import math
from enum import IntEnum
from typing import Any, NamedTuple

from instar.arrays import Floats, Ints, Mask
from instar.continuous.points.field import (
    Field,
    Records,
    Row,
    record_type,
    run_code,
    take_sums,
)
from instar.continuous.transport.plan import Rate, exit_row, speed_row
from instar.evaluation.calling import inlined, inner

GAUSS = 1 / math.sqrt(3)
"""The two Gauss points are at s = -GAUSS and s = GAUSS."""


class Cohort(IntEnum):
    """The rows of a stage's state. MEAN and REACH are those of the first trait, and each further
    trait has the next two."""

    NUMBER = 0
    MEAN = 1
    """z. An open cohort, which may be empty, holds N z instead."""
    REACH = 2
    """h. An open cohort holds the traits of its first arrival instead."""


ROWS_PER_TRAIT = 2
MEANS = slice(Cohort.MEAN, None, ROWS_PER_TRAIT)
REACHES = slice(Cohort.REACH, None, ROWS_PER_TRAIT)
NOTE = record_type(source=int, born=float, first_number=float, outflow=float)
"""What is known of a closed cohort. Its `source` is its gate, or PULSE, or below that its group of
founders. `outflow` is the flow at which it is expected to leave the stage in this step, and an open
cohort has that too."""
PULSE = -1
"""The source of those who start or arrive all at once, in one state."""
GATE = record_type(
    row=int,  # of the whole population's rates, with the flow and then the state
    is_carried=bool,  # whether that state is known only while somebody passes through
    share=float,  # of the flow
    trait=int,
    value=float,  # is added to that trait, which is 0 in the row if it is drawn
    reach=float,  # half the stretch of that trait for which the gate stands
    pulse_share=float,
    pulse_value=float,  # the same for those who arrive all at once, spread over twice the reach
)
PIECE = record_type(cohort=int, place=float, share=float)
"""A point of a cohort that has been cut: its s, and the share of the cohort that it stands for."""


class Train(NamedTuple):
    """Every array but `cuts` is by stage first."""

    traits: int
    """Every cohort has room for this many."""
    counts: Ints
    """Its cohorts, of which the first `gates` are open."""
    gates: Ints
    gate_notes: Records
    """By gate."""
    gate_state: Floats
    """By gate and trait."""
    youngest: Ints
    """By gate: room for the place of its latest cohort."""
    takes_pulses: Mask
    bounds: Floats
    """By trait: low and high."""
    notes: Records
    exit_speeds: Floats
    """By trait and cohort."""
    shape: Floats
    """By `Cohort` row and cohort: N, z and h, of open cohorts too."""
    guards: Floats
    """By guard: its value at the lower end of every cohort, and then at the upper end."""
    breaks: Floats
    """By cohort: how many jumps and bounds may lie within it."""
    pieces: Records
    """By point. They follow the two regular points of every cohort."""
    cuts: Floats
    """Room for the places at which one cohort is cut."""
    needs_widths: bool
    """Whether any rate reads the density or `self`."""


def cohort_rows(traits: int) -> int:
    return 1 + ROWS_PER_TRAIT * traits


@inlined
def mean_row(trait: int) -> int:
    return Cohort.MEAN + ROWS_PER_TRAIT * trait


@inlined
def reach_row(trait: int) -> int:
    return Cohort.REACH + ROWS_PER_TRAIT * trait


@inner
def arriving_state(field: Field, gate: Any, trait: int) -> float:
    return float(field.whole[gate.row + 1 + trait, 0] + (gate.value if trait == gate.trait else 0))


@inner
def part_inside(train: Train, stage: int, cohort: int, time: float) -> tuple[float, float]:
    """The range of s that is still within the stage, if the cohort moves on for a time."""
    shape = train.shape[stage]
    low = -1.0
    high = 1.0
    for trait in range(train.traits):
        speed = train.exit_speeds[stage, trait, cohort]
        if speed == 0:
            continue
        reach = shape[reach_row(trait), cohort]
        direction = 1.0 if speed > 0 else -1.0
        end = train.bounds[stage, trait, int(speed > 0)]
        room = direction * (end - shape[mean_row(trait), cohort] - time * speed)
        if room < abs(reach):
            place = max(room / abs(reach), -1.0) if reach != 0 else -1.0
            if direction * reach >= 0:
                high = min(high, place)
            else:
                low = max(low, -place)
    return low, max(high, low)


@inner
def _find_shapes(train: Train, stage: int, values: Floats) -> None:
    shape = train.shape[stage]
    for row in range(len(shape)):
        for i in range(train.counts[stage]):
            shape[row, i] = values[row, i]
    for i in range(train.gates[stage]):
        for trait in range(train.traits):
            gate = train.gate_state[stage, i, trait]
            front = values[reach_row(trait), i]
            shape[mean_row(trait), i] = (front + gate) / 2
            shape[reach_row(trait), i] = (front - gate) / 2


@inner
def _place_points(field: Field, train: Train, stage: int, place: float) -> None:
    """A point at s = -place for every cohort, and then one at s = place."""
    count = train.counts[stage]
    for trait in range(train.traits):
        low, high = train.bounds[stage, trait]
        if place == 1:  # a jump is located between the true ends, wherever they are
            low, high = -math.inf, math.inf
        mean = train.shape[stage, mean_row(trait)]
        reach = train.shape[stage, reach_row(trait)]
        lower = field.points[stage, Row.FIRST + trait]
        upper = lower[count:]
        for i in range(count):
            lower[i] = min(max(mean[i] - place * reach[i], low), high)
        for i in range(count):
            upper[i] = min(max(mean[i] + place * reach[i], low), high)
    field.used[stage] = 2 * count


@inner
def _count_breaks(field: Field, train: Train, stage: int) -> None:
    """Find the cohorts that straddle a jump in a rate, or an end of the range."""
    count = train.counts[stage]
    breaks = train.breaks[stage]
    code = field.calls.guards[stage]
    for i in range(count):
        breaks[i] = 0.0
    if code.outputs:
        _place_points(field, train, stage, 1.0)
        run_code(field, code)
    for guard in range(code.outputs):
        found = field.out[guard]
        lower = train.guards[stage, guard]
        upper = lower[count:]
        for i in range(2 * count):
            lower[i] = found[i]
        for i in range(count):
            breaks[i] += lower[i] * upper[i] < 0
    for trait in range(train.traits):
        low, high = train.bounds[stage, trait]
        if high > low:
            mean = train.shape[stage, mean_row(trait)]
            reach = train.shape[stage, reach_row(trait)]
            for i in range(count):
                breaks[i] += (mean[i] + abs(reach[i]) > high) | (mean[i] - abs(reach[i]) < low)


@inner
def _weigh_points(field: Field, train: Train, stage: int, first: int) -> None:
    """Give half of each cohort to its point among those from `first` on."""
    shape = train.shape[stage]
    weights = field.points[stage, Row.WEIGHT, first:]
    for i in range(train.counts[stage]):
        weights[i] = max(shape[Cohort.NUMBER, i], 0.0) / 2
    if not train.needs_widths:
        return
    for i in range(train.counts[stage]):
        reach = abs(shape[Cohort.REACH, i])
        # A closed cohort of no width has infinite density. An open one has only just begun.
        has_density = weights[i] > 0 and (reach > 0 or i >= train.gates[stage])
        field.points[stage, Row.DENSITY, first + i] = weights[i] / reach if has_density else 0.0
        field.points[stage, Row.WIDTH, first + i] = reach
        for trait in range(1, train.traits):
            field.points[stage, Row.WIDTH, first + i] += abs(shape[reach_row(trait), i])


@inner
def _add_point(
    field: Field, train: Train, stage: int, cohort: int, place: float, share: float, weight: float
) -> None:
    points = field.points[stage]
    shape = train.shape[stage]
    i = field.used[stage]
    field.used[stage] += 1
    points[Row.WEIGHT, i] = weight
    points[Row.DENSITY, i] = points[Row.DENSITY, cohort]
    points[Row.WIDTH, i] = points[Row.WIDTH, cohort]
    for trait in range(train.traits):
        low, high = train.bounds[stage, trait]
        value = shape[mean_row(trait), cohort] + place * shape[reach_row(trait), cohort]
        points[Row.FIRST + trait, i] = min(max(value, low), high)
    piece = train.pieces[stage, i]
    piece.cohort = cohort
    piece.place = place
    piece.share = share


@inner
def _cut(field: Field, train: Train, stage: int, cohort: int) -> None:
    """Replace a cohort's two points by two for each smooth piece, if it has several."""
    count = train.counts[stage]
    low, high = part_inside(train, stage, cohort, 0.0)
    cuts = train.cuts
    cuts[0], cuts[1], cuts[2], cuts[3] = -1.0, low, high, 1.0
    total = 4
    is_whole = high - low == 2
    for guard in range(field.calls.guards[stage].outputs):
        lower = train.guards[stage, guard, cohort]
        upper = train.guards[stage, guard, count + cohort]
        if lower * upper < 0 and total < len(cuts):
            place = (lower + upper) / (lower - upper)
            slot = total
            while cuts[slot - 1] > place:  # keep the cuts in order
                cuts[slot] = cuts[slot - 1]
                slot -= 1
            cuts[slot] = place
            total += 1
            is_whole = False
    if is_whole or field.used[stage] + 2 * total > field.points.shape[2]:
        return
    field.points[stage, Row.WEIGHT, cohort] = 0.0
    field.points[stage, Row.WEIGHT, count + cohort] = 0.0
    number = train.shape[stage, Cohort.NUMBER, cohort]
    for piece in range(total - 1):
        middle = (cuts[piece] + cuts[piece + 1]) / 2
        half = (cuts[piece + 1] - cuts[piece]) / 2
        if half > 0:
            weight = number * half / 2 if low < middle < high else 0.0
            for side in (-GAUSS, GAUSS):
                _add_point(field, train, stage, cohort, middle + side * half, half / 2, weight)


@inner
def cohort_guards(field: Field, train: Train, values: Floats) -> None:
    """Only the shapes of the cohorts, and the guards at their ends."""
    for stage in range(len(train.counts)):
        _find_shapes(train, stage, values[stage])
        _count_breaks(field, train, stage)


@inner
def cohort_sums(field: Field, train: Train, values: Floats) -> int:
    """Turn the cohorts into points and take the sums over them. Gives the work done."""
    cohort_guards(field, train, values)
    for stage in range(len(train.counts)):
        count = train.counts[stage]
        _place_points(field, train, stage, GAUSS)
        for side in range(2):
            _weigh_points(field, train, stage, side * count)
        breaks = train.breaks[stage]
        for i in range(count):
            if breaks[i]:
                _cut(field, train, stage, i)
    return take_sums(field)


@inner
def _whole_slopes(field: Field, train: Train, stage: int, slopes: Floats) -> None:
    """The mean loss, dz/dt and dh/dt of every cohort, from its two Gauss points."""
    count = train.counts[stage]
    lower_loss = field.out[Rate.LOSS]
    upper_loss = lower_loss[count:]
    for i in range(count):
        slopes[Cohort.NUMBER, i] = (lower_loss[i] + upper_loss[i]) / 2
    for trait in range(train.traits):
        lower = field.out[speed_row(trait)]
        upper = lower[count:]
        reach = train.shape[stage, reach_row(trait)]
        drift = slopes[mean_row(trait)]
        stretch = slopes[reach_row(trait)]
        exits = field.out[exit_row(trait)]
        kept_exits = train.exit_speeds[stage, trait]
        for i in range(count):
            kept_exits[i] = exits[i]
        for i in range(count):
            selection = (upper_loss[i] - lower_loss[i]) * GAUSS * reach[i]
            drift[i] = (lower[i] + upper[i] - selection) / 2
        for i in range(count):
            stretch[i] = (upper[i] - lower[i]) * (1.5 * GAUSS)


@inner
def _cut_slopes(field: Field, train: Train, stage: int, first: int, slopes: Floats) -> int:
    """The same for the cut cohort whose points begin at `first`. Gives where the next begins."""
    pieces = train.pieces[stage]
    loss = field.out[Rate.LOSS]
    cohort = pieces[first].cohort
    stop = first
    mean_loss = 0.0
    while stop < field.used[stage] and pieces[stop].cohort == cohort:
        mean_loss += pieces[stop].share * loss[stop]
        stop += 1
    slopes[Cohort.NUMBER, cohort] = mean_loss
    for trait in range(train.traits):
        drift = 0.0
        stretch = 0.0
        for i in range(first, stop):
            piece = pieces[i]
            speed = field.out[speed_row(trait), i]
            excess = (loss[i] - mean_loss) * train.shape[stage, reach_row(trait), cohort]
            drift += piece.share * (speed - excess * piece.place)
            stretch += 3 * piece.share * piece.place * (speed - excess * piece.place / 2)
        slopes[mean_row(trait), cohort] = drift
        slopes[reach_row(trait), cohort] = stretch
    return stop


@inner
def _open_slopes(field: Field, train: Train, stage: int, slopes: Floats) -> None:
    """Add the arrivals, and change to the rows that an open cohort holds."""
    shape = train.shape[stage]
    for i in range(train.gates[stage]):
        gate = train.gate_notes[stage, i]
        inflow = gate.share * field.whole[gate.row, 0]
        change = slopes[Cohort.NUMBER, i]
        slopes[Cohort.NUMBER, i] += inflow
        for trait in range(train.traits):
            drift = slopes[mean_row(trait), i]
            arriving = inflow * arriving_state(field, gate, trait)
            growing = shape[Cohort.NUMBER, i] * drift
            dying = change * shape[mean_row(trait), i]
            slopes[mean_row(trait), i] = arriving + growing + dying
            slopes[reach_row(trait), i] += drift


@inner
def cohort_slopes(field: Field, train: Train, stage: int, slopes: Floats, most_loss: float) -> None:
    """After the stage's rates. Losses above `most_loss` would make a step unstable, and befall only
    cohorts that no longer matter."""
    count = train.counts[stage]
    weights = field.points[stage, Row.WEIGHT]
    loss = field.out[Rate.LOSS]
    for i in range(field.used[stage]):
        loss[i] = min(loss[i], most_loss) if weights[i] > 0 else 0.0
    _whole_slopes(field, train, stage, slopes)
    first = 2 * count
    while first < field.used[stage]:
        first = _cut_slopes(field, train, stage, first, slopes)
    numbers = train.shape[stage, Cohort.NUMBER]
    for i in range(count):
        slopes[Cohort.NUMBER, i] *= -max(numbers[i], 0.0)  # from the mean loss to dN/dt
    _open_slopes(field, train, stage, slopes)
