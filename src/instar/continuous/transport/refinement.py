"""Halving a structured model's resolution until successive runs, or their Richardson
extrapolations, agree to the accuracy that is wanted.

The sharp fronts that founders make are often the hardest part, and fade. So once the later outputs
are accurate they are kept, and finer runs stop short of them."""

from __future__ import annotations

import functools
import math

import numpy as np

from instar.arrays import Floats
from instar.continuous.transport.ladder import FEWEST_RUNS, USUAL_RTOL, Ladder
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
_LATE_INTERVALS = (500, 20_000)
"""The least and the most in the half of a run from which cycles are measured."""


def refine(
    model: Model, known: Known, times: Floats, rtol: float | None, method: str | None
) -> Trajectory:
    problem = problem_of(model, known, float(times[-1]), method)
    rtol = rtol or USUAL_RTOL[problem.method]
    names = list(dict.fromkeys(problem.series))
    best, errors, sizes = np.zeros((3, len(names), len(times)))
    ladder = Ladder(problem, times, rtol)
    for run in ladder:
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

    steps = whole_run.solver.course.status.steps
    problem = problem._replace(interval=whole_run.settings.interval * 2**whole_run.resolution.level)
    return Trajectory(
        time=times,
        series=dict(zip(names, best, strict=True)),
        late=functools.partial(_second_half, problem, times[-1], whole_run.resolution, steps, rtol),
        states=functools.partial(state_courses, whole_run),
        errors=errors_by_name,
        method=problem.method.name.lower(),
        rtol=rtol,
    )


def _cuts(outputs: int) -> list[int]:
    """From the earliest. Each leaves at least one output after time 0."""
    cuts = {max(int(share * outputs), 2) for share in _CUTS}
    return sorted(cut for cut in cuts if cut + _FEWEST_KEPT <= outputs)


def _second_half(
    problem: Problem, until: float, resolution: Resolution, steps: int, rtol: float
) -> SecondHalf:
    """With about one output for each of the `steps` that fall in it."""
    intervals = int(np.clip(steps / 2, *_LATE_INTERVALS))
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
    return at(resolution)._replace(rtol=rtol, again=lambda: at(coarser))
