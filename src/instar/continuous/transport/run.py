"""One run of a structured model at one resolution: driving the solver, and reading its results."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.continuous.acting import on_instants
from instar.continuous.failures import blow_up, stuck
from instar.continuous.transport import layout
from instar.continuous.transport.agenda import Agenda, around_lagged_jumps
from instar.continuous.transport.grid import Cell
from instar.continuous.transport.layout import Members
from instar.continuous.transport.marching import advance
from instar.continuous.transport.plan import ending_tables
from instar.continuous.transport.problem import Problem
from instar.continuous.transport.solver import Copy, Method, Settings, Solver, Stop
from instar.errors import ComputationError, InstarError
from instar.lifecycle.validity import ROUNDOFF
from instar.numerics.budget import WORK_PER_COHORT_STEP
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
_SOARING = 1e5
"""A relative rate of growth, times the length of the run, that only a blow-up reaches."""


class Snapshot(NamedTuple):
    time: float
    stages: list[Members]


class Resolution(NamedTuple):
    level: int
    """Each halves the longest step, and the cohorts or cells."""
    tolerance: float
    """For the relative error of a step."""

    @classmethod
    def at(cls, level: int) -> Resolution:
        return cls(level, _COARSEST_TOLERANCE / 8**level)


class Run:
    """`peaks` are those of a coarser run, if there was one."""

    def __init__(
        self, problem: Problem, times: Floats, resolution: Resolution, peaks: Floats | None = None
    ) -> None:
        level = resolution.level
        self.problem = problem
        self.times = times
        self.resolution = resolution
        self.is_stuck = False
        """Whether it failed although its numbers were ordinary."""
        self.until = float(times[-1]) or 1.0
        self.on_grid = problem.method is Method.GRID
        self.snapshots: list[Snapshot] = []
        self.edges = layout.cell_edges(problem, level)
        plan = problem.plan
        self.settings = Settings(
            method=int(problem.method),
            interval=_in_step_with(times, problem.interval) / 2**level,
            tolerance=resolution.tolerance,
            instant=_INSTANT * self.until,
            uses_endings=plan.uses_endings,
            sums_between_steps=plan.sums_between_steps,
            corrects_leavers=plan.adds_leavers_up,
            closes_evenly=problem.method is Method.LESLIE and plan.needs_spread,
            rows=plan.rows,
        )
        self._known = dict(problem.known)
        for life in plan.lives:
            if life.drawn_duration is not None:
                self._known |= ending_tables(life, problem.known, self.settings.interval)
        shown = self._just_after(on_instants(times, problem.instants))
        acting = self._just_after(np.array([instant.time for instant in problem.instants]))
        lagged = around_lagged_jumps(problem, float(times[-1]), self.settings.instant)
        outputs = np.concatenate([shown, acting, lagged, problem.stops])
        landings, places = np.unique(outputs, return_inverse=True)
        self._asked = places[: len(times)]
        self.solver = layout.new_solver(
            problem, level, self.edges, self.settings, self._known, landings
        )
        due = landings.searchsorted(acting).tolist()
        self._agenda = Agenda(problem, self.solver, due, level, self.edges)
        if peaks is not None:
            self.solver.course.expected[peaks > 0] = peaks[peaks > 0]

    def _just_after(self, times: Floats) -> Floats:
        """If anything can jump, outputs come just after a jump that falls exactly on them."""
        plan = self.problem.plan
        has_founders = any(life.founders and life.traits for life in plan.lives)
        if not (plan.switch_count or plan.effects or (has_founders and not self.on_grid)):
            return times
        return np.where(times > 0, times + _JUST_AFTER * self.settings.instant, 0)

    @property
    def work(self) -> float:
        """So far, in evaluations at a point."""
        return float(self.solver.course.status.work)

    @property
    def cost(self) -> float:
        """The same, with the fixed work of each step."""
        return self.work + WORK_PER_COHORT_STEP * float(self.solver.course.status.steps)

    def peaks(self) -> Floats:
        """The largest size among the outputs so far, of each stage and variable."""
        course = self.solver.course
        return np.abs(course.results[: len(course.expected)]).max(axis=1)

    def solve(
        self,
        report: Callable[[float], None],
        budget: float = math.inf,
        outputs: int | None = None,
        most_steps: float = math.inf,
    ) -> dict[str, Floats] | None:
        """Each series at the output times, or at this many of them. None if that would take more
        work than the budget, or more steps than are allowed."""
        announce_compiling(advance, "the solver for ages and sizes")
        status = self.solver.course.status
        count = outputs or len(self.times)
        end = float(self.times[count - 1]) or 1.0
        spaced = np.linspace(1, count, min(count, _MOST_SNAPSHOTS)).round().astype(int)
        for output in spaced - 1:
            while not self._reaches(output):
                if self.work > budget * min(_HEAD_START + status.time / end, 1):
                    return None
                report(status.time)
            if status.steps > most_steps:
                return None
            if count == len(self.times):
                self.snapshots.append(Snapshot(self.times[output], self._members()))
        return self._by_name(self.solver.course.results[:, self._asked[:count]])

    def traced(self) -> tuple[Floats, dict[str, Floats]]:
        """The times of the steps so far, and each series at them."""
        course = self.solver.course
        times, *series = course.trace[: course.status.traced].T
        return times, self._by_name(series)

    def _by_name(self, results: Iterable[Floats]) -> dict[str, Floats]:
        """The branches of a stage are added up."""
        series: dict[str, Floats] = {}
        for name, values in zip(self.problem.series, results, strict=True):
            series[name] = series[name] + values if name in series else values
        return series

    def _reaches(self, output: int) -> bool:
        """Go on for a while towards an output, and say whether it has been written."""
        status = self.solver.course.status
        wanted = int(self._asked[output])
        if status.written <= wanted:
            self._advance(self._agenda.next_landing(wanted))
        if self._agenda.is_due(self.solver.course):
            self.solver = self._agenda.act(self.solver, self._rewritten)
        return bool(status.written > wanted)

    def _advance(self, landing: int) -> None:
        stop = advance(self.solver, landing + 1)
        self.problem.plan.raise_failure()
        if stop == Stop.BAD_RATE and self._agenda.is_due(self.solver.course):
            return  # the actions may mend it, and the rates are checked again before the next step
        if stop in (Stop.BAD_RATE, Stop.NO_STEP, Stop.BAD_PULSE):
            raise self._failure(stop)
        if stop == Stop.FULL:
            self.solver = layout.with_more_room(self.problem, self.solver)

    def _rewritten(self, solver: Solver, landing: int) -> Solver:
        """Once it has written the output at its present time."""
        self.solver = solver
        while solver.course.status.written <= landing:
            self._advance(landing)
        return self.solver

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
        self.is_stuck = stop == Stop.NO_STEP and not self._is_blowing_up()
        failure = stuck if self.is_stuck else blow_up
        return failure(self.problem.model, self.problem.series[culprit], time)

    def _is_blowing_up(self) -> bool:
        """When no step can be taken: whether any series, or its slope, is out of bounds."""
        course = self.solver.course

        def totals(copy: Copy) -> Floats:
            numbers = zip(
                course.values[copy, :, Cell.NUMBER], self.solver.train.counts, strict=True
            )
            return np.append([own[:count].sum() for own, count in numbers], course.variables[copy])

        with np.errstate(all="ignore"):
            values = totals(Copy.START)
            slopes = totals(Copy.FIRST_SLOPE)
            is_soaring = np.sign(values) * slopes * self.until > _SOARING * np.abs(values)
            ahead = totals(Copy.SLOPE)
        return bool(is_soaring.any() or not np.isfinite([values, slopes, ahead]).all())


def _in_step_with(times: Floats, interval: float) -> float:
    """The longest interval, up to this one, that divides the outputs' spacing, or will do when
    it has been halved often enough."""
    if len(times) < 2:
        return interval
    spacing = float(np.median(np.diff(times)))
    if interval < spacing:
        return spacing / math.ceil(spacing / interval - ROUNDOFF)
    return spacing * 2.0 ** math.floor(math.log2(interval / spacing) + ROUNDOFF)
