"""The engines of random runs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from instar.arrays import Floats
from instar.backends.kinds import INDIVIDUAL_METHODS, Kind, is_split, kind_of
from instar.discrete.projection.transitions import transitions_of
from instar.errors import InputError, Notice, unused_option
from instar.lifecycle.many_traits import has_many_traits
from instar.model.model import Model

if TYPE_CHECKING:
    from collections.abc import Mapping

    from instar.numerics.runs import Engine, Watch
    from instar.numerics.spells import Conditions


class RandomEngine(NamedTuple):
    engine: Engine
    times: Floats
    """Of the output."""
    notices: list[Notice]


def random_engine(
    model: Model, options: Mapping[str, Any], watch: Watch, conditions: Conditions
) -> RandomEngine:
    """For the options `until`, `every`, `individuals`, `seed`, `method`, `step` and `mesh`. With
    any `conditions`, the engine is a `Watcher`."""
    method = options.get("method")
    is_continuous = kind_of(model) is Kind.CONTINUOUS
    if method and not (is_continuous and options["individuals"] == (method in INDIVIDUAL_METHODS)):
        remedy = "In continuous time, whole individuals take exact or leap."
        raise InputError("method", "it does not fit this run", remedy)
    if not is_continuous:
        return _in_steps(model, options, watch, conditions)

    from instar.continuous.individuals.expected import WeatherReplicates
    from instar.continuous.individuals.replicates import EventReplicates
    from instar.continuous.trajectory import output_times

    times = output_times(model, options["until"], options.get("every"))
    if method == "leap":
        return _in_leaps(model, times, options, watch, conditions)
    replicates = EventReplicates if options["individuals"] else WeatherReplicates
    engine = replicates(model, times, watch, options["seed"], dict(options), conditions)
    return RandomEngine(engine, times, [])


def _in_leaps(
    model: Model, times: Floats, options: Mapping[str, Any], watch: Watch, conditions: Conditions
) -> RandomEngine:
    from instar.lifecycle.steps import leaping

    every = float(times[1]) if len(times) > 1 else 1.0
    is_chosen = options.get("every") is not None
    leaps = leaping(model, options["until"], every, is_chosen, options.get("step"))
    found = _in_steps(leaps.model, {**options, "every": leaps.every}, watch, conditions)
    return found._replace(notices=[*leaps.notices, *found.notices])


def _in_steps(
    model: Model, options: Mapping[str, Any], watch: Watch, conditions: Conditions
) -> RandomEngine:
    from instar.discrete.kernels.mesh_choice import MeshChoice
    from instar.discrete.kernels.mesh_transitions import MeshTransitions
    from instar.discrete.stepping.stepper import Stepper
    from instar.discrete.stepping.trajectory import census_times, output_steps
    from instar.discrete.stochastic.mesh_replicates import (
        AgentReplicates,
        MeshReplicates,
        without_mesh,
    )
    from instar.discrete.stochastic.replicates import ClassReplicates
    from instar.discrete.stochastic.watcher import StepWatcher
    from instar.numerics.trajectory import check_output_size

    is_whole = options["individuals"]
    seed = options["seed"]
    _, shown, notices = output_steps(model, options["until"], options.get("every"))
    series = len(model.stages) + len(model.variables) + len(model.define)
    check_output_size(len(shown), 1 + series if watch.series else 1)
    if is_whole and not is_split(model):
        remedy = "Say which entries are births with --reproduction."
        raise InputError("individuals", "survival and reproduction are not apart", remedy)
    transitions = transitions_of(model)
    is_watched = bool(conditions.tests)
    engine: ClassReplicates | MeshReplicates
    if kind_of(model) is Kind.MATRIX:
        engine = ClassReplicates(Stepper(transitions), shown, watch, is_whole, seed, is_watched)
    else:
        if is_whole and has_many_traits(model):
            stepper = without_mesh(transitions)
            if options.get("mesh") is not None:
                notices = [*notices, unused_option("mesh", "these individuals need none")]
        else:
            choice = MeshChoice(transitions, options.get("mesh"), founded=True)
            stepper = Stepper(MeshTransitions(transitions, choice.meshes(0 if choice.fixed else 1)))
        seen = list(range(shown[-1] + 1)) if is_watched else shown
        watch = watch._replace(series=watch.series or is_watched)
        engine = (AgentReplicates if is_whole else MeshReplicates)(stepper, seen, watch, seed)
    watcher = StepWatcher(engine, shown, conditions) if is_watched else engine
    return RandomEngine(watcher, census_times(shown, model.step), notices)


def follows_individuals(model: Model, options: Mapping[str, Any]) -> bool:
    """Whether the work grows with the population, as it does not for counts."""
    if not options["individuals"] or options.get("method") == "leap":
        return False
    return kind_of(model) is not Kind.MATRIX


def way_to_follow_any_number(model: Model) -> str:
    """The flags that replace individuals, followed one by one, with counts."""
    if kind_of(model) is Kind.CONTINUOUS:
        return "in continuous time, --method leap"
    return "--no-individuals"
