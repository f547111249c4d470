"""A deterministic run in discrete time, collected into series."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from instar import limits
from instar.arrays import Floats
from instar.discrete.kernels.mesh_choice import MeshChoice
from instar.discrete.kernels.mesh_transitions import MeshTransitions, eviction_notices
from instar.discrete.projection.transitions import transitions_of
from instar.discrete.stepping.movement import KernelMovement
from instar.discrete.stepping.stepper import Stepper, initial_vector
from instar.errors import InputError, Notice
from instar.lifecycle.interpret import has_state
from instar.model.matrix import MatrixStages
from instar.model.model import Model
from instar.numerics.trajectory import (
    EARLY_TIMES,
    SecondHalf,
    StateCourse,
    Trajectory,
    check_output_size,
)
from instar.progress import progress

_FLOOR = 1e-6
"""Values below this share of their series's peak are not held to a relative accuracy."""


def output_steps(
    model: Model, until: float, every: float | None
) -> tuple[int, list[int], list[Notice]]:
    """The number of steps, and those that are reported."""
    exact = until / model.step
    if exact > limits.STEPS:
        raise InputError("until", f"it is over {limits.STEPS:,} steps", "Use a shorter run.")
    steps, notices = int(exact + 1e-9 * max(exact, 1)), []
    if exact - steps > 1e-6:
        message = f"The run ends at t = {steps * model.step:g}, the last census before {until:g}."
        notices.append(Notice("last_census", message))
    stride = 1.0 if every is None else min(every / model.step, limits.STEPS)
    if abs(stride - round(stride)) > 1e-9 * stride:
        cause = f"{every:g} is not a whole number of steps"
        raise InputError("every", cause, f"Use a multiple of {model.step:g}.")
    return steps, [*range(0, steps, round(stride)), steps], notices


def census_times(steps: Floats | list[int], step: float) -> Floats:
    """Times without the noise of binary fractions: 0.3, not 0.30000000000000004."""
    return np.round(np.asarray(steps) * step, 12 - int(np.floor(np.log10(step))) - 3)


def starting_vector(stepper: Stepper) -> tuple[Floats, list[Notice]]:
    vector = initial_vector(stepper.transitions)
    stages = stepper.model.stages
    if isinstance(stages, MatrixStages) and stages.initial is None:
        message = "The run starts with one individual in each stage. Choose with --initial."
        return vector + 1, [Notice("initial", message)]
    can_arrive = stepper.transitions.immigrants or any(own.release for own in stepper.effects)
    if stages and not vector.any() and not can_arrive:
        return vector, [
            Notice("empty", "The population starts empty. Set initial, or use --initial.")
        ]
    return vector, []


def project(model: Model, until: float, every: float | None, rtol: float, mesh: Any) -> Trajectory:
    """With a state, the mesh is refined until two runs agree to `rtol`."""
    base = transitions_of(model)
    if not has_state(model):
        return _run(Stepper(base), until, every)
    choice = MeshChoice(base, mesh, founded=True)

    @functools.cache
    def at_level(level: int) -> Trajectory:
        return _run(Stepper(MeshTransitions(base, choice.meshes(level))), until, every)

    def gaps(level: int) -> dict[str, Floats]:
        coarse, fine = at_level(level).series, at_level(level + 1).series
        return {
            name: 2 * np.abs(values - fine[name]) + 1e-13 * np.abs(values)
            for name, values in coarse.items()
        }

    def is_settled(level: int) -> bool:
        for name, gap in gaps(level).items():
            size = np.abs(at_level(level + 1).series[name])
            if np.any(gap > rtol * (size + _FLOOR * np.nanmax(size, initial=0))):
                return False
        return True

    level = 0
    if not choice.fixed:
        while not is_settled(level) and choice.is_affordable(level + 2, until / model.step):
            level += 1
    run = at_level(0 if choice.fixed else level + 1)
    return replace(
        run,
        late=lambda: run.late()._replace(rtol=0 if choice.fixed else rtol),
        errors=lambda: gaps(level),
        rtol=None if choice.fixed else rtol,
    )


def _run(stepper: Stepper, until: float, every: float | None) -> Trajectory:
    model, layout = stepper.model, stepper.layout
    steps, shown, notices = output_steps(model, until, every)
    names = [*layout.names, *model.variables, *stepper.defines]
    check_output_size(len(shown), len(names))
    vector, starting = starting_vector(stepper)
    first_late = max(steps // 2, steps + 1 - limits.OUTPUT_VALUES // len(names))
    output, late = (
        np.full((rows, len(names)), np.nan) for rows in (len(shown), steps + 1 - first_late)
    )
    early_steps = range(0, first_late, max(first_late // EARLY_TIMES, 1))
    early = np.full((len(early_steps), len(names)), np.nan)
    structured = [name for name in stepper.transitions.lives if layout.axes(name)]
    keeps_state = structured and len(shown) * layout.size <= limits.OUTPUT_VALUES
    states = np.full((len(shown), layout.size if keeps_state else 0), np.nan)
    row = step = 0
    with progress("Simulating", steps) as advance:
        for step, census in enumerate(stepper.run(steps, vector)):
            if step == shown[row] or step >= first_late or step in early_steps:
                values = np.concatenate(
                    [layout.totals(census.vector), census.variables, census.defines]
                )
                if step >= first_late:
                    late[step - first_late] = values
                elif step in early_steps:
                    early[step // early_steps.step] = values
                if step == shown[row]:
                    output[row], states[row] = values, census.vector[: states.shape[1]]
                    row += 1
            advance(step)
    if step < steps:
        message = (
            f"The numbers overflow after t = {step * model.step:g}; later values are left empty."
        )
        notices.append(Notice("overflow", message))
    if isinstance(stepper.movement, KernelMovement):
        notices += eviction_notices(model, layout.by_stage(stepper.movement.most_evicted))

    def second_half() -> SecondHalf:
        times = census_times(np.arange(first_late, steps + 1.0), model.step)
        series = dict(zip(names, late.T, strict=True))
        earlier = dict(zip(names, early.T, strict=True))
        return SecondHalf(times, series, earlier, is_discrete=True)

    def distributions() -> dict[str, StateCourse]:
        if not keeps_state:
            return {}
        return {
            name: StateCourse(
                layout.axes(name), layout.densities(name, states[:, layout.span(name)])
            )
            for name in structured
        }

    return Trajectory(
        time=census_times(shown, model.step),
        series=dict(zip(names, output.T, strict=True)),
        late=second_half,
        states=distributions,
        notices=[*starting, *stepper.notices, *notices],
    )
