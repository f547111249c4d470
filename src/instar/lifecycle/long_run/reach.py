"""Which stages lead to which, and models that keep only some of those ways."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from instar.evaluation.evaluate import Program, parameter_values
from instar.expressions.trees import ONE, TIME, Expr, call, find, times, walk
from instar.expressions.vocabulary import CHANGING
from instar.lifecycle.fates import Fate, Kind, Life, Litter, Outcome
from instar.lifecycle.interpret import life_cycle, origin_of, reinterpreted
from instar.lifecycle.long_run.limit import Limits
from instar.lifecycle.long_run.series import is_reading
from instar.model.fields import Frozen
from instar.model.model import Model, rebuilt
from instar.model.stage import Stage, altered

Arrows = Mapping[str, Collection[str]]
"""By stage, those that it leads to directly."""


def arrows_of(model: Model) -> dict[str, set[str]]:
    """A flow that the parameters make 0 leads nowhere."""
    is_null = Limits(model, ()).is_null
    arrows = {
        name: {route.target for route in life.routes if not is_null(route.rate)}
        for name, life in life_cycle(model).lives.items()
    }
    for added in _added(model):
        for name in arrows:
            if any(is_reading(node, [name]) for node in walk([added.amount])):
                arrows[name].add(added.target)
    return arrows


def _added(model: Model) -> list[Outcome]:
    return [added for action in life_cycle(model).actions for added in action.add]


def released(model: Model) -> list[str]:
    """The stages to which an action adds some even if nobody is there."""
    if not (added := _added(model)):
        return []
    limits = Limits(model, model.stages)
    return [own.target for own in added if not limits.is_null(limits.value(own.amount))]


def with_releases(model: Model) -> Model:
    """With a founder in place of each release that this model has lost, as the rare one has."""
    if not model.actions:
        return model
    lost = set(released(origin_of(model))) - set(released(model))
    stages = [name for name in model.stages if name in lost]
    return founded(model, stages, always=True) if stages else model


def reached_from(arrows: Arrows, origins: Iterable[str]) -> set[str]:
    """These stages, and all that they lead to."""
    waiting = list(origins)
    found = set(waiting)
    for name in waiting:  # which grows as we go
        new = set(arrows[name]) - found
        found |= new
        waiting += new
    return found


def parts_of(arrows: Arrows) -> list[list[str]]:
    """The groups of stages that all lead to each other: the strongly connected components."""
    reach = {name: reached_from(arrows, [name]) for name in arrows}
    parts = (tuple(n for n in arrows if n in reach[name] and name in reach[n]) for name in arrows)
    return [list(part) for part in dict.fromkeys(parts)]


def with_outcomes(life: Life, change: Callable[[Fate], Iterable[Outcome]]) -> Life:
    return replace(life, fates=tuple(f._replace(outcomes=tuple(change(f))) for f in life.fates))


def with_lives(model: Model, lives: Mapping[str, Life]) -> Model:
    cycle = life_cycle(model)
    return reinterpreted(model, cycle._replace(lives={**cycle.lives, **lives}))


def without_immigration(model: Model) -> Model:
    lives = life_cycle(model).lives
    closed = {name: replace(life, immigrants=()) for name, life in lives.items() if life.immigrants}
    return with_lives(model, closed) if closed else model


def parted(model: Model, parts: list[list[str]], time: float) -> Model:
    """From this time on nobody immigrates, and whoever would enter another part is lost. Each part
    that has been reached by then goes on at its own rate."""
    part_of = {name: position for position, part in enumerate(parts) for name in part}
    is_early = call("lt", TIME, time)

    def early(outcome: Outcome) -> Outcome:
        return outcome._replace(amount=times(is_early, outcome.amount))

    def cut(life: Life) -> Life:
        own = part_of[life.name]
        life = with_outcomes(
            life, lambda fate: (o if part_of[o.target] == own else early(o) for o in fate.outcomes)
        )
        return replace(life, immigrants=tuple(map(early, life.immigrants)))

    lives = life_cycle(model).lives
    if len(parts) == 1 and not any(life.immigrants for life in lives.values()):
        return model
    return with_lives(model, {name: cut(life) for name, life in lives.items()})


def started(model: Model) -> list[str]:
    """The stages that have founders."""
    known, found = parameter_values(model), []
    for name, life in life_cycle(model).lives.items():
        if life.densities or np.any(Program([own.amount for own in life.founders], known)({})):
            found.append(name)
    return found


def unreached(model: Model) -> list[str]:
    """The stages that neither founders nor immigrants lead to. Without either, none."""
    lives = life_cycle(model).lives
    start = [*started(model), *released(model)]
    start += [name for name, life in lives.items() if life.immigrants]
    reached = reached_from(arrows_of(model), start)
    return [name for name in lives if start and name not in reached]


def without_unreached(model: Model) -> Model:
    """Those stages have no offspring, so that a solver's rounding cannot found a population."""
    lives = life_cycle(model).lives
    idle = {name: with_outcomes(lives[name], lambda _: ()) for name in unreached(model)}
    return with_lives(model, idle) if idle else model


def founded(model: Model, stages: Collection[str], always: bool = False) -> Model:
    """If none of these stages has founders, or `always`, one more starts in each."""
    if not always and set(stages) & set(started(model)):
        return model
    lives = life_cycle(model).lives
    entering = [own for life in lives.values() for fate in life.fates for own in fate.outcomes]
    entering += [own for life in lives.values() for own in (*life.immigrants, *life.founders)]
    entering += _added(origin_of(model))

    def with_founder(life: Life) -> Life:
        arrivals = [own.arrival for own in entering if own.target == life.name]
        state = tuple(_starting_value(life, k, arrivals) for k in range(len(life.traits)))
        place = f"stages.{life.name}.initial"
        founder = Outcome(place, Kind.BIRTH, life.name, ONE, state, litter=Litter.EXACT)
        return replace(life, founders=(*life.founders, founder))

    return with_lives(model, {name: with_founder(lives[name]) for name in stages if name in lives})


def _starting_value(life: Life, position: int, arrivals: list[tuple[Expr, ...]]) -> Expr:
    """As others arrive, if that is the same for all; or else the middle of the range."""
    trait = life.traits[position]
    values = [arrival[position] for arrival in arrivals]
    fixed = [value for value in values if not find([value], *CHANGING, "trait", "new")]
    if trait.is_clock or not (fixed or np.isfinite(trait.high.value)):
        return trait.low
    return fixed[0] if fixed else (trait.low + trait.high) / 2


def bearing_on(model: Model, stages: Collection[str]) -> Model:
    """For individuals that do not affect each other: the model without the births of stages that
    never lead to these. The numbers in these are the same, and no boom elsewhere is followed."""
    if len(stages) >= len(life_cycle(model).lives):
        return model
    arrows = arrows_of(model)
    idle = [name for name in arrows if reached_from(arrows, [name]).isdisjoint(stages)]
    if not idle:
        return model
    return rebuilt(model, stages={**model.stages, **{n: _barren(model.stages[n]) for n in idle}})


def _barren(stage: Stage) -> Stage:
    births: dict[str, Any] = {"produces": Frozen(), "clones": Frozen()}
    events = {name: replace(event, **births) for name, event in stage.events.items()}
    return altered(stage, events=Frozen(events), **births)
