"""Writing a state into a model as its start."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from instar import backends
from instar.analysis.starts.density import Density
from instar.arrays import Floats
from instar.evaluation.evaluate import parameter_values
from instar.expressions.trees import Expr, call, leaf, number
from instar.io.initial import with_initial
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.validity import trait_range
from instar.model.fields import Frozen
from instar.model.flows import Group
from instar.model.model import Model, rebuilt
from instar.model.rewriting import rewritten
from instar.model.scope import as_parsed
from instar.model.stage import Stage, altered
from instar.numerics.trajectory import Profile

_CLIFF = 3
"""A density that changes by this factor from one knot to the next is not interpolated there."""
_MOST_AT_CLIFFS = 1e-3
_NEGLIGIBLE = 1e-9
"""Both as shares of a stage."""


class Cohorts(NamedTuple):
    """Relative numbers at some states."""

    traits: dict[str, Floats]
    numbers: Floats


@dataclass(frozen=True)
class State:
    values: Mapping[str, float]
    """Of stages and variables. One that is missing keeps the model's own start."""
    within: Mapping[str, Profile | Cohorts] = field(default_factory=dict)
    """For each stage with an age or a state, its distribution on any scale."""
    past_times: Floats | None = None
    """Up to 0."""
    past: Mapping[str, Floats] = field(default_factory=dict)
    """At those times, what the lags follow."""


def started_at(model: Model, state: State) -> Model:
    if backends.is_table(model):
        model = with_initial(model, {name: state.values[name] for name in model.stages})
        stages = model.stages
    else:
        stages = {name: _founded(model, name, state) for name in model.stages}
    variables = {
        name: vars(
            replace(own, initial=number(state.values[name])) if name in state.values else own
        )
        for name, own in model.variables.items()
    }
    started = rebuilt(model, stages=stages, variables=variables)
    return _with_past(started, state) if state.past else started


def _founded(model: Model, name: str, state: State) -> Stage:
    if name not in state.values:
        return model.stages[name]
    founders = _founders(model, name, state.values[name], state.within.get(name))
    return altered(model.stages[name], initial=founders)


def _listed(values: Any) -> Expr:
    return Expr("list", map(number, values))


def _with_past(model: Model, state: State) -> Model:
    times = _listed(state.past_times)
    pasts = {as_parsed(name): _listed(values) for name, values in state.past.items()}

    def visit(node: Expr, args: list[Expr]) -> Expr:
        own = Expr(node.op, args, node.value)
        if node.op != "lag" or node.args[0].value not in pasts:
            return own
        then = leaf("name", "t") - args[1] * model.step
        # Between censuses, so that rounding cannot put one on the wrong side.
        start = -model.step / 2 if backends.is_discrete(model) else 0
        earlier = call("interp", then, times, pasts[node.args[0].value])
        return call("if", call("lt", then, start), earlier, own)

    return rewritten(model, visit)


def _founders(
    model: Model, stage: str, count: float, within: Profile | Cohorts | None
) -> tuple[Group, ...]:
    if count <= 0:
        return ()
    if within is None:
        return (Group(number(count)),)
    if isinstance(within, Profile) and not backends.is_discrete(model) and _is_sharp(within):
        within = _as_cohorts(within)
    if isinstance(within, Cohorts):
        numbers = count * within.numbers / within.numbers.sum()
        return tuple(
            Group(number(own), Frozen({z: number(at[k]) for z, at in within.traits.items()}))
            for k, own in enumerate(numbers.tolist())
            if own > 0
        )
    life = life_cycle(model).lives[stage]
    ranges = [trait_range(life, k, parameter_values(model)) for k in range(len(life.traits))]
    density = Density(within, ranges, backends.is_discrete(model), count)
    traits = [leaf("name", as_parsed(trait)) for trait in within.axes]
    return (Group(Expr("python", traits, density), is_density=True),)


def _as_cohorts(profile: Profile) -> Cohorts:
    grids = np.meshgrid(*profile.axes.values(), indexing="ij")
    numbers = _numbers(profile).ravel()
    held = numbers > _NEGLIGIBLE * numbers.sum()
    traits = {trait: grid.ravel()[held] for trait, grid in zip(profile.axes, grids, strict=True)}
    return Cohorts(traits, numbers[held])


def _numbers(profile: Profile) -> Floats:
    """Those that each knot stands for."""
    widths = np.meshgrid(*map(np.gradient, profile.axes.values()), indexing="ij")
    return np.maximum(profile.density, 0) * np.prod(widths, axis=0)


def _is_sharp(profile: Profile) -> bool:
    """Whether it has cohorts or cliffs, between which no curve can be drawn."""
    numbers = _numbers(profile)
    for axis in range(numbers.ndim):
        density = np.moveaxis(profile.density, axis, 0)
        low = np.minimum(density[1:], density[:-1])
        high = np.maximum(density[1:], density[:-1])
        along = np.moveaxis(numbers, axis, 0)
        at_cliffs = np.maximum(along[1:], along[:-1])[high > _CLIFF * low].sum()
        if at_cliffs > _MOST_AT_CLIFFS * numbers.sum():
            return True
    return False
