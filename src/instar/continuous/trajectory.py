"""A run in continuous time: choosing the method, the output times and the accuracy."""

from __future__ import annotations

import math

import numpy as np

from instar.arrays import Floats
from instar.continuous.delay.balance import has_uniform_stages
from instar.continuous.delay.compartments import has_simple_durations
from instar.environment import inputs
from instar.errors import InputError
from instar.evaluation.evaluate import Known, check_distributions, parameter_values
from instar.model.model import Model, scope_of
from instar.numerics.trajectory import Trajectory, check_output_size

_FINEST = 1e-13
_MOST_LATE = 200_000


def output_times(model: Model, until: float, every: float | None) -> Floats:
    """Multiples of `every`, and the end. By default there are 200 to 500 round intervals."""
    if until == 0:
        return np.zeros(1)
    if every is None:
        unit = 10.0 ** math.floor(math.log10(until / 200))
        every = unit * max(nice for nice in (1, 2, 5) if nice * unit <= until / 200 * (1 + 1e-12))
    check_output_size(
        until / every + 2, len(model.stages) + len(model.variables) + len(model.define)
    )
    times = np.arange(math.ceil(until / every * (1 - 1e-12)) + 1) * float(every)
    times = np.round(times, 9 - math.floor(math.log10(every))) if every % 0.25 else times
    times[-1] = until
    return times


def integrate(
    model: Model, times: Floats, rtol: float | None, method: str | None, draws: Known | None = None
) -> Trajectory:
    """`draws` has the tables of the random inputs."""
    check_distributions(model)
    known = {**parameter_values(model), **inputs.tables(model, times[-1]), **(draws or {})}
    uniform = scope_of(model).remember(has_uniform_stages, model) and has_simple_durations(
        model, known
    )
    if method == "delay" and not uniform:
        cause = (
            "delay needs rates that are the same for all in a stage, and fixed or gamma durations"
        )
        raise InputError("method", cause, "Leave the choice to Instar.")
    if uniform and method in (None, "delay"):
        return _by_delays(model, known, times, rtol or 1e-6)
    from instar.continuous.transport.refinement import refine

    return refine(model, known, times, rtol, method)


def _by_delays(model: Model, known: Known, times: Floats, rtol: float) -> Trajectory:
    """The error of a step is overestimated, so that with `rtol` for each the whole run usually
    keeps it. A second run, made when the error is asked for, measures whether it did."""
    from instar.continuous.delay.solver import solve_delays

    tolerance = min(max(rtol, _FINEST), 1e-2)
    solution = solve_delays(model, known, times, tolerance)

    def late() -> tuple[Floats, dict[str, Floats]]:
        count = min(max(20 * solution.steps, 4_000), _MOST_LATE)
        fine = np.linspace(times[-1] / 2, times[-1], count + 1)
        return fine, solve_delays(model, known, fine, tolerance).series

    def errors() -> dict[str, Floats]:
        other = tolerance / 100 if tolerance >= 30 * _FINEST else tolerance * 10
        check = solve_delays(model, known, times, max(other, _FINEST)).series
        return {
            name: 2 * np.abs(values - check[name]) + 1e-14 * np.abs(values)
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
    )
