"""The residents and variables that a rare population feels, which it does not affect."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from instar.expressions.trees import Expr, walk
from instar.lifecycle.fates import LifeCycle
from instar.lifecycle.interpret import life_cycle, reinterpreted
from instar.lifecycle.long_run.series import is_reading
from instar.model.model import Model, rebuilt

NUDGE = 0.01
_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples differ in their fractions, so that no two names are nudged alike."""


def background_of(model: Model, groups: Sequence[Collection[str]]) -> list[str]:
    """All outside the rare `groups` that bears on them, directly or through others."""
    cycle = life_cycle(model)
    if not cycle.lives:  # it was given as matrices, or has only variables
        groups = [[name for name in group if name in cycle.variables] for group in groups]
    names = [*cycle.lives, *cycle.variables]
    found = [name for group in groups for name in group]
    rare = len(found)
    for name in found:  # which grows as we go
        roots, sources = _bearing_on(name, cycle)
        nodes = list(walk(roots))
        read = [other for other in names if any(is_reading(node, [other]) for node in nodes)]
        found += [other for other in dict.fromkeys([*read, *sources]) if other not in found]
    return found[rare:]


def _bearing_on(name: str, cycle: LifeCycle) -> tuple[list[Expr], list[str]]:
    """The rates of a stage and of the ways into it, and the stages that those come from."""
    if name in cycle.variables:
        return [cycle.variables[name]], []
    life = cycle.lives[name]
    roots = [*life.rates(), *(route.rate for route in life.immigration)]
    sources = []
    for other in cycle.lives.values():
        for route in other.routes:
            if route.target == life.name:
                roots.append(route.rate)
                sources.append(other.name)
    return roots, sources


def nudged(model: Model, names: Sequence[str]) -> Model:
    """With a start that is higher by up to `NUDGE` in each of these."""
    factors = {name: 1 + NUDGE * (k * _GOLDEN % 1) for k, name in enumerate(names, 1)}
    cycle = life_cycle(model)
    lives = dict(cycle.lives)
    for name in factors.keys() & lives.keys():
        life, factor = lives[name], factors[name]
        founders = tuple(own._replace(amount=own.amount * factor) for own in life.founders)
        densities = tuple(density * factor for density in life.densities)
        lives[name] = replace(life, founders=founders, densities=densities)
    variables = {
        name: vars(own) | {"initial": own.initial * factors.get(name, 1)}
        for name, own in model.variables.items()
    }
    return reinterpreted(rebuilt(model, variables=variables), cycle._replace(lives=lives))
