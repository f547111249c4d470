"""Which stages lead to which, as far as the fates tell."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from instar.lifecycle.fates import Lives
from instar.lifecycle.interpret import life_cycle
from instar.model.fields import Frozen
from instar.model.model import Model, rebuilt
from instar.model.stage import Stage, altered


def reached_from(lives: Lives, origins: Collection[str]) -> set[str]:
    """These stages, and all that their individuals or their offspring may enter."""
    found = set(origins)
    waiting = list(origins)
    for name in waiting:  # which grows as we go
        new = {route.target for route in lives[name].routes} - found
        found |= new
        waiting += new
    return found


def bearing_on(model: Model, stages: Collection[str]) -> Model:
    """For individuals that do not affect each other: the model without the births of stages that
    never lead to these. The numbers in these are the same, and no boom elsewhere is followed."""
    lives = life_cycle(model).lives
    if len(stages) >= len(lives):
        return model
    idle = [name for name in lives if reached_from(lives, [name]).isdisjoint(stages)]
    if not idle:
        return model
    return rebuilt(model, stages={**model.stages, **{n: _barren(model.stages[n]) for n in idle}})


def _barren(stage: Stage) -> Stage:
    births: dict[str, Any] = {"produces": Frozen(), "clones": Frozen()}
    events = {name: replace(event, **births) for name, event in stage.events.items()}
    return altered(stage, events=Frozen(events), **births)
