"""The compiled time loop of the structured methods: Shu and Osher's third-order Runge-Kutta
scheme."""

from __future__ import annotations

import math
from typing import NamedTuple

from instar.arrays import Floats
from instar.continuous.points import field_plan as plan
from instar.continuous.points.field import Field, run_code, run_whole, worst_point
from instar.continuous.transport import cohort_upkeep as upkeep
from instar.continuous.transport.cohorts import ROWS, Train, cohort_slopes, cohort_sums
from instar.continuous.transport.grid import Grid, add_arrivals, grid_slopes, grid_sums
from instar.evaluation.calling import inner, kernel

EBT, GRID, LESLIE = range(3)
REACHED, PAUSED, FULL, BLOWN_UP, BAD_RATE = range(5)
(
    TIME,
    WIDTH,
    WRITTEN,
    CLOSING,
    WORK,
    FASTEST,
    BAD_SET,
    BAD_POINT,
    CULPRIT,
    RECORDED,
    STEPS,
    BRIEF,
) = range(12)
START, TRIAL, SLOPE, FIRST_SLOPE, SUMS = range(5)


class Settings(NamedTuple):
    method: int
    interval: float
    """The longest step, and the time for which a cohort stays open."""
    tolerance: float
    tiny: float
    """The step that takes a cohort of no width, or the clock, across a jump."""
    change_row: int
    detailed: bool
    """Whether any rate needs the density or `self`."""
    uses_endings: bool


class Course(NamedTuple):
    values: Floats
    """By copy (START, TRIAL...), stage, row and cohort or cell."""
    variables: Floats
    sizes: Floats
    """The largest that each variable has been."""
    state: Floats
    fine: Floats
    """By stage and trait: the extent up to which cohorts are merged."""
    guards: Floats
    switches: Floats
    delays: Floats
    record: Floats
    """Times, and then the course of each lagged quantity."""
    times: Floats
    results: Floats


@inner
def _look_back(field: Field, course: Course, time: float) -> None:
    record, count = course.record, int(course.state[RECORDED])
    for k in range(len(course.delays) if count else 0):
        then, low, high = time - course.delays[k], 0, count - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if record[0, middle] <= then else (low, middle)
        share = (
            (max(then, record[0, 0]) - record[0, low]) / (record[0, high] - record[0, low])
            if high > low
            else 0.0
        )
        value = record[1 + k, low] + min(share, 3.0) * (record[1 + k, high] - record[1 + k, low])
        field.shared[plan.VARIABLES + course.variables.shape[1] + k] = value


@inner
def _slopes(
    field: Field,
    train: Train,
    grid: Grid,
    course: Course,
    settings: Settings,
    copy: int,
    time: float,
    width: float,
) -> None:
    """The slopes at one copy of the state."""
    values, slopes, state = course.values[copy], course.values[SLOPE], course.state
    field.shared[0], state[FASTEST], state[BAD_SET] = time, 0.0, -1
    for k in range(course.variables.shape[1]):
        field.shared[plan.VARIABLES + k] = course.variables[copy, k]
    _look_back(field, course, time)
    on_grid = settings.method == GRID
    for _ in range(1 + (on_grid and settings.uses_endings)):
        state[WORK] += 30 + (
            grid_sums(field, grid, values, slopes)
            if on_grid
            else cohort_sums(field, train, values, settings.detailed)
        )
        for stage in range(len(values)):
            run_code(field, field.calls.rates[stage])
            state[WORK] += 3 * field.used[stage]
            point = worst_point(field, stage) if copy == START else -1
            if point >= 0:
                state[BAD_SET], state[BAD_POINT] = stage, point
            if on_grid:
                state[FASTEST] = max(state[FASTEST], grid_slopes(field, grid, stage, slopes))
            else:
                cohort_slopes(
                    field,
                    train,
                    stage,
                    slopes[stage],
                    (1.0 if settings.method == LESLIE else 1.5) / width,
                )
        if on_grid:
            add_arrivals(field, grid, slopes)
    for k in range(course.variables.shape[1]):
        course.variables[SLOPE, k] = field.whole[settings.change_row + k, 0]


@inner
def _combine(
    train: Train, course: Course, rows: int, into: int, first: int, a: float, second: int, b: float
) -> None:
    """One copy becomes a times another plus b times a third."""
    values, variables = course.values, course.variables
    for stage in range(values.shape[1]):
        for row in range(rows):
            target, x, y = (
                values[into, stage, row],
                values[first, stage, row],
                values[second, stage, row],
            )
            if into == first:
                for i in range(train.counts[stage]):
                    target[i] = a * target[i] + b * y[i]
            else:
                for i in range(train.counts[stage]):
                    target[i] = a * x[i] + b * y[i]
    for k in range(variables.shape[1]):
        variables[into, k] = a * variables[first, k] + b * variables[second, k]


@inner
def _totals(train: Train, values: Floats, stage: int) -> float:
    total = 0.0
    for i in range(train.counts[stage]):
        total += values[stage, 0, i]
    return total


@inner
def _error(train: Train, course: Course, width: float) -> float:
    """With SUMS the first two slopes and SLOPE the third: the relative gap to Heun's method."""
    values, variables, stages, worst, everyone = (
        course.values,
        course.variables,
        course.values.shape[1],
        0.0,
        1e-300,
    )
    for stage in range(stages):
        everyone += abs(_totals(train, values[START], stage))
    for k in range(stages + variables.shape[1]):
        if k < stages:
            before, gap = (
                _totals(train, values[START], k),
                2 * _totals(train, values[SLOPE], k) - _totals(train, values[SUMS], k),
            )
            size = abs(before) + width * abs(_totals(train, values[SLOPE], k)) + 1e-4 * everyone
        else:
            j = k - stages
            course.sizes[j] = max(course.sizes[j], abs(variables[START, j]))
            gap = 2 * variables[SLOPE, j] - variables[SUMS, j]
            size = (
                abs(variables[START, j])
                + width * abs(variables[SLOPE, j])
                + 1e-4 * course.sizes[j]
                + 1e-300
            )
        ratio = width * abs(gap) / 3 / size
        if not ratio <= worst:
            worst, course.state[CULPRIT] = ratio if math.isfinite(ratio) else math.inf, k
    return worst


@inner
def _try(
    field: Field, train: Train, grid: Grid, course: Course, settings: Settings, width: float
) -> float:
    """Leave the step's result in TRIAL, with its rates worked out. Gives its error."""
    rows, time, error = 1 if settings.method == GRID else ROWS, course.state[TIME], 0.0
    _combine(train, course, rows, TRIAL, START, 1.0, FIRST_SLOPE, width)
    if settings.method != LESLIE:
        _slopes(field, train, grid, course, settings, TRIAL, time + width, width)
        fastest = course.state[FASTEST]
        _combine(train, course, rows, SUMS, FIRST_SLOPE, 1.0, SLOPE, 1.0)
        _combine(train, course, rows, TRIAL, START, 1.0, SUMS, width / 4)
        _slopes(field, train, grid, course, settings, TRIAL, time + width / 2, width)
        error = _error(train, course, width) / settings.tolerance
        error = max(error, (max(fastest, course.state[FASTEST]) * width) ** 3)
        _combine(train, course, rows, SUMS, SUMS, 1.0, SLOPE, 4.0)
        _combine(train, course, rows, TRIAL, START, 1.0, SUMS, width / 6)
    return error


@inner
def _allowed_share(
    field: Field, train: Train, grid: Grid, course: Course, settings: Settings, width: float
) -> tuple[float, bool]:
    """How much of the step comes before a jump, and whether a switch has been passed."""
    code, share, switched = field.calls.whole[0], 1.0, False
    if settings.method != GRID:
        field.shared[0] = course.state[TIME] + width
        for k in range(course.variables.shape[1]):
            field.shared[plan.VARIABLES + k] = course.variables[TRIAL, k]
        course.state[WORK] += cohort_sums(field, train, course.values[TRIAL], settings.detailed)
        share = upkeep.sudden_crossing(
            field, train, course.values[START], course.guards, settings.tiny / width
        )
    elif len(course.switches):
        _slopes(field, train, grid, course, settings, TRIAL, course.state[TIME] + width, width)
    for k in range(len(course.switches)):
        before, after = max(course.switches[k], 0.0), field.whole[code[plan.SLOT] + k, 0]
        if after < 0:
            switched, reached = True, before / (before - after) + settings.tiny / width
            # A state that slides along a threshold would otherwise be held to ever shorter steps.
            least = 1e-2 * settings.interval / width if course.state[BRIEF] > 20 else 0.0
            share = min(share, max(reached, least) if reached < 1 - 1e-6 else 1.0)
    return share, switched


@inner
def _choose_modes(
    field: Field, train: Train, grid: Grid, course: Course, settings: Settings
) -> None:
    code = field.calls.whole[1]
    for _ in range(2):
        _slopes(field, train, grid, course, settings, START, course.state[TIME], settings.interval)
        if settings.method != GRID:
            upkeep.open_cohorts(field, train, course.values[START], False)
        if course.state[RECORDED] == 0:
            for k in range(len(course.delays)):
                initial = field.whole[field.calls.whole[0, plan.SLOT] - len(course.delays) + k, 0]
                field.shared[plan.VARIABLES + course.variables.shape[1] + k] = initial
        run_whole(field, 1)
        for k in range(code[plan.COUNT]):
            field.shared[code[plan.SLOT] + k] = field.whole[k, 0]


@inner
def _prepare(
    field: Field, train: Train, grid: Grid, course: Course, settings: Settings, width: float
) -> None:
    """The first slopes of a step of this width, and what is to be compared at its end."""
    on_grid, first = settings.method == GRID, field.calls.whole[0, plan.SLOT]
    _slopes(field, train, grid, course, settings, START, course.state[TIME], width)
    if not on_grid:
        if settings.uses_endings:
            upkeep.expect_leavers(field, train, width)
            _slopes(field, train, grid, course, settings, START, course.state[TIME], width)
        for stage in range(len(train.counts)):
            for guard in range(field.calls.guards[stage, plan.COUNT]):
                for i in range(2 * train.counts[stage]):
                    course.guards[stage, guard, i] = train.guards[stage, guard, i]
    _combine(train, course, 1 if on_grid else ROWS, FIRST_SLOPE, SLOPE, 1.0, SLOPE, 0.0)
    for k in range(len(course.switches)):
        course.switches[k] = field.whole[first + k, 0]


@inner
def _record(field: Field, course: Course, settings: Settings) -> None:
    state, count = course.state, int(course.state[RECORDED])
    if len(course.delays) and (count == 0 or course.record[0, count - 1] < state[TIME]):
        course.record[0, count], state[RECORDED] = state[TIME], count + 1
        for k in range(len(course.delays)):
            course.record[1 + k, count] = field.whole[
                field.calls.whole[0, plan.SLOT] - len(course.delays) + k, 0
            ]
    while state[WRITTEN] < len(course.times) and course.times[int(state[WRITTEN])] <= state[TIME]:
        for k in range(len(course.results)):
            course.results[k, int(state[WRITTEN])] = field.whole[k, 0]
        state[WRITTEN] += 1


@inner
def _accept(
    field: Field, train: Train, grid: Grid, course: Course, settings: Settings, width: float
) -> None:
    state, values, on_grid = course.state, course.values[START], settings.method == GRID
    _combine(train, course, 1 if on_grid else ROWS, START, TRIAL, 1.0, TRIAL, 0.0)
    state[STEPS] += 1
    state[BRIEF] = state[BRIEF] + 1 if width < 0.03 * settings.interval else 0.0
    if on_grid:
        return
    closing = state[TIME] >= state[CLOSING] - 0.3 * settings.interval
    upkeep.open_cohorts(field, train, values, False)
    row = settings.change_row if settings.uses_endings else -1
    if (
        upkeep.settle_leavers(field, train, values, course.variables[START], row, width)
        and row >= 0
    ):
        cohort_sums(field, train, values, settings.detailed)
    if closing:
        state[CLOSING] = state[TIME] + settings.interval
        upkeep.open_cohorts(field, train, values, True)
        for stage in range(len(values) if state[STEPS] % 4 == 0 else 0):
            upkeep.thin(train, stage, values[stage], course.fine[stage])


@inner
def _has_room(train: Train, course: Course, settings: Settings) -> bool:
    for stage in range(len(train.counts) if settings.method != GRID else 0):
        if train.counts[stage] + 3 * train.gates[stage] >= course.values.shape[3]:
            return False
    return course.state[RECORDED] < course.record.shape[1]


@kernel
def advance(
    field: Field, train: Train, grid: Grid, course: Course, settings: Settings, outputs: int
) -> int:
    """Run until this many outputs are written, or for a while, and say why it stopped."""
    state, patience = course.state, course.state[WORK] + 2e7
    if state[STEPS] == 0:
        _choose_modes(field, train, grid, course, settings)
    while state[WORK] < patience:
        if not _has_room(train, course, settings):
            return FULL
        following = int(state[WRITTEN]) + (course.times[int(state[WRITTEN])] <= state[TIME])
        goal = (
            course.times[following] if following < len(course.times) else state[TIME] + state[WIDTH]
        )
        width = (goal - state[TIME]) / max(math.ceil((goal - state[TIME]) / state[WIDTH] - 1e-4), 1)
        _prepare(field, train, grid, course, settings, width)
        _record(field, course, settings)
        if state[BAD_SET] >= 0 or state[WRITTEN] >= outputs:
            return BAD_RATE if state[BAD_SET] >= 0 else REACHED
        if state[FASTEST] * width > 0.9:
            width = state[WIDTH] = 0.8 / state[FASTEST]
        for attempt in range(60):
            error = _try(field, train, grid, course, settings, width)
            share, switched = min(max(0.9 * (error + 1e-30) ** (-1 / 3), 0.2), 2.0), False
            state[WIDTH] = min(
                max(width * share, state[WIDTH] if share > 1 else 0.0), settings.interval
            )
            if error <= 1 or (
                width < 1e-4 * settings.interval
                and error * settings.tolerance < 0.3
                and settings.method != GRID
            ):
                share, switched = _allowed_share(field, train, grid, course, settings, width)
                if share >= 1 or width <= 3 * settings.tiny or attempt > 40:
                    break
            elif width < settings.tiny or attempt == 59:
                return BLOWN_UP
            width *= share
            if settings.method != GRID:
                _prepare(field, train, grid, course, settings, width)
        state[TIME] = (
            goal
            if abs(state[TIME] + width - goal) < 1e-9 * width + 1e-15 * goal
            else state[TIME] + width
        )
        _accept(field, train, grid, course, settings, width)
        if switched:
            _choose_modes(field, train, grid, course, settings)
    return PAUSED
