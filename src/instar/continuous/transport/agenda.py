"""Where a run with actions must stop, and what is done to its solver there.

The solver stops just after each instant, so that whoever finishes a stage at that very time has
done so. It writes the output, the actions change its state, and it writes the output again.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np

from instar.arrays import Floats
from instar.continuous.acting import Actor
from instar.continuous.transport.layout import Edges, lag_lengths
from instar.continuous.transport.problem import Problem
from instar.continuous.transport.pulses import Cells, Cohorts
from instar.continuous.transport.solver import Course, Method, Solver

_BESIDE_JUMP = 2
"""In instants: how far on either side of a jump in a lag the steps end."""


def around_lagged_jumps(problem: Problem, until: float, instant: float) -> Floats:
    """Times just before and after each action reaches a lag, so that no step holds the jump."""
    times = [own.time for own in problem.instants]
    lengths = lag_lengths(problem.plan, problem.known)
    images = np.unique(np.add.outer(times, lengths[lengths > 0]))
    images = images[np.diff(images, prepend=0) > instant]
    sides = np.add.outer(images, [-_BESIDE_JUMP * instant, _BESIDE_JUMP * instant]).ravel()
    return sides[(sides > 0) & (sides < until)]


class Agenda:
    """The instants that are still to come in one run."""

    def __init__(
        self, problem: Problem, solver: Solver, landings: list[int], level: int, edges: list[Edges]
    ) -> None:
        """`landings` has the place of each instant among the solver's outputs."""
        self._due = deque(zip(landings, problem.instants, strict=True))
        self._actor = Actor(problem.plan.effects, problem.known)
        self._population: Cells | Cohorts
        if problem.method is Method.GRID:
            self._population = Cells(problem, solver, edges)
        else:
            self._population = Cohorts(problem, solver, level)
        self._announce(solver.course)

    def _announce(self, course: Course) -> None:
        course.status.next_action = course.times[self._due[0][0]] if self._due else np.inf

    def next_landing(self, output: int) -> int:
        """This output, or an earlier one at which actions are due."""
        return min(output, self._due[0][0]) if self._due else output

    def is_due(self, course: Course) -> bool:
        return bool(self._due) and course.status.written > self._due[0][0]

    def act(self, solver: Solver, write: Callable[[Solver, int], Solver]) -> Solver:
        """`write` has a solver write an output at its present time. Either may enlarge it."""
        landing, instant = self._due.popleft()
        self._announce(solver.course)
        state = self._population.stop(solver)
        if not self._actor.act(instant, state, self._population):
            return solver
        solver = self._population.solver
        status = solver.course.status
        status.has_acted = True
        status.written = landing
        _end_past(solver.course, instant.time - solver.settings.instant)
        solver = write(solver, landing)
        _end_past(solver.course, instant.time)
        return solver


def _end_past(course: Course, time: float) -> None:
    """Move the lags' latest values back to this time, in place of any since. Done before and after
    the actions, it puts their jump just before the instant."""
    count = course.status.recorded
    if count:
        last = min(int(course.past_times[:count].searchsorted(time)), count - 1)
        course.past_times[last] = time
        course.past[:, last] = course.past[:, count - 1]
        course.status.recorded = last + 1
