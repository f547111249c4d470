"""What a model's actions mean for the choice of a method, and for its ranges and meshes."""

from __future__ import annotations

import math
from dataclasses import replace

from instar.continuous.acting import expressions_of
from instar.continuous.transport.plan import TransportPlan
from instar.errors import InputError
from instar.evaluation.evaluate import Known
from instar.expressions.trees import ONE, Expr, call, find
from instar.expressions.vocabulary import CHANGING
from instar.lifecycle.actions import Instant, effects_of
from instar.lifecycle.choices import stage_of
from instar.lifecycle.fates import Life, LifeCycle, Lives, Outcome
from instar.lifecycle.validity import trait_range
from instar.model.model import Model

_FREQUENT = 100
"""From this many times in a run, a release is a flow for the choice of a method."""


def _releases(cycle: LifeCycle, life: Life) -> list[Outcome]:
    return [own for action in cycle.actions for own in action.add if own.target == life.name]


def _changes(value: Expr) -> bool:
    return bool(find([value], *CHANGING))


def with_releases_as_founders(cycle: LifeCycle) -> Lives:
    """Both come all at once, so they ask the same of a method and a mesh. A trait whose value on
    arrival is not known before the run is put at the low end of its range."""
    found = dict(cycle.lives)
    for name, life in cycle.lives.items():
        released = []
        for release in _releases(cycle, life):
            pairs = zip(release.arrival, life.traits, strict=True)
            arrival = tuple(trait.low if _changes(value) else value for value, trait in pairs)
            released.append(release._replace(amount=ONE, arrival=arrival))
        if released:
            found[name] = replace(life, founders=(*life.founders, *released))
    return found


def at_release_points(plan: TransportPlan, stage: int) -> list[Expr]:
    """Conditions that switch at each fixed state of a release. With an edge there, every mesh
    shares the release between two cells alike, and the errors shrink evenly."""
    life = plan.lives[stage]
    own = [effect.release for effect in plan.effects if effect.release]
    return [
        call("lt", trait.leaf, value)
        for release in own
        if release.target == life.name
        for trait, value in zip(life.traits, release.arrival, strict=True)
        if not find([value], "draw")
    ]


def with_frequent_releases_as_flows(
    cycle: LifeCycle, lives: Lives, due: list[Instant], known: Known
) -> Lives:
    """Releases in a distribution need cohorts for each state and each time, as immigrants do.
    Endless ranges are left alone, since a grid may be unable to take them."""
    found = dict(lives)
    ranges = [
        trait_range(life, i, known) for life in lives.values() for i in range(len(life.traits))
    ]
    if any(math.isinf(high) for _, high in ranges):
        return found
    for position, action in enumerate(cycle.actions):
        if sum(position in instant.actions for instant in due) < _FREQUENT:
            continue
        for release in action.add:
            if find(release.arrival, "draw") and not any(map(_changes, release.arrival)):
                life = found[release.target]
                found[life.name] = replace(life, immigrants=(*life.immigrants, release))
    return found


def why_actions_need_grid(model: Model, cycle: LifeCycle) -> str | None:
    """Why cohorts cannot follow these actions, if they cannot."""
    for effect in effects_of(model, cycle.actions):
        if find(expressions_of(effect), "density"):
            return f"{effect.place} reads density()"
    rates = [rate for life in cycle.lives.values() for rate in life.rates()]
    crowded = {node.value[0] for node in find(rates, "density")}
    for life in cycle.lives.values():
        is_carried = any(find(route.arrival, "trait") for route in life.routes)
        for release in _releases(cycle, life):
            if life.name in crowded:
                return f"the cohorts of {stage_of(life)} may overlap, so they have no density"
            # Those who finish a stage together are pooled at their mean.
            if is_carried and len(life.traits) > 1 and find(release.arrival, "draw", *CHANGING):
                return f"those of {release.place} may finish with others in another state"
    return None


def check_releases_fit(cycle: LifeCycle, life: Life, position: int) -> None:
    """For an endless trait on a grid, which must end beyond where anyone gets."""
    for release in _releases(cycle, life):
        if _changes(release.arrival[position]):
            cause = (
                f"on a grid, an endless {life.traits[position].name} must be known before the run"
            )
            raise InputError(release.place, cause, "Give a finite range, or a fixed arrival.")
