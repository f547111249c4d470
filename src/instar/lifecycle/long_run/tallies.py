"""Stages and variables that only keep count, such as the dead of a disease or a summed harvest.

Nothing leaves a tally and no rate reads it. So the rest of the model can settle while it grows.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from instar.evaluation.derivative import derivatives
from instar.expressions.trees import ONE, ZERO, Expr, add_up, find, leaf
from instar.lifecycle.fates import Life
from instar.lifecycle.interpret import life_cycle
from instar.model.fields import Frozen
from instar.model.model import Model, rebuilt, scope_of
from instar.model.stage import Stage, altered

_READINGS = ("count", "numbers", "entries", "deaths", "variable")


def tallies(model: Model) -> list[str]:
    """None if there is nothing else."""
    cycle = life_cycle(model)
    rates: list[Expr] = []

    def note(root: Expr) -> Expr:
        rates.append(root)
        return root

    for life in cycle.lives.values():
        life.rewritten(note)
    read = _read_by(model, rates)
    for name, rule in cycle.variables.items():
        read |= _read_by(model, [rule]) - ({name} if _only_adds(model, name, rule) else set())
    candidates = [name for name, life in cycle.lives.items() if _keeps_everyone(model, life)]
    candidates += [name for name, rule in cycle.variables.items() if _only_adds(model, name, rule)]
    found = [name for name in candidates if name not in read]
    return found if len(found) < len(model.stages) + len(model.variables) else []


def _read_by(model: Model, roots: list[Expr]) -> set[str]:
    """Deaths count as reading wherever the living go, since they are what is left over."""
    lives = life_cycle(model).lives
    names = {node.value for node in find(roots, *_READINGS)}
    for node in find(roots, "deaths"):
        names |= {route.target for route in lives[node.value].routes}
    return names


def _keeps_everyone(model: Model, life: Life) -> bool:
    if life.traits:
        return False
    if model.time == "continuous":
        return all(fate.rate is ZERO for fate in life.fates)
    return [(route.target, route.rate) for route in life.routes] == [(life.name, ONE)]


def _only_adds(model: Model, name: str, rule: Expr) -> bool:
    """Whether what a variable gains does not depend on its own value."""
    own = leaf("variable", name)
    if model.time == "continuous":
        return own not in find([rule], "variable")
    terms = [rule]
    for term in terms:  # which grows as we go
        if term.op in ("add", "sub"):
            terms += term.args
    reading = [t for t in terms if t.op not in ("add", "sub") and own in find([t], "variable")]
    return reading == [own] and derivatives([rule], own) == [ONE]


def without(model: Model, names: Collection[str]) -> Model:
    """Whoever would enter one of these tallies is lost. Definitions that read them go too."""
    reading = [
        name
        for name, value in scope_of(model).population_defines().items()
        if _read_by(model, [value]) & set(names)
    ]
    return rebuilt(
        model,
        stages={n: _cut(model, s, names) for n, s in model.stages.items() if n not in names},
        variables={n: vars(own) for n, own in model.variables.items() if n not in names},
        define={name: value for name, value in model.define.items() if name not in reading},
    )


def _cut(model: Model, stage: Stage, names: Collection[str]) -> Stage:
    def kept(owner: object, *words: str) -> dict[str, Any]:
        return {
            word: Frozen({to: flow for to, flow in getattr(owner, word).items() if to not in names})
            for word in words
        }

    flows = ("becomes", "produces", "clones")
    events = Frozen({key: replace(own, **kept(own, *flows)) for key, own in stage.events.items()})
    mortality = stage.mortality
    leaving = [flow.rate for target, flow in stage.becomes.items() if target in names]
    if leaving and model.time == "continuous":
        mortality = add_up([mortality or ZERO, *leaving])
    return altered(
        stage, mortality=mortality, events=events, **kept(stage, *flows, "next", "contributes")
    )
