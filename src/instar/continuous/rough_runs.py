"""Single runs that show the range and the period of a cycle, and are charged to a budget.

`simulate` refines until the whole course is accurate, and so must get the phase of the last cycle
right. The range and the period need far less, so here the caller chooses the resolution.
"""

from __future__ import annotations

import math

import numpy as np

from instar.arrays import Floats
from instar.continuous.trajectory import is_for_delays
from instar.evaluation.evaluate import parameter_values
from instar.model.model import Model
from instar.numerics.budget import WORK_PER_DELAY_STEP, Budget, OutOfWork
from instar.numerics.trajectory import EARLY_TIMES, SecondHalf, times_for_cycles

_FIRST_TOLERANCE = 1e-4
"""For a step of the delay solver. Each level takes a tenth of the last."""
_DELAY_OUTPUTS = 300
"""In each period. They are interpolated, so cost little."""

_FIRST_LEVEL = 2
"""Coarser cohorts make cycles of their own."""
_STEPS_PER_PERIOD = 6
"""The least at level 0, so that the resolution does not depend on the length of the run."""
_COHORT_OUTPUTS = 60
"""In each period. A step must land on each."""


def rough_run(model: Model, until: float, period: float, level: int, budget: Budget) -> SecondHalf:
    """Each `level` is finer than the last. `period` is about that of the cycle."""
    by_delays = is_for_delays(model)
    outputs = _DELAY_OUTPUTS if by_delays else _COHORT_OUTPUTS
    times = times_for_cycles(until, math.ceil(outputs * until / period / 2))
    if by_delays:
        series = _by_delays(model, times, level, budget)
    else:
        series = _by_cohorts(model, times, period, level, budget)
    return SecondHalf.of(times, series, EARLY_TIMES, is_discrete=False)


def _by_delays(model: Model, times: Floats, level: int, budget: Budget) -> dict[str, Floats]:
    from instar.continuous.delay.solver import solve_delays

    solution = solve_delays(model, parameter_values(model), times, _FIRST_TOLERANCE / 10**level)
    units = len(model.stages) + len(model.variables)
    budget.spend(WORK_PER_DELAY_STEP * units * solution.steps)
    return solution.series


def _by_cohorts(
    model: Model, times: Floats, period: float, level: int, budget: Budget
) -> dict[str, Floats]:
    from instar.continuous.transport.problem import problem_of
    from instar.continuous.transport.run import Resolution, Run

    class LimitedRun(Run):
        """It looks at the budget whenever the solver returns, also with an output."""

        def _reaches(self, output: int) -> bool:
            if self.cost > budget.left:
                raise OutOfWork(2 * self.cost)
            return super()._reaches(output)

    problem = problem_of(model, parameter_values(model), float(times[-1]), None)
    problem = problem._replace(interval=min(problem.interval, period / _STEPS_PER_PERIOD))
    run = LimitedRun(problem, times, Resolution.at(_FIRST_LEVEL + level))
    try:
        series = run.solve(lambda _: None)
    finally:
        budget.spend(run.cost)
    assert series is not None  # the solver's own budget is not used
    for stage in model.stages:
        series[stage] = np.maximum(series[stage], 0)
    return series
