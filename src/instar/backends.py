"""The one place that asks what kind of model this is."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from instar.arrays import Floats
from instar.discrete.kernels.mesh_choice import MeshChoice, has_state
from instar.discrete.kernels.mesh_transitions import MeshTransitions
from instar.discrete.projection.transitions import transitions_of
from instar.discrete.stepping.stepper import Stepper
from instar.discrete.stepping.trajectory import census_times, output_steps
from instar.errors import InputError, Notice
from instar.lifecycle.steps import leaping
from instar.model.model import Model
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.runs import Engine, Watch
from instar.numerics.trajectory import check_output_size


def dynamics_of(model: Model, at: float | None = None, mesh: Any = None) -> Dynamics:
    if model.time == "discrete":
        from instar.discrete.stepping.dynamics import DiscreteDynamics

        return DiscreteDynamics(model, at, mesh)
    from instar.continuous.galerkin.dynamics import ContinuousDynamics

    return ContinuousDynamics(model, at)


def engine_of(
    model: Model, options: Mapping[str, Any], watch: Watch
) -> tuple[Engine, Floats, list[Notice]]:
    """With the output times."""
    until, every, whole, seed = (
        options["until"],
        options.get("every"),
        options["individuals"],
        options["seed"],
    )
    method, notices = options.get("method"), list[Notice]()
    if (method in ("exact", "leap")) != bool(whole and method) or (
        method and model.time == "discrete"
    ):
        raise InputError(
            "method",
            "it does not fit this run",
            "In continuous time, whole individuals take exact or leap.",
        )
    if model.time == "continuous":
        from instar.continuous.individuals.replicates import EventReplicates, WeatherReplicates
        from instar.continuous.trajectory import output_times

        times = output_times(model, until, every)
        if method != "leap":
            return (
                (EventReplicates if whole else WeatherReplicates)(
                    model, times, watch, seed, dict(options)
                ),
                times,
                [],
            )
        every = float(times[min(1, len(times) - 1)]) or 1.0
        model = leaping(model, every, options.get("step"))
        notices.append(
            Notice(
                "leap",
                f"Events are taken in leaps of {model.step:g}; the error is proportional to that.",
            )
        )
    from instar.discrete.stochastic.mesh_replicates import AgentReplicates, MeshReplicates
    from instar.discrete.stochastic.replicates import ClassReplicates

    _, shown, found = output_steps(model, until, every)
    check_output_size(
        len(shown),
        1 + watch.series * (len(model.stages) + len(model.variables) + len(model.define)),
    )
    base = transitions_of(model)
    if whole and not is_split(model):
        raise InputError(
            "individuals",
            "survival and reproduction are not apart",
            "Say which entries are births with --reproduction.",
        )
    if not has_state(model):
        engine: Engine = ClassReplicates(Stepper(base), shown, watch, whole, seed)
    else:
        choice = MeshChoice(base, options.get("mesh"), founded=True)
        stepper = Stepper(MeshTransitions(base, choice.meshes(0 if choice.fixed else 1)))
        engine = (AgentReplicates if whole else MeshReplicates)(stepper, shown, watch, seed)
    return engine, census_times(shown, model.step), notices + found


def is_split(model: Model) -> bool:
    if model.time != "discrete":
        return True
    return transitions_of(model).is_split


def follows_individuals(model: Model, options: Mapping[str, Any]) -> bool:
    """Whether the work grows with the population, as it does not for counts."""
    if not options["individuals"] or options.get("method") == "leap":
        return False
    return model.time == "continuous" or has_state(model)
