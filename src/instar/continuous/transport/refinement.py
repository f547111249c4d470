"""Halving a structured model's resolution until successive runs, or their Richardson
extrapolations, agree to the accuracy that is wanted.

The sharp fronts that founders make are often the hardest part, and fade. So once the later outputs
are accurate they are kept, and finer runs stop short of them."""

from __future__ import annotations

import functools
import math

import numpy as np

from instar.arrays import Floats
from instar.continuous.transport.ladder import BUDGET, FEWEST_RUNS, USUAL_RTOL, Ladder
from instar.continuous.transport.problem import Problem, problem_of
from instar.continuous.transport.run import Resolution, Run
from instar.continuous.transport.snapshots import state_courses
from instar.evaluation.evaluate import Known
from instar.lifecycle.validity import ROUNDOFF
from instar.model.model import Model
from instar.numerics.tolerances import TINY
from instar.numerics.trajectory import EARLY_TIMES, SecondHalf, Trajectory, times_for_cycles

TROUGH = 0.03
"""Errors are relative to at least this share of a series's peak."""
_CUTS = (1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4)
"""The shares of a run after which its outputs are tried for accuracy."""
_FEWEST_KEPT = 10
"""Fewer outputs than this could agree by luck."""
_NEARLY_RIGHT = 0.03
"""Nothing is kept while any relative error is larger, since what follows it may be wrong alike in
all the runs."""
_BUDGET_AT_FIRST_ORDER = BUDGET / 10
"""There four times the work only halves the error. More is spent only if `rtol` is given."""
_LATE_INTERVALS = (500, 20_000)
"""The least and the most in the half of a run from which cycles are measured."""


def refine(
    model: Model, known: Known, times: Floats, rtol: float | None, method: str | None
) -> Trajectory:
    problem = problem_of(model, known, float(times[-1]), method)
    budget = _BUDGET_AT_FIRST_ORDER if problem.blurs_founders and rtol is None else BUDGET
    rtol = rtol or USUAL_RTOL[problem.method]
    names = list(dict.fromkeys(problem.series))
    best, errors, sizes = np.zeros((3, len(names), len(times)))
    ladder = Ladder(problem, times, rtol, budget)
    work = 0.0
    for run in ladder:
        work += run.cost
        end = ladder.outputs
        if end == len(times):
            whole_run = run
        sizes[:, :end] = np.abs(ladder.results[-1])
        scale = np.maximum(sizes, TROUGH * np.fmax.reduce(sizes, axis=1, keepdims=True)) + TINY
        results = [result[:, :end] for result in ladder.results]
        estimate = ladder.limit(run, results, scale[:, :end])
        best[:, :end], errors[:, :end] = estimate
        worst = estimate.relative_error(scale[:, :end])
        if len(results) < FEWEST_RUNS:
            continue
        if worst <= rtol:
            break
        for cut in _cuts(end) if worst < _NEARLY_RIGHT else ():
            later = ladder.limit(run, [result[:, cut:] for result in results], scale[:, cut:end])
            if later.relative_error(scale[:, cut:end]) <= rtol:
                best[:, cut:end], errors[:, cut:end] = later
                ladder.outputs = cut
                break
    stages = len(model.stages)
    best[:stages] = np.maximum(best[:stages], 0)
    failure = ladder.failure

    def errors_by_name() -> dict[str, Floats]:
        if failure:
            raise failure
        return dict(zip(names, errors, strict=True))

    problem = problem._replace(interval=whole_run.settings.interval * 2**whole_run.resolution.level)
    return Trajectory(
        time=times,
        series=dict(zip(names, best, strict=True)),
        late=functools.partial(_second_half, problem, whole_run, rtol),
        states=functools.partial(state_courses, whole_run),
        errors=errors_by_name,
        method=problem.method.name.lower(),
        rtol=rtol,
        work=work,
    )


def _cuts(outputs: int) -> list[int]:
    """From the earliest. Each leaves at least one output after time 0."""
    cuts = {max(int(share * outputs), 2) for share in _CUTS}
    return sorted(cut for cut in cuts if cut + _FEWEST_KEPT <= outputs)


def _second_half(problem: Problem, run: Run, rtol: float) -> SecondHalf:
    """With about one output for each of the run's steps that fall in it. They are read from those
    steps if there are enough, and otherwise from another run."""
    until = run.times[-1]
    resolution = run.resolution
    intervals = int(np.clip(run.solver.course.status.steps / 2, *_LATE_INTERVALS))
    coarsest = math.ceil(until / 2 / problem.interval - ROUNDOFF)
    if 0 < coarsest < intervals:  # in step with the cohorts, which would otherwise be made narrower
        intervals = coarsest << round(math.log2(intervals / coarsest))
    times = times_for_cycles(until, intervals)

    @functools.cache
    def at(resolution: Resolution) -> SecondHalf:
        series = Run(problem, times, resolution).solve(lambda _: None)
        assert series is not None  # it has no budget
        return SecondHalf.of(times, series, EARLY_TIMES, is_discrete=False)

    coarser = Resolution(resolution.level - 1, resolution.tolerance * 8)
    steps, traced = run.traced()
    # Between the steps on either side of an action there is nothing to interpolate.
    if problem.instants or np.sum(steps > until / 2) < _LATE_INTERVALS[0]:
        found = at(resolution)
    else:
        series = {name: _between_steps(times, steps, values) for name, values in traced.items()}
        found = SecondHalf.of(times, series, EARLY_TIMES, is_discrete=False)
    return found._replace(rtol=rtol, again=lambda: at(coarser))


def _between_steps(times: Floats, steps: Floats, values: Floats) -> Floats:
    """A parabola over each step, with the lesser of the curvatures at its ends, or none if they
    differ in sign (the minmod limiter). That is of third order, and does not ring at a jump."""
    step = np.clip(steps.searchsorted(times, "right") - 1, 0, len(steps) - 2)
    with np.errstate(all="ignore"):
        slopes = np.diff(values) / np.diff(steps)
        bends = np.pad(np.diff(slopes) / (steps[2:] - steps[:-2]), 1, "edge")
        bend = np.nan_to_num(np.median([bends[step], bends[step + 1], 0 * times], axis=0))
        slope = slopes[step] + bend * (times - steps[step + 1])
        return np.asarray(values[step] + slope * (times - steps[step]))
