"""Runs without chance, and the accuracy that each kind of model can afford."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from instar import limits
from instar.arrays import Floats
from instar.backends.kinds import DEFAULT_RTOL, INDIVIDUAL_METHODS, Kind, kind_of
from instar.discrete.projection.transitions import transitions_of
from instar.errors import InputError
from instar.lifecycle.interpret import has_state
from instar.model.model import Model

if TYPE_CHECKING:
    from instar.numerics.trajectory import Trajectory

_FEWEST_COMPILED_STEPS = 300
"""A fit makes hundreds of runs. With this many steps in each, they repay compiling the rates."""


def run(
    model: Model,
    until: float,
    every: float | None = None,
    rtol: float | None = None,
    method: str | None = None,
    mesh: Any = None,
) -> Trajectory:
    if method in INDIVIDUAL_METHODS:
        raise InputError("method", f"{method} is for whole individuals", "Add --individuals.")
    if kind_of(model) is Kind.CONTINUOUS:
        from instar.continuous.trajectory import integrate, output_times

        return integrate(model, output_times(model, until, every), rtol, method)
    from instar.discrete.stepping.trajectory import project

    if method is not None:
        raise InputError("method", "these are methods for continuous time", "Leave it out.")
    return project(model, until, every, rtol or DEFAULT_RTOL, mesh)


def run_at(model: Model, times: Floats, rtol: float) -> Trajectory:
    """In continuous time, with output at these times, of which the first is 0."""
    from instar.continuous.trajectory import integrate

    return integrate(model, times, rtol, None)


def series_at(model: Model, names: Sequence[str], times: Floats, rtol: float) -> Floats:
    """A run with a row for each named series, and a column for each of the times."""
    if kind_of(model) is Kind.CONTINUOUS:
        from instar.continuous.trajectory import integrate

        # The run must start at 0, whether or not that time is wanted.
        distinct, places = np.unique(np.append(times, 0), return_inverse=True)
        series = integrate(model, distinct, rtol, None).series
        places = places[:-1]
    elif _is_worth_compiling(model, times.max() / model.step):
        from instar.discrete.stochastic.replicates import expected_series

        steps, places = np.unique(np.round(times / model.step).astype(int), return_inverse=True)
        series = expected_series(model, steps.tolist())
    else:
        series = run(model, float(times.max()), rtol=rtol).series
        places = np.round(times / model.step).astype(int)
    return np.array([series[name][places] for name in names])


def _is_worth_compiling(model: Model, steps: float) -> bool:
    if kind_of(model) is not Kind.MATRIX or steps < _FEWEST_COMPILED_STEPS:
        return False
    return transitions_of(model).layout.size <= min(steps, limits.RANDOM_CLASSES)


def usual_rtol(model: Model) -> float | None:
    """That of a run by default, unless it is left to a method for structured stages."""
    if kind_of(model) is Kind.CONTINUOUS:
        from instar.continuous.trajectory import is_for_delays

        return DEFAULT_RTOL if is_for_delays(model) else None
    return DEFAULT_RTOL


def rough_rtol(model: Model) -> float:
    """Enough to see the range and the period of a long run."""
    return 1e-2 if has_state(model) else 1e-5


def affordable_rtol(model: Model) -> float:
    """As tight as the model's method can afford over hundreds of runs."""
    if kind_of(model) is not Kind.CONTINUOUS:
        return DEFAULT_RTOL
    return 1e-3 if has_state(model) else 1e-8
