"""Runs of one problem at ever finer resolutions, and the limit towards which their results tend."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.continuous.transport.problem import Problem
from instar.continuous.transport.run import Resolution, Run
from instar.continuous.transport.solver import Method
from instar.errors import ComputationError, InputError
from instar.model.scope import is_constant
from instar.numerics.extrapolation import romberg
from instar.progress import progress

USUAL_RTOL = {Method.EBT: 1e-4, Method.GRID: 1e-4, Method.LESLIE: 1e-3}
FEWEST_RUNS = 3
"""It takes this many to show a rate of convergence."""
_ORDER = {Method.EBT: 2, Method.GRID: 2, Method.LESLIE: 1}
_CAUTION = {Method.EBT: 1, Method.GRID: 2, Method.LESLIE: 2}
"""A factor on the estimated error, for the methods that converge less regularly."""
_CAUTION_IF_UNEVEN = 2
"""So do all with actions or with development that varies, since an action or the end of a stage
then falls at another place in a cohort at each resolution."""
BUDGET = 6e9
"""Evaluations at a point: a run that needs more, about half a minute's worth, is not made."""
_FIRST_BUDGET = 10 * BUDGET
"""For the first two runs, without which there is no answer at all."""
_WORK_GROWTH = 3
"""The next level is expected to take at least this many times the work."""
_MOST_POINT_VALUES = 3e7
_MOST_LINKS = 5e6
"""A run that is larger than these is not refined, for want of memory."""
_MOST_LEVELS = 14
_COARSE_LEVELS = 3
"""These may fail where the model does not."""
_SKIPPED_LEVELS = 2
_MOST_STEPS_PER_COHORT = 500
"""So many first levels are skipped if they take more steps than this for each cohort and output."""
_RUNS_COMPARED = 4
_OTHER_ORDER = {Method.EBT: (3, (6.0, 11.0)), Method.GRID: (1, (1.8, 2.2))}
"""An order that is taken if differences between runs shrink by a ratio in its range. Cohorts show
theirs if few straddle a jump, and a grid if some arrivals pass straight through a stage."""
_MANY_STEPS = 4
"""With more than this many steps to a cohort, the cohorts limit the accuracy and the steps the
speed. So the tolerance of a step is then only halved, once it is below that of the result."""
_AMPLE_STEPS = 2
_AMPLE_TOLERANCE = 0.05
"""The same holds for this many steps, below this share of the result's tolerance."""
_LEAST_CLAIMED = 0.03
"""No error is claimed to be below this share of the tolerance."""
_UNSEEN_ERROR = 1e-6
"""While the outputs set the steps, runs share their error in time, which may be as much as this."""


class Estimate(NamedTuple):
    values: Floats
    errors: Floats

    def relative_error(self, scale: Floats) -> float:
        return float(np.nanmax(self.errors / scale, initial=0))


class Ladder:
    """Iterating makes the runs, for as long as they can be afforded. There are at least two."""

    def __init__(
        self, problem: Problem, times: Floats, rtol: float, budget: float = BUDGET
    ) -> None:
        self._budget = budget
        self._problem = problem
        self._times = times
        self._rtol = rtol
        self.outputs = len(times)
        """How many of the times the next run must reach. It may be lowered between runs."""
        self.results: list[Floats] = []
        """Of the last few runs, by series and time."""
        self.failure: ComputationError | None = None
        """If a run got stuck after coarser ones had finished."""

    def __iter__(self) -> Iterator[Run]:
        resolution = Resolution.at(0)
        peaks = None
        for level in range(_MOST_LEVELS):
            run = Run(self._problem, self._times, resolution, peaks)
            budget = self._budget if len(self.results) > 1 else _FIRST_BUDGET
            most_steps = self._most_steps(run)
            try:
                with progress(f"Simulating at resolution {level + 1}", run.until) as report:
                    series = run.solve(report, budget, self.outputs, most_steps)
            except (ComputationError, InputError) as failure:
                if level < _COARSE_LEVELS:
                    self.results = []
                    resolution = Resolution.at(level + 1)
                    continue
                if run.is_stuck and len(self.results) > 1 and isinstance(failure, ComputationError):
                    self.failure = failure
                    return
                raise
            if series is None and run.solver.course.status.steps > most_steps:
                resolution = Resolution.at(level + 1)
                continue
            if series is None:
                break
            self.results = [*self.results, np.array(list(series.values()))][-_RUNS_COMPARED:]
            if len(self.results) > 1:
                yield run
                if self._is_last_affordable(run):
                    return
            peaks = run.peaks()
            resolution = self._finer(run)
        if len(self.results) < 2:
            cause = "even the coarsest resolution takes too long"
            raise ComputationError("simulate", cause, "Shorten the run, or slow the fastest rate.")

    def _most_steps(self, run: Run) -> float:
        """Cohorts that are wider than a lifetime can make booms that the model does not have. Those
        take many times the steps of a finer run, and tell nothing."""
        is_first = not self.results and run.resolution.level < _SKIPPED_LEVELS
        if not is_first or run.on_grid or self._problem.knows_pace:
            return math.inf
        cohorts = run.until / run.settings.interval
        return _MOST_STEPS_PER_COHORT * (cohorts + len(self._times) + len(self._problem.stops))

    def _finer(self, run: Run) -> Resolution:
        """Steps matter as much as cohorts to a lag, whose past is joined by straight lines, and to
        a flow of leavers that is not corrected."""
        level, tolerance = run.resolution
        status = run.solver.course.status
        steps = status.steps / (status.closings + status.written)
        share = tolerance / self._rtol
        is_ahead = (steps > _MANY_STEPS and share < 1) or (
            steps > _AMPLE_STEPS and share < _AMPLE_TOLERANCE
        )
        plan = self._problem.plan
        needs_steps = plan.lags or not plan.adds_leavers_up
        if is_ahead and self._problem.method is Method.EBT and not needs_steps:
            return Resolution(level + 1, tolerance / 2)
        return Resolution(level + 1, tolerance / 8)

    def _is_last_affordable(self, run: Run) -> bool:
        covered = run.solver.course.status.time
        share = self._times[self.outputs - 1] / covered if covered else 1.0
        return bool(
            run.work * share * _WORK_GROWTH > self._budget
            or run.solver.field.points.size > _MOST_POINT_VALUES
            or len(run.solver.grid.links) > _MOST_LINKS
        )

    def limit(self, run: Run, readings: list[Floats], scale: Floats) -> Estimate:
        """From the same readings of each of the `results`, the last of which is that of `run`."""
        method = self._problem.method
        loses_order = method is Method.EBT and not self._problem.plan.adds_leavers_up
        if loses_order or self._problem.blurs_founders:
            method = Method.LESLIE  # which is of first order too
        best = Estimate(*romberg(readings, _ORDER[method], 1, scale))
        if method in _OTHER_ORDER:
            order, ratios = _OTHER_ORDER[method]
            if _shrinks_by(ratios, readings, scale):
                other = Estimate(*romberg(readings, order, 1, scale))
                best = min(best, other, key=lambda estimate: estimate.relative_error(scale))
        least = _LEAST_CLAIMED * self._rtol
        if run.settings.interval > np.diff(run.times).max(initial=0):
            least = max(least, _UNSEEN_ERROR)
        floor = least * scale * (readings[-1] != 0)
        clocks = [z for life in self._problem.plan.lives for z in life.traits if z.is_clock]
        is_uneven = self._problem.instants or not all(is_constant(z.growth) for z in clocks)
        caution = _CAUTION_IF_UNEVEN if is_uneven else _CAUTION[method]
        return Estimate(best.values, np.maximum(caution * best.errors, floor))


def _shrinks_by(ratios: tuple[float, float], readings: list[Floats], scale: Floats) -> bool:
    """It must be seen twice running."""
    changes = [np.nanmax(np.abs(step) / scale, initial=0) for step in np.diff(readings, axis=0)]
    least, most = ratios
    pairs = itertools.pairwise(changes)
    return len(changes) > 2 and all(least * fine < coarse < most * fine for coarse, fine in pairs)
