"""What kind of model this is, what it has, its equations and its checks."""

from __future__ import annotations

from enum import Enum
from typing import TYPE_CHECKING, Any

from instar.discrete.projection.transitions import transitions_of
from instar.errors import InputError, Notice, Undefined
from instar.expressions.trees import find
from instar.lifecycle.actions import check_constant_actions
from instar.lifecycle.interpret import all_roots, has_state, life_cycle
from instar.lifecycle.validity import check_constant_rates
from instar.model.matrix import MatrixStages
from instar.model.model import Model

if TYPE_CHECKING:
    pass

DEFAULT_RTOL = 1e-6
INDIVIDUAL_METHODS = ("exact", "leap")


class Kind(Enum):
    MATRIX = "discrete time, with stages and ages"
    KERNEL = "discrete time, with a continuous state: an integral projection model"
    CONTINUOUS = "continuous time"


def kind_of(model: Model) -> Kind:
    if model.time == "continuous":
        return Kind.CONTINUOUS
    return Kind.KERNEL if has_state(model) else Kind.MATRIX


# What a model has


def is_discrete(model: Model) -> bool:
    return kind_of(model) is not Kind.CONTINUOUS


def census_step(model: Model) -> float | None:
    """The time between censuses. Continuous time has none."""
    return None if kind_of(model) is Kind.CONTINUOUS else model.step


def has_mesh(model: Model) -> bool:
    """Whether its long run is found on a mesh, over a state, an age or a lag."""
    kind = kind_of(model)
    if kind is not Kind.CONTINUOUS:
        return kind is Kind.KERNEL
    lives = life_cycle(model).lives.values()
    return any(life.traits for life in lives) or bool(find(all_roots(model), "lag"))


def is_table(model: Model) -> bool:
    """Whether it was given as a matrix of numbers."""
    return isinstance(model.stages, MatrixStages)


def lacks_start(model: Model) -> bool:
    """Whether it is a matrix of numbers that came without an initial population."""
    return isinstance(model.stages, MatrixStages) and model.stages.initial is None


def is_split(model: Model) -> bool:
    """Whether survival and reproduction are apart."""
    return kind_of(model) is Kind.CONTINUOUS or transitions_of(model).is_split


def require_kernel(model: Model, option: str, remedy: str) -> None:
    if kind_of(model) is not Kind.KERNEL:
        raise InputError(option, "it is for stages with a state in discrete time", remedy)


def check_mesh(model: Model, mesh: Any) -> None:
    if mesh is not None:
        require_kernel(model, "mesh", "Use rtol.")


def refuse_actions(model: Model, what: str) -> None:
    if model.actions:
        raise InputError("actions", f"{what} cannot take them", "Write them as rates.")


def equations(model: Model) -> list[str]:
    from instar.lifecycle import continuous_equations, discrete_equations

    if kind_of(model) is Kind.CONTINUOUS:
        return [line.text for line in continuous_equations.equations(model)]
    return discrete_equations.equations(model)


def latex_equations(model: Model) -> list[str]:
    from instar.lifecycle import continuous_equations

    if kind_of(model) is not Kind.CONTINUOUS:
        raise Undefined("they are given in continuous time")
    return [line.latex for line in continuous_equations.equations(model)]


def check_rates(model: Model) -> list[Notice]:
    """Refuse impossible rates, and say what looks wrong."""
    check_constant_actions(model)
    if kind_of(model) is not Kind.CONTINUOUS:
        from instar.discrete.checks import check_steps

        return check_steps(model)
    check_constant_rates(model)
    return []
