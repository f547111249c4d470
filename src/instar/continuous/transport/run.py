"""One run of a structured model at one resolution: driving the solver, and reading its results."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.continuous.failures import blow_up
from instar.continuous.transport import layout
from instar.continuous.transport.grid import Cell
from instar.continuous.transport.layout import Members
from instar.continuous.transport.marching import advance
from instar.continuous.transport.plan import ending_tables
from instar.continuous.transport.problem import Problem
from instar.continuous.transport.solver import Copy, Method, Settings, Stop
from instar.errors import ComputationError, InstarError
from instar.progress import announce_compiling

_MOST_SNAPSHOTS = 101
_COARSEST_TOLERANCE = 0.03
"""For the error of a step. Like that error, it falls eightfold when the step is halved."""
_INSTANT = 2e-11
"""As a share of the run: well above the round-off in times, and far below any error."""
_JUST_AFTER = 8
"""In instants. The solver takes a few to pass a jump."""
_HEAD_START = 0.2
"""The share of its budget by which a run may be ahead of spending it evenly."""


class Snapshot(NamedTuple):
    time: float
    stages: list[Members]


class Run:
    """Each `level` halves the steps, and the cohorts or cells."""

    def __init__(self, problem: Problem, times: Floats, level: int) -> None:
        self.problem = problem
        self.times = times
        self.level = level
        self.until = float(times[-1]) or 1.0
        self.on_grid = problem.method is Method.GRID
        self.snapshots: list[Snapshot] = []
        self.edges = layout.cell_edges(problem, level)
        plan = problem.plan
        self.settings = Settings(
            method=int(problem.method),
            interval=problem.interval / 2**level,
            tolerance=_COARSEST_TOLERANCE / 8**level,
            instant=_INSTANT * self.until,
            uses_endings=plan.uses_endings,
            corrects_leavers=plan.adds_leavers_up,
            closes_evenly=problem.method is Method.LESLIE and plan.needs_spread,
            rows=plan.rows,
        )
        self._known = dict(problem.known)
        for life in plan.lives:
            if life.drawn_duration is not None:
                self._known |= ending_tables(life, problem.known, self.settings.interval)
        outputs = np.append(self._output_times(), problem.stops)
        landings, places = np.unique(outputs, return_inverse=True)
        self._asked = places[: len(times)]
        self.solver = layout.new_solver(
            problem, level, self.edges, self.settings, self._known, landings
        )

    def _output_times(self) -> Floats:
        """If anything can jump, outputs come just after a jump that falls exactly on them."""
        plan = self.problem.plan
        has_founders = any(life.founders and life.traits for life in plan.lives)
        if not (plan.switch_count or (has_founders and not self.on_grid)):
            return self.times
        return np.where(self.times > 0, self.times + _JUST_AFTER * self.settings.instant, 0)

    @property
    def work(self) -> float:
        """So far, in evaluations at a point."""
        return float(self.solver.course.status.work)

    def solve(
        self, report: Callable[[float], None], budget: float = math.inf
    ) -> dict[str, Floats] | None:
        """Each series at the output times, or None if it would take more than this much work."""
        announce_compiling(advance, "the solver for ages and sizes")
        status = self.solver.course.status
        count = len(self.times)
        spaced = np.linspace(1, count, min(count, _MOST_SNAPSHOTS)).round().astype(int)
        for output in spaced - 1:
            while not self._reaches(output):
                if self.work > budget * min(_HEAD_START + status.time / self.until, 1):
                    return None
                report(status.time)
            self.snapshots.append(Snapshot(self.times[output], self._members()))
        series: dict[str, Floats] = {}
        results = self.solver.course.results[:, self._asked]
        for name, values in zip(self.problem.series, results, strict=True):
            series[name] = series[name] + values if name in series else values
        return series

    def _reaches(self, output: int) -> bool:
        """Go on for a while towards an output, and say whether it has been written."""
        stop = advance(self.solver, int(self._asked[output]) + 1)
        self.problem.plan.raise_failure()
        if stop in (Stop.BAD_RATE, Stop.BLOWN_UP, Stop.BAD_PULSE):
            raise self._failure(stop)
        if stop == Stop.FULL:
            self.solver = layout.with_more_room(self.problem, self.solver)
        return bool(stop == Stop.REACHED)

    def _members(self) -> list[Members]:
        train = self.solver.train
        values = train.shape
        if self.on_grid:
            values = self.solver.course.values[Copy.START, :, : Cell.NUMBER + 1]
        return [
            Members(values[stage, :, :count].copy(), train.notes[stage, :count].copy())
            for stage, count in enumerate(train.counts)
        ]

    def _failure(self, stop: Stop) -> InstarError:
        """An infinite rate is left to be called a blow-up, which is what usually makes it so."""
        field = self.solver.field
        course = self.solver.course
        time = course.status.time
        if stop == Stop.BAD_PULSE:
            return ComputationError(
                f"stages.{self.problem.series[course.status.culprit]} at t = {time:.6g}",
                "individuals finish this stage all at once, and cohorts cannot pass such a pulse "
                "of entries() or deaths() to a lag, a per-capita rate or a curved function",
                "Spread the founders over ages, or use --method grid.",
            )
        for limit, value in self.problem.plan.broken_limits(field, self._known):
            # After a blow-up the field holds a trial state, in which a rate may well be negative.
            if math.isnan(value) or (stop == Stop.BAD_RATE and value < math.inf):
                return limit.refusal(value, f" at t = {time:.6g}")
        culprit = course.status.culprit
        if stop == Stop.BAD_RATE:
            state = field.whole[: len(course.values[Copy.START]) + len(course.peaks), 0]
            culprit = np.argmax(np.where(np.isnan(state), np.inf, np.abs(state)))
        return blow_up(self.problem.model, self.problem.series[culprit], time)
