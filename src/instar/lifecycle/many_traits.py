"""Stages with more traits than a mesh can cover, which need paths, cohorts or individuals."""

from __future__ import annotations

from collections.abc import Iterable

from instar import limits
from instar.errors import InputError, listing
from instar.lifecycle.choices import stage_of
from instar.lifecycle.fates import Life, Trait
from instar.lifecycle.interpret import life_cycle
from instar.model.model import Model

USE_INDIVIDUALS = "Use simulate --individuals or viability, which follow any number of traits."


def has_many_traits(model: Model) -> bool:
    lives = life_cycle(model).lives.values()
    in_steps = model.time == "discrete"
    return any(len(_on_mesh(life, in_steps)) > limits.MESH_TRAITS for life in lives)


def refuse_mesh(lives: Iterable[Life], user: str, remedy: str, in_steps: bool = False) -> None:
    """If a stage has too many traits for one. `user` names what needs the mesh."""
    for life in lives:
        names = [trait.name for trait in _on_mesh(life, in_steps)]
        if len(names) > limits.MESH_TRAITS:
            cause = (
                f"{user} needs a mesh, which covers at most {limits.MESH_TRAITS} traits, "
                f"and this stage has {len(names)} ({listing(names)})"
            )
            raise InputError(f"stages.{stage_of(life)}", cause, remedy)


def _on_mesh(life: Life, in_steps: bool) -> tuple[Trait, ...]:
    """In discrete time ages are whole classes, which need none."""
    return life.state if in_steps else life.traits
