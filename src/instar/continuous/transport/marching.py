"""The compiled time loop. It chooses steps that keep the error small, and that land on outputs and
on every jump in the rates. Between steps it records results and tends the cohorts."""

from __future__ import annotations

import math

from instar.arrays import Floats
from instar.continuous.points.field import Shared, run_whole
from instar.continuous.transport import cohort_upkeep as upkeep
from instar.continuous.transport.cohorts import cohort_guards, cohort_sums
from instar.continuous.transport.runge_kutta import (
    SHORT,
    combine,
    find_slopes,
    set_shared,
    try_step,
)
from instar.continuous.transport.solver import Copy, Course, Method, Settings, Solver, Stop
from instar.continuous.transport.thinning import thin
from instar.evaluation.calling import inner, kernel

NEW_COHORTS = 3
"""A step may add this many for each gate."""
_WORK_PER_CALL = 2e7
"""About a tenth of a second, after which Python can show progress or be interrupted."""
_MOST_ATTEMPTS = 60
_MOST_LANDINGS = 40
"""After this many attempts a step is taken even if it passes a jump."""
_SAFETY = 0.9
_LEAST_FACTOR = 0.2
_MOST_FACTOR = 2.0
"""The next width aims at _SAFETY of what the error allows, within these factors of the last."""
_MOST_EMPTIED = 0.9
_USUALLY_EMPTIED = 0.8
"""A step that would take more than the first share out of a cell is cut to the second."""
_SLACK = 1e-4
"""A step may be this share wider than planned, so that round-off does not add one."""
_ROUGH = 0.3
"""With cohorts, a short step is taken at any relative error under _ROUGH.
The error of a step that holds a jump need not shrink as it does."""
_BRIEF = 0.03
_MOST_BRIEF = 20
_SLIDING = 0.01
"""After _MOST_BRIEF switches with no step over _BRIEF of the interval, the state is taken to be
sliding along a threshold. Switches then no longer cut a step below _SLIDING of the interval."""
_AT_END = 1 - 1e-6
"""A switch this far through a step is at its end."""
_NEAR_CLOSING = 0.02
"""Open cohorts close at every multiple of the interval, so that errors vary evenly from one
resolution to the next. A step that ends within this share of the interval will do."""
_THINNING_EVERY = 4
"""In closings. Thinning costs about as much as a step."""


@inner
def _choose_modes(solver: Solver) -> None:
    """Decide each condition afresh. The second round sees gates and lags that follow the first."""
    field, train, _, course, settings = solver
    code = field.calls.modes
    for _round in range(2):
        find_slopes(solver, Copy.START, course.status.time, settings.interval)
        if settings.method != Method.GRID:
            upkeep.follow_gates(field, train, course.values[Copy.START], False)
        if course.status.recorded == 0:
            first_slot = Shared.VARIABLES + course.variables.shape[1]
            for k in range(len(course.delays)):
                field.shared[first_slot + k] = field.whole[settings.rows.lags + k, 0]
        run_whole(field, code)
        for k in range(code.outputs):
            field.shared[code.slot + k] = field.whole[k, 0]


@inner
def _prepare(solver: Solver, width: float) -> None:
    """The first slopes of a step of this width, and what is to be compared at its end."""
    field, train, _, course, settings = solver
    find_slopes(solver, Copy.START, course.status.time, width)
    if settings.method != Method.GRID:
        if settings.uses_endings:
            upkeep.expect_leavers(field, train, course.values[Copy.SLOPE], width)
            find_slopes(solver, Copy.START, course.status.time, width)
            upkeep.follow_gates(field, train, course.values[Copy.START], True)
        for stage, count in enumerate(train.counts):
            for guard in range(field.calls.guards[stage].outputs):
                for i in range(2 * count):
                    course.guards[stage, guard, i] = train.guards[stage, guard, i]
    combine(solver, Copy.FIRST_SLOPE, Copy.SLOPE, 0.0, Copy.SLOPE)
    for k in range(len(course.switches)):
        course.switches[k] = field.whole[settings.rows.switches + k, 0]


@inner
def _record(solver: Solver) -> None:
    """After `_prepare`: keep what the lags follow, and any outputs that are due."""
    course = solver.course
    status = course.status
    whole = solver.field.whole
    count = status.recorded
    if len(course.delays) and (count == 0 or course.past_times[count - 1] < status.time):
        course.past_times[count] = status.time
        for k in range(len(course.delays)):
            course.past[k, count] = whole[solver.settings.rows.lags + k, 0]
        status.recorded += 1
    while status.written < len(course.times) and course.times[status.written] <= status.time:
        for series in range(len(course.results)):
            course.results[series, status.written] = whole[series, 0]
        status.written += 1
    _trace(course, whole)


@inner
def _trace(course: Course, whole: Floats) -> None:
    """Keep the series, unless that was done very lately. The last row is saved for the end."""
    status = course.status
    trace = course.trace
    if status.traced:
        gap = status.time - trace[status.traced - 1, 0]
        is_end = gap > 0 and status.written == len(course.times)
        if not (is_end or gap > course.times[-1] / (len(trace) - 2)):
            return
    if status.traced < len(trace):
        trace[status.traced, 0] = status.time
        for series in range(len(course.results)):
            trace[status.traced, 1 + series] = whole[series, 0]
        status.traced += 1


@inner
def _share_before_jump(solver: Solver, width: float) -> tuple[float, bool]:
    """How much of the step in TRIAL may be taken, and whether it passes a switch."""
    field, train, _, course, settings = solver
    status = course.status
    instant = settings.instant / width
    share = 1.0
    if settings.method != Method.GRID:
        set_shared(field, course, Copy.TRIAL, status.time + width)
        if settings.sums_between_steps:
            status.work += cohort_sums(field, train, course.values[Copy.TRIAL])
        else:
            cohort_guards(field, train, course.values[Copy.TRIAL])
            run_whole(field, field.calls.whole)
        before = course.values[Copy.START]
        share = upkeep.share_before_leap(field, train, before, course.guards, instant)
    elif len(course.switches):
        find_slopes(solver, Copy.TRIAL, status.time + width, width)
    least = _SLIDING * settings.interval / width if status.brief_steps > _MOST_BRIEF else 0.0
    has_switched = False
    for k in range(len(course.switches)):
        start = max(course.switches[k], 0.0)
        end = field.whole[settings.rows.switches + k, 0]
        if end < 0:
            has_switched = True
            just_past = start / (start - end) + instant
            if just_past < _AT_END:
                share = min(share, max(just_past, least))
    return share, has_switched


@inner
def _tend_cohorts(solver: Solver, width: float) -> bool:
    """After a step: send on those who have left, and close the open cohorts if it is time. Gives
    False at a pulse of leavers that the model's rates cannot take."""
    field, train, _, course, settings = solver
    status = course.status
    values = course.values[Copy.START]
    slopes = course.values[Copy.SLOPE]
    variables = course.variables[Copy.START]
    upkeep.follow_gates(field, train, values, False)
    has_delivered = False
    for points in (False, True):
        has_leavers = upkeep.trim_leavers(field, train, values, slopes, width, points)
        if has_leavers and settings.uses_endings and (points or settings.corrects_leavers):
            upkeep.deliver_leavers(field, train, values, variables, settings.rows.changes, points)
            has_delivered = True
    for stage in range(len(values)):
        if not train.takes_pulses[stage] and upkeep.has_pulse(field, train, values, stage):
            status.culprit = stage
            return False
    if has_delivered:
        cohort_sums(field, train, values)
    is_closing = status.time >= status.closing - _NEAR_CLOSING * settings.interval
    if is_closing or status.time >= status.next_action:
        upkeep.follow_gates(field, train, values, False)
        upkeep.close_cohorts(field, train, values, settings.closes_evenly)
    if not is_closing:
        return True
    status.closings += 1
    status.closing = (status.closings + 1) * settings.interval
    if status.closings % _THINNING_EVERY == 0:
        for stage in range(len(values)):
            thin(train, stage, values[stage], course.extents)
    return True


@inner
def _has_room(solver: Solver) -> bool:
    train = solver.train
    course = solver.course
    if solver.settings.method != Method.GRID:
        for stage, count in enumerate(train.counts):
            if count + NEW_COHORTS * train.gates[stage] >= course.values.shape[-1]:
                return False
    return bool(course.status.recorded < len(course.past_times))


@inner
def _next_output(course: Course) -> float:
    """The first that is not yet due. After the last, any later time will do."""
    status = course.status
    following = status.written
    if course.times[following] <= status.time:
        following += 1
    if following < len(course.times):
        return float(course.times[following])
    return float(status.time + status.width)


@inner
def _next_landing(course: Course, settings: Settings) -> float:
    """The next output, or the closing of the open cohorts if that is clearly sooner."""
    output = _next_output(course)
    closing = float(course.status.closing)
    if settings.method != Method.GRID and closing < output - _NEAR_CLOSING * settings.interval:
        return closing
    return output


@inner
def _plan_width(course: Course, settings: Settings, width: float, error: float) -> float:
    """Set the width of the next step from this one's error. Gives the factor between them."""
    factor = min(max(_SAFETY * error ** (-1 / 3), _LEAST_FACTOR), _MOST_FACTOR)
    planned = width * factor
    if factor > 1:  # a step that was cut short says nothing against the width planned before
        planned = max(planned, course.status.width)
    course.status.width = min(planned, settings.interval)
    return float(factor)


@inner
def _is_accurate(settings: Settings, width: float, error: float) -> bool:
    if error <= 1:
        return True
    is_short = settings.method != Method.GRID and width < SHORT * settings.interval
    return is_short and error * settings.tolerance < _ROUGH


@inner
def _count_step(
    course: Course, settings: Settings, width: float, goal: float, has_switched: bool
) -> None:
    status = course.status
    status.time += width
    if abs(status.time - goal) < 1e-9 * width + 1e-15 * goal:  # the round-off in the two
        status.time = goal
    status.steps += 1
    if width >= _BRIEF * settings.interval:
        status.brief_steps = 0
    elif has_switched:  # steps that are brief only for accuracy, as in a spray, are no sliding
        status.brief_steps += 1


@kernel
def advance(solver: Solver, outputs: int) -> Stop:
    """Run until this many outputs are written, or for a while, and say why it stopped."""
    course = solver.course
    settings = solver.settings
    status = course.status
    pause_at = status.work + _WORK_PER_CALL
    if status.steps == 0 or status.has_acted:
        status.has_acted = False
        _choose_modes(solver)
    while status.work < pause_at:
        if not _has_room(solver):
            return Stop.FULL
        goal = _next_landing(course, settings)
        left = goal - status.time
        width = left / max(math.ceil(left / status.width - _SLACK), 1)
        _prepare(solver, width)
        _record(solver)
        if status.has_bad_rate:
            return Stop.BAD_RATE
        if status.written >= outputs:
            return Stop.REACHED
        if status.fastest * width > _MOST_EMPTIED:
            width = _USUALLY_EMPTIED / status.fastest
            status.width = width

        # Shorten the step until it is accurate, and passes no jump.
        has_switched = False
        for attempt in range(_MOST_ATTEMPTS):
            error = try_step(solver, width)
            share = _plan_width(course, settings, width, error)
            if _is_accurate(settings, width, error):
                share, has_switched = _share_before_jump(solver, width)
                if share >= 1 or width <= 3 * settings.instant or attempt > _MOST_LANDINGS:
                    break
            elif width < settings.instant or attempt == _MOST_ATTEMPTS - 1:
                # Leave in the field the rates just ahead, which may show the cause.
                combine(solver, Copy.TRIAL, Copy.START, width, Copy.FIRST_SLOPE)
                find_slopes(solver, Copy.TRIAL, status.time + width, width)
                return Stop.NO_STEP
            width *= share
            if settings.method != Method.GRID:  # the flow of leavers depends on the width
                _prepare(solver, width)

        combine(solver, Copy.START, Copy.TRIAL, 0.0, Copy.TRIAL)
        _count_step(course, settings, width, goal, has_switched)
        if settings.method != Method.GRID and not _tend_cohorts(solver, width):
            return Stop.BAD_PULSE
        if has_switched:
            _choose_modes(solver)
    return Stop.PAUSED
