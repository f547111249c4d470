"""A run in continuous time: choosing the method, the output times and the accuracy."""

from __future__ import annotations

import functools
import math

import numpy as np

from instar.arrays import Floats
from instar.continuous.delay.balance import why_not_uniform
from instar.continuous.delay.compartments import why_no_phases
from instar.environment import inputs
from instar.errors import InputError
from instar.evaluation.evaluate import Known, check_distributions, parameter_values
from instar.model.model import Model, scope_of
from instar.numerics.budget import WORK_PER_DELAY_STEP
from instar.numerics.trajectory import (
    EARLY_TIMES,
    SecondHalf,
    Trajectory,
    check_output_size,
    times_for_cycles,
)

_FEWEST_INTERVALS = 200
_ROUNDING = 1e-12
"""Times that differ by this share are the same."""
_TIME_DIGITS = 10
"""Output times keep this many digits of their spacing, so that 3 * 0.1 is shown as 0.3."""

_DEFAULT_RTOL = 1e-6
_FINEST = 1e-13
_COARSEST = 1e-2
"""The range of tolerances for a step of the delay solver."""
_CHECK_TIGHTER = 100
_CHECK_LOOSER = 10
"""The run that measures the error is this much tighter, or looser if there is no room for that."""
_LEAST_ROOM = 30
_ERROR_SAFETY = 2
_MAGNIFIED = 10
"""As a multiple of the tolerance. Beyond it, a third run joins in measuring the error."""

_LATE_PER_STEP = 20
_FEWEST_LATE = 4_000
_MOST_LATE = 200_000
"""The number of intervals at which the second half of a run is searched for cycles."""


def output_times(model: Model, until: float, every: float | None) -> Floats:
    """Multiples of `every`, and the end. By default there are 200 to 500 round intervals."""
    if until == 0:
        return np.zeros(1)
    if every is None:
        widest = until / _FEWEST_INTERVALS
        unit = 10.0 ** math.floor(math.log10(widest))
        every = unit * max(nice for nice in (1, 2, 5) if nice * unit <= widest * (1 + _ROUNDING))
    series = len(model.stages) + len(model.variables) + len(model.define)
    check_output_size(until / every + 2, series)
    times = np.arange(math.ceil(until / every * (1 - _ROUNDING)) + 1) * float(every)
    if every % 0.25 != 0:  # multiples of a quarter are exact already
        times = np.round(times, _TIME_DIGITS - 1 - math.floor(math.log10(every)))
    times[-1] = until
    return times


def integrate(
    model: Model, times: Floats, rtol: float | None, method: str | None, draws: Known | None = None
) -> Trajectory:
    """`draws` has the tables of the random inputs."""
    check_distributions(model)
    known = {**parameter_values(model), **inputs.tables(model, times[-1]), **(draws or {})}
    obstacle = _why_not_delays(model, known)
    if method in (None, "delay") and not obstacle:
        return _by_delays(model, known, times, rtol or _DEFAULT_RTOL)
    if method == "delay":
        remedy = "It needs the same rates for all in a stage. Leave the choice to Instar."
        raise InputError("method", f"delay does not apply: {obstacle}", remedy)
    from instar.continuous.transport.refinement import refine

    return refine(model, known, times, rtol, method)


def _why_not_delays(model: Model, known: Known) -> str:
    return scope_of(model).remember(why_not_uniform, model) or why_no_phases(model, known)


def is_for_delays(model: Model) -> bool:
    """Whether the quick solver for delay equations can take it."""
    return not _why_not_delays(model, parameter_values(model))


def _by_delays(model: Model, known: Known, times: Floats, rtol: float) -> Trajectory:
    """The error of a step is overestimated, so that with `rtol` for each the whole run usually
    keeps it. A second run, made when the error is asked for, measures whether it did."""
    from instar.continuous.delay.solver import solve_delays

    tolerance = min(max(rtol, _FINEST), _COARSEST)
    solution = solve_delays(model, known, times, tolerance)

    if tolerance >= _LEAST_ROOM * _FINEST:
        other = max(tolerance / _CHECK_TIGHTER, _FINEST)
    else:
        other = tolerance * _CHECK_LOOSER

    @functools.cache
    def second_half(accuracy: float) -> SecondHalf:
        count = min(max(_LATE_PER_STEP * solution.steps, _FEWEST_LATE), _MOST_LATE)
        fine = times_for_cycles(times[-1], count)
        series = solve_delays(model, known, fine, accuracy).series
        return SecondHalf.of(fine, series, EARLY_TIMES, is_discrete=False)

    def late() -> SecondHalf:
        return second_half(tolerance)._replace(rtol=rtol, again=lambda: second_half(other))

    def gaps_from(accuracy: float) -> dict[str, Floats]:
        check = solve_delays(model, known, times, accuracy).series
        return {name: np.abs(values - check[name]) for name, values in solution.series.items()}

    def errors() -> dict[str, Floats]:
        gaps = gaps_from(other)
        if _is_magnified(gaps, solution.series, tolerance):
            further = gaps_from(math.sqrt(tolerance * other))
            gaps = {name: np.maximum(gap, further[name]) for name, gap in gaps.items()}
        # Where breaks set the steps, the two runs agree better than either is right.
        floor = min(other, tolerance)
        return {
            name: _ERROR_SAFETY * gaps[name] + floor * np.abs(values)
            for name, values in solution.series.items()
        }

    return Trajectory(
        times,
        solution.series,
        late,
        notices=solution.notices,
        errors=errors,
        method="delay",
        rtol=rtol,
        work=WORK_PER_DELAY_STEP * (len(model.stages) + len(model.variables)) * solution.steps,
    )


def _is_magnified(gaps: dict[str, Floats], series: dict[str, Floats], tolerance: float) -> bool:
    """Whether the dynamics make much of small errors, as the empty time between generations does
    of rounding. A tighter run may then err alike, so that one gap is too small a sample."""
    return any(
        gap.max() > _MAGNIFIED * tolerance * np.abs(series[name]).max()
        for name, gap in gaps.items()
    )
