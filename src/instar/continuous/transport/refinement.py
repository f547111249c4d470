"""Halving a structured model's resolution until successive runs, or their Richardson
extrapolations, agree to the accuracy that is wanted."""

from __future__ import annotations

import functools

import numpy as np

from instar.arrays import Floats
from instar.continuous.transport.problem import Problem, problem_of
from instar.continuous.transport.run import Run
from instar.continuous.transport.snapshots import state_courses
from instar.continuous.transport.solver import Method
from instar.errors import ComputationError, InputError
from instar.evaluation.evaluate import Known
from instar.model.model import Model
from instar.numerics.extrapolation import romberg
from instar.numerics.tolerances import TINY
from instar.numerics.trajectory import EARLY_TIMES, SecondHalf, Trajectory, times_for_cycles
from instar.progress import progress

_ORDER = {Method.EBT: 2, Method.GRID: 2, Method.LESLIE: 1}
_USUAL_RTOL = {Method.EBT: 1e-4, Method.GRID: 1e-4, Method.LESLIE: 1e-3}
_CAUTION = {Method.EBT: 1, Method.GRID: 2, Method.LESLIE: 2}
"""A factor on the estimated error, for the methods that converge less regularly."""
_BUDGET = 6e9
"""Evaluations at a point: a run that needs more, about half a minute's worth, is not made."""
_FIRST_BUDGET = 10 * _BUDGET
"""For the first two runs, without which there is no answer at all."""
_WORK_GROWTH = 3
"""The next level is expected to take at least this many times the work."""
_MOST_POINT_VALUES = 3e7
_MOST_LINKS = 5e6
"""A run that is larger than these is not refined, for want of memory."""
_MOST_LEVELS = 14
_COARSE_LEVELS = 3
"""These may fail where the model does not."""
_RUNS_COMPARED = 4
_TROUGH = 0.03
"""Errors are relative to at least this share of a series's peak."""
_LEAST_CLAIMED = 0.03
"""No error is claimed to be below this share of the tolerance."""
_UNSEEN_ERROR = 1e-6
"""While the outputs set the steps, runs share their error in time, which may be as much as this."""
_LATE_INTERVALS = (500, 20_000)
"""The least and the most in the half of a run from which cycles are measured."""


def refine(
    model: Model, known: Known, times: Floats, rtol: float | None, method: str | None
) -> Trajectory:
    problem = problem_of(model, known, float(times[-1]), method)
    rtol = rtol or _USUAL_RTOL[problem.method]
    results: list[Floats] = []
    finest: Run | None = None
    for level in range(_MOST_LEVELS):
        if finest and len(results) > 1 and _is_last_affordable(finest):
            break
        run = Run(problem, times, level)
        try:
            with progress(f"Simulating at resolution {level + 1}", run.until) as report:
                series = run.solve(report, _BUDGET if len(results) > 1 else _FIRST_BUDGET)
        except (ComputationError, InputError):
            if level >= _COARSE_LEVELS:
                raise
            results = []
            continue
        if series is None:
            break
        finest = run
        results = [*results, np.array(list(series.values()))][-_RUNS_COMPARED:]
        best, error, is_accurate = _extrapolated(results, run, rtol)
        if len(results) > 2 and is_accurate:
            break
    if finest is None or len(results) < 2:
        cause = "even the coarsest resolution takes too long"
        raise ComputationError("simulate", cause, "Shorten the run, or slow the fastest rate.")
    stages = len(model.stages)
    best[:stages] = np.maximum(best[:stages], 0)
    names = list(dict.fromkeys(problem.series))
    steps = finest.solver.course.status.steps
    return Trajectory(
        time=times,
        series=dict(zip(names, best, strict=True)),
        late=functools.partial(_second_half, problem, times[-1], finest.level, steps, rtol),
        states=functools.partial(state_courses, finest),
        errors=functools.partial(dict, list(zip(names, error, strict=True))),
        method=problem.method.name.lower(),
        rtol=rtol,
    )


def _is_last_affordable(run: Run) -> bool:
    return (
        run.work * _WORK_GROWTH > _BUDGET
        or run.solver.field.points.size > _MOST_POINT_VALUES
        or len(run.solver.grid.links) > _MOST_LINKS
    )


def _extrapolated(results: list[Floats], run: Run, rtol: float) -> tuple[Floats, Floats, bool]:
    """The best values and their errors, and whether those are small enough. The last of the
    `results` is that of `run`."""
    method = run.problem.method
    sizes = np.abs(results[-1])
    scale = np.maximum(sizes, _TROUGH * np.fmax.reduce(sizes, axis=1, keepdims=True)) + TINY
    best, error = romberg(results, _ORDER[method], 1, scale)
    least = _LEAST_CLAIMED * rtol
    if run.settings.interval > np.diff(run.times).max(initial=0):
        least = max(least, _UNSEEN_ERROR)
    error = np.maximum(_CAUTION[method] * error, least * scale * (sizes != 0))
    return best, error, not np.any(error > rtol * scale)


def _second_half(problem: Problem, until: float, level: int, steps: int, rtol: float) -> SecondHalf:
    """With about one output for each of the `steps` that fall in it."""
    times = times_for_cycles(until, int(np.clip(steps / 2, *_LATE_INTERVALS)))

    @functools.cache
    def at_level(level: int) -> SecondHalf:
        series = Run(problem, times, level).solve(lambda _: None)
        assert series is not None  # it has no budget
        return SecondHalf.of(times, series, EARLY_TIMES, is_discrete=False)

    return at_level(level)._replace(rtol=rtol, again=lambda: at_level(level - 1))
