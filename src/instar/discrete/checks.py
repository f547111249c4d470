"""What `check` looks for in a model in discrete time."""

from __future__ import annotations

from collections.abc import Iterator

from instar.discrete.demography.structure import structure_notices
from instar.discrete.kernels.mesh_choice import MeshChoice, steady_rates
from instar.discrete.kernels.mesh_transitions import MeshTransitions
from instar.discrete.projection.transitions import transitions_of
from instar.discrete.stepping.stepper import Stepper, initial_vector
from instar.errors import InputError, Notice, Undefined
from instar.lifecycle.interpret import has_state, life_cycle
from instar.lifecycle.long_run.actions.period import with_actions
from instar.lifecycle.many_traits import has_many_traits
from instar.model.model import Model
from instar.numerics.linear.spectrum import Spectrum


def check_steps(model: Model) -> list[Notice]:
    """Refuse impossible rates, and say what looks wrong."""
    if has_many_traits(model):
        from instar.discrete.stochastic.mesh_replicates import without_mesh

        stepper = without_mesh(transitions_of(model))
        initial_vector(stepper.transitions)
        return [*_stages_without_survival(model), *stepper.notices]
    if model.actions:
        _check_actions(model)
    if not model.stages:
        return []
    return [*_stages_without_survival(model), *_matrix_notices(model)]


def _check_actions(model: Model) -> None:
    """A stepper refuses, as it is made, what is impossible in any of its classes."""
    transitions = transitions_of(model)
    if has_state(model):
        transitions = MeshTransitions(transitions, MeshChoice(transitions).meshes(0))
    Stepper(transitions)


def _stages_without_survival(model: Model) -> Iterator[Notice]:
    for name, life in life_cycle(model).lives.items():
        stays = any(move.target == name for fate in life.fates for move in fate.moves)
        if life.duration is not None and not stays:
            message = f"Nobody survives a step in {name}: give it becomes.{name}."
            yield Notice("no_survival", message)


def _matrix_notices(model: Model) -> list[Notice]:
    has_actions = bool(model.actions)
    model = with_actions(model, ())  # what they would do when rare is no fault of the model
    rates = steady_rates(model)
    initial_vector(rates.transitions)
    try:
        try:
            matrix = rates.projection.matrix
        except InputError as error:
            if error.place != "t":
                raise
            # The rates never settle, so they are checked at the start.
            rates = steady_rates(model, at=0)
            matrix = rates.projection.matrix
        if rates.notices or has_state(model) or has_actions:
            return [notice for notice in rates.notices if notice.code == "survival_above_one"]
        return structure_notices(Spectrum(matrix), rates.layout)
    except Undefined:
        return []
