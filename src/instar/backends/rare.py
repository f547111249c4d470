"""Long runs of a rare population."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from instar.backends.kinds import Kind, has_mesh, kind_of
from instar.errors import InputError, Undefined
from instar.lifecycle.interpret import life_cycle
from instar.model.model import Model
from instar.numerics import effort

if TYPE_CHECKING:
    from instar.numerics.log_growth import Measured, Schedule
    from instar.records import Record

_REPLICATES_FOR_SURFACES = 4
Groups = Sequence[Sequence[str]]


def effort_of_runs(model: Model) -> effort.Effort:
    if kind_of(model) is Kind.CONTINUOUS:
        from instar.continuous.trajectory import is_for_delays

        return effort.WITH_DELAYS if is_for_delays(model) else effort.WITH_TRANSPORT
    from instar.discrete.stochastic.rare_runs import has_changing_kernel

    affordable = effort.WITH_CHANGING_KERNEL if has_changing_kernel(model) else effort.IN_STEPS
    return affordable._replace(step=model.step)


def has_exact_period(rare: Model) -> bool:
    """Whether growth under its actions, in continuous time, is found without a run."""
    from instar.continuous.pulsed import has_constant_matrices
    from instar.lifecycle.long_run.actions.period import period_of, repeating

    try:
        return has_constant_matrices(rare, period_of(repeating(rare)))
    except InputError:  # the periods have no common multiple
        return False


def has_quick_runs(model: Model) -> bool:
    """Whether a few dozen more runs over some cycles can be afforded."""
    if kind_of(model) is not Kind.CONTINUOUS or not has_mesh(model):
        return True
    from instar.continuous.trajectory import is_for_delays

    return is_for_delays(model)


def for_rare_runs(rare: Model) -> Model:
    """In discrete time those take no actions, so any become a part of the step."""
    if kind_of(rare) is Kind.CONTINUOUS:
        return rare
    from instar.lifecycle.long_run.actions.folding import before_actions

    return before_actions(rare)


def rare_runs(
    models: Sequence[Model], groups: Groups, schedule: Schedule, seed: int, width: int, mesh: Any
) -> Measured:
    """The growth of each rare group in each of the models, which differ only in parameters."""
    if kind_of(models[0]) is Kind.CONTINUOUS:
        from instar.continuous import rare_runs as in_time

        return in_time.measure(models, groups, schedule, seed, width)
    assert not life_cycle(models[0]).actions, "see for_rare_runs"
    from instar.discrete.stochastic import rare_runs as in_steps

    return in_steps.measure(models, groups, schedule, seed, width, mesh)


def stochastic_surfaces(
    model: Model, part: Sequence[str], schedule: Schedule, seed: int, width: int
) -> Record:
    if kind_of(model) is Kind.CONTINUOUS:
        raise Undefined("they are worked out in discrete time; see parameters")
    from instar.discrete.stochastic.rare_runs import surfaces

    return surfaces(model, part, schedule, seed, min(width, _REPLICATES_FOR_SURFACES))
