"""One step, by the third-order Runge-Kutta scheme of Shu and Osher (1988).

    k1 = f(t, y)
    k2 = f(t + w, y + w k1)
    k3 = f(t + w/2, y + w (k1 + k2) / 4)
    y(t + w) = y + w (k1 + k2 + 4 k3) / 6

It is an average of Euler's steps, so it keeps numbers positive wherever they would. Its error is
judged by the gap to Heun's step, y + w (k1 + k2) / 2. The method `leslie` stops at y + w k1.

Shu, C.-W. and Osher, S. (1988) Efficient implementation of essentially non-oscillatory
shock-capturing schemes. Journal of Computational Physics 77, 439-471.
"""

from __future__ import annotations

import math

from instar.arrays import Floats, Ints
from instar.continuous.points.field import Field, Row, Shared, run_code
from instar.continuous.transport.cohorts import Cohort, cohort_slopes, cohort_sums
from instar.continuous.transport.grid import add_arrivals, grid_slopes, grid_sums
from instar.continuous.transport.plan import Rate
from instar.continuous.transport.solver import Copy, Course, Method, Solver
from instar.evaluation.calling import inner
from instar.lifecycle.validity import ROUNDOFF
from instar.numerics.tolerances import TINY

SHORT = 1e-4
"""A step under this share of the interval is short: its error is not shrinking as it should."""
_WORK_PER_CALL = 30
_WORK_PER_POINT = 3
"""What slopes cost beyond the sums, in evaluations at a point."""
_MOST_LOSS = 1.5
"""Times the width of a step. A little more, and this scheme would make a number negative."""
_MOST_EULER_LOSS = 1.0
_FURTHEST_AHEAD = 3.0
"""A lag shorter than a step is extrapolated, up to this many steps from the last but one."""
_SMALL = 1e-4
"""Errors are relative to at least this share of the population, or of a variable's peak."""


@inner
def set_shared(field: Field, course: Course, copy: Copy, time: float) -> None:
    field.shared[Shared.TIME] = time
    for k in range(course.variables.shape[1]):
        field.shared[Shared.VARIABLES + k] = course.variables[copy, k]


@inner
def _look_back(field: Field, course: Course, time: float) -> None:
    """Interpolate each lag in its past. Before the run began it has its first value."""
    times = course.past_times
    first_slot = Shared.VARIABLES + course.variables.shape[1]
    for k in range(len(course.delays)):
        then = time - course.delays[k]
        low = 0
        high = course.status.recorded - 1
        while high - low > 1:
            middle = (low + high) // 2
            if times[middle] <= then:
                low = middle
            else:
                high = middle
        share = 0.0
        if high > low:
            share = (max(then, times[0]) - times[low]) / (times[high] - times[low])
        change = course.past[k, high] - course.past[k, low]
        field.shared[first_slot + k] = course.past[k, low] + min(share, _FURTHEST_AHEAD) * change


@inner
def _has_bad_rate(field: Field, stage: int) -> bool:
    """After a stage's rates: whether one is impossible at an occupied point."""
    weights = field.points[stage, Row.WEIGHT]
    margins = field.out[Rate.MARGIN]
    found = False
    for i in range(field.used[stage]):
        found |= (not margins[i] >= -ROUNDOFF) & (weights[i] > 0)
    return found


@inner
def find_slopes(solver: Solver, copy: Copy, time: float, width: float) -> None:
    """Put in SLOPE the slopes at one copy of the state. Rates are checked only at START, since the
    other copies are not states that the population passes through."""
    field, train, grid, course, settings = solver
    status = course.status
    values = course.values[copy]
    slopes = course.values[Copy.SLOPE]
    on_grid = settings.method == Method.GRID
    most_loss = (_MOST_EULER_LOSS if settings.method == Method.LESLIE else _MOST_LOSS) / width
    status.fastest = 0.0
    status.has_bad_rate = False
    set_shared(field, course, copy, time)
    if status.recorded:
        _look_back(field, course, time)
    # On a grid, the flows out of the stages are known only after a first pass.
    passes = 2 if on_grid and settings.uses_endings else 1
    for _ in range(passes):
        status.work += _WORK_PER_CALL
        if on_grid:
            status.work += grid_sums(field, grid, values, slopes)
        else:
            status.work += cohort_sums(field, train, values)
        for stage in range(len(values)):
            run_code(field, field.calls.rates[stage])
            status.work += _WORK_PER_POINT * field.used[stage]
            if copy == Copy.START and _has_bad_rate(field, stage):
                status.has_bad_rate = True
            if on_grid:
                status.fastest = max(status.fastest, grid_slopes(field, grid, stage, slopes))
            else:
                cohort_slopes(field, train, stage, slopes[stage], most_loss)
        if on_grid:
            add_arrivals(field, grid, slopes)
    if copy == Copy.START and not field.whole[settings.rows.margin, 0] >= -ROUNDOFF:
        status.has_bad_rate = True
    for k in range(course.variables.shape[1]):
        course.variables[Copy.SLOPE, k] = field.whole[settings.rows.changes + k, 0]


@inner
def combine(solver: Solver, into: Copy, base: Copy, factor: float, added: Copy) -> None:
    """into = base + factor * added"""
    values = solver.course.values
    variables = solver.course.variables
    rows = 1 if solver.settings.method == Method.GRID else solver.train.shape.shape[1]
    for stage, count in enumerate(solver.train.counts):
        for row in range(rows):
            target = values[into, stage, row]
            first = values[base, stage, row]
            second = values[added, stage, row]
            if into == base:  # written apart, since a loop over arrays that overlap is slow
                for i in range(count):
                    target[i] += factor * second[i]
            else:
                for i in range(count):
                    target[i] = first[i] + factor * second[i]
    for k in range(variables.shape[1]):
        variables[into, k] = variables[base, k] + factor * variables[added, k]


@inner
def _total(values: Floats, counts: Ints, copy: Copy, stage: int) -> float:
    total = 0.0
    for i in range(counts[stage]):
        total += values[copy, stage, Cohort.NUMBER, i]
    return total


@inner
def _is_emerging(value: float, first_two: float, third: float, expected: float) -> bool:
    """Whether a series is moving away from 0, and is still nothing beside its expected peak. What
    grows from 0 like a power of time has the same relative error in a step however short that is,
    so that error says nothing."""
    is_rising = min(value, first_two, third) >= 0
    is_falling = max(value, first_two, third) <= 0
    return (is_rising or is_falling) and abs(value) <= _SMALL * expected


@inner
def _relative_error(course: Course, counts: Ints, width: float, is_short: bool) -> float:
    """The largest among the stages' totals and the variables. SLOPE_SUM must hold k1 + k2, and
    SLOPE k3."""
    stages = len(counts)
    everyone = 0.0
    for stage in range(stages):
        everyone += abs(_total(course.values, counts, Copy.START, stage))
    worst = 0.0
    for series in range(stages + course.variables.shape[1]):
        if series < stages:
            value = _total(course.values, counts, Copy.START, series)
            third = _total(course.values, counts, Copy.SLOPE, series)
            first_two = _total(course.values, counts, Copy.SLOPE_SUM, series)
            scale = everyone
        else:
            k = series - stages
            value = course.variables[Copy.START, k]
            third = course.variables[Copy.SLOPE, k]
            first_two = course.variables[Copy.SLOPE_SUM, k]
            course.peaks[k] = max(course.peaks[k], abs(value))
            scale = course.peaks[k]
        size = abs(value) + width * abs(third) + _SMALL * scale + TINY
        error = width * abs(2 * third - first_two) / 3 / size
        is_excused = is_short and math.isfinite(error)
        if is_excused and _is_emerging(value, first_two, third, course.expected[series]):
            continue
        if not error <= worst:
            worst = error if math.isfinite(error) else math.inf
            course.status.culprit = series
    return worst


@inner
def try_step(solver: Solver, width: float) -> float:
    """With k1 in FIRST_SLOPE, put the step's result in TRIAL. Gives its error, as a multiple of
    what is allowed."""
    status = solver.course.status
    combine(solver, Copy.TRIAL, Copy.START, width, Copy.FIRST_SLOPE)
    if solver.settings.method == Method.LESLIE:
        return 0.0
    find_slopes(solver, Copy.TRIAL, status.time + width, width)
    fastest = status.fastest
    combine(solver, Copy.SLOPE_SUM, Copy.FIRST_SLOPE, 1.0, Copy.SLOPE)
    combine(solver, Copy.TRIAL, Copy.START, width / 4, Copy.SLOPE_SUM)
    find_slopes(solver, Copy.TRIAL, status.time + width / 2, width)
    is_short = width < SHORT * solver.settings.interval
    error = _relative_error(solver.course, solver.train.counts, width, is_short)
    combine(solver, Copy.SLOPE_SUM, Copy.SLOPE_SUM, 4.0, Copy.SLOPE)
    combine(solver, Copy.TRIAL, Copy.START, width / 6, Copy.SLOPE_SUM)
    # No cell may more than empty in a step. Cubed, that scales with the width as the error does.
    emptied = max(fastest, status.fastest) * width
    return max(error / solver.settings.tolerance, emptied**3)
