"""The option `initial`, where it gives counts."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from instar.errors import InputError, Notice, listing, located
from instar.expressions.trees import ONE, call, leaf, number
from instar.lifecycle.groups.levels import Grouping
from instar.model import fields
from instar.model.fields import Frozen
from instar.model.flows import Group
from instar.model.from_matrices import counts_by_stage
from instar.model.matrix import MatrixStages
from instar.model.model import Model, rebuilt, with_warnings
from instar.model.scope import as_parsed
from instar.model.stage import Stage, altered, traits


def with_initial(model: Model, counts: Any) -> Model:
    """By name, `counts` may also hold variables and single levels, as the values of a result do."""
    if isinstance(counts, str | os.PathLike) or hasattr(counts, "provenance"):
        remedy = "Only simulate and viability can start from a state that is worked out."
        raise InputError("", "here it must be counts", remedy)
    grouping = Grouping(model)
    named: dict[str, float] = {}
    if isinstance(counts, Mapping):
        members = [
            own for name in grouping.by.keys() - model.inputs for own in grouping.members(name)
        ]
        fields.table(counts, [*model.stages, *members, *model.variables, *model.define])
        named = dict(
            fields.each({n: v for n, v in counts.items() if n not in model.define}, fields.real)
        )
        if not named and counts:
            raise InputError("", "a definition follows from the rest", "Name stages or variables.")
        counts = {name: count for name, count in named.items() if name in model.stages}
    vector = counts_by_stage(list(model.stages), counts) if model.stages else np.zeros(0)
    variables = {name: vars(_variable(grouping, name, named)) for name in model.variables}
    if isinstance(model.stages, MatrixStages):
        stages = MatrixStages(model.stages.names, model.stages.parts, vector)
        return rebuilt(model, stages=stages, variables=variables)
    founded = {
        name: altered(stage, initial=_founders(grouping, name, stage, float(count), named))
        for (name, stage), count in zip(model.stages.items(), vector, strict=True)
    }
    return with_warnings(
        rebuilt(model, stages=founded, variables=variables),
        *_notices(founded),
        *_for_each_level(founded),
    )


def _variable(grouping: Grouping, name: str, named: Mapping[str, float]) -> Any:
    variable = grouping.model.variables[name]
    initial = number(named[name]) if name in named else variable.initial
    for member, levels in grouping.members(name).items() if variable.by else ():
        if member in named:
            tests = [call("eq", leaf("name", as_parsed(group)), k) for group, k in levels.items()]
            initial = call("if", math.prod(tests, start=ONE), named[member], initial)
    return replace(variable, initial=initial)


def _founders(
    grouping: Grouping, name: str, stage: Stage, count: float, named: Mapping[str, float]
) -> tuple[Group, ...]:
    """A stage's count applies to each level, as in a file, unless its levels have their own."""
    members = grouping.members(name) if stage.by else {}
    by_level = [(named[member], levels) for member, levels in members.items() if member in named]
    found = []
    for own, levels in by_level or [(count, {})]:
        if own < 0:
            raise fields.expected("a count of 0 or more", own)
        if own:
            with located(name):
                state = _state_of(stage)
            state |= {group: number(position) for group, position in levels.items()}
            found.append(Group(number(own), Frozen(state)))
    return tuple(found)


def _state_of(stage: Stage) -> dict[str, Any]:
    """That of the model's own founders."""
    states = {
        Frozen({z: at for z, at in own.arrival.items() if z not in stage.by})
        for own in stage.initial
    }
    is_plain = len(stage.initial) <= 1 or (stage.by and len(states) == 1)
    if not is_plain or any(own.is_density for own in stage.initial):
        cause = "it starts with several groups or a density, so a count says too little"
        raise InputError("", cause, "Edit initial in the model file, or use a parameter there.")
    return (
        dict(stage.initial[0].arrival) if len(stage.initial) == 1 else dict(next(iter(states), {}))
    )


def _notices(stages: Mapping[str, Stage]) -> list[Notice]:
    structured = [name for name, stage in stages.items() if traits(stage) and stage.initial]
    if not structured:
        return []
    message = (
        f"Counts say nothing of the ages or traits within {listing(structured)}, so they start as "
        "the model's founders do, or else as newcomers. To keep a state whole, give initial as "
        "equilibrium, stable, or an earlier run."
    )
    return [Notice("initial", message)]


def _for_each_level(stages: Mapping[str, Stage]) -> list[Notice]:
    names = [
        name
        for name, stage in stages.items()
        if any(set(stage.by) - set(group.arrival) for group in stage.initial)
    ]
    message = f"The count for {listing(names)} is for each level, as in a file, and is no total."
    return [Notice("initial", message)] if names else []
