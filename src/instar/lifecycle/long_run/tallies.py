"""Stages and variables that only keep count, such as the dead of a disease or a summed harvest.

Nothing leaves the tallies, and no other rate reads them. So the rest can settle while they grow.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from instar.evaluation.derivative import derivatives
from instar.evaluation.evaluate import Program, parameter_values
from instar.expressions.trees import ONE, ZERO, Expr, add_up, find, leaf
from instar.lifecycle.fates import Life, Trigger
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.long_run.reach import reached_from
from instar.model.actions import Action
from instar.model.fields import Frozen
from instar.model.model import Model, rebuilt, scope_of
from instar.model.stage import Stage, altered, is_timed

_READINGS = ("count", "numbers", "entries", "deaths", "variable")
_ROUNDING = 1e-15


def tallies(model: Model) -> list[str]:
    """They may feed and read each other. None if there is nothing else."""
    cycle = life_cycle(model)
    found = [name for name, life in cycle.lives.items() if _keeps_everyone(model, life)]
    found += [name for name, rule in cycle.variables.items() if _only_adds(model, name, rule)]
    if cycle.actions:
        bound = _bound_by_actions(model)
        found = [name for name in found if name not in bound]
    affected = _affected(model) if found else {}
    while found:
        kept = [name for name in found if affected[name] <= set(found)]
        if kept == found:
            break
        found = kept
    return found if len(found) < len(model.stages) + len(model.variables) else []


def _bound_by_actions(model: Model) -> set[str]:
    """Whatever an action thins or resets, or reads to decide on that."""
    found: set[str] = set()
    for action in life_cycle(model).actions:
        pools = (*action.take, *action.limit)
        found.update(action.remove, *(pool.stages for pool in pools))
        found.update(name for name, value in action.set.items() if not _adds_to(name, value))
        read = [action.when, *action.remove.values(), *(pool.number for pool in pools)]
        found |= _read_by(model, read)
    return found


def with_dependants(model: Model, names: Collection[str]) -> set[str]:
    """These tallies, and those that they feed or that read them."""
    return reached_from(_affected(model), names)


def _affected(model: Model) -> dict[str, set[str]]:
    """By stage and variable, those that it feeds or whose rates read it."""
    cycle = life_cycle(model)
    found: dict[str, set[str]] = {name: set() for name in (*cycle.lives, *cycle.variables)}
    rates = {name: [rule] for name, rule in cycle.variables.items()}
    for name, life in cycle.lives.items():
        found[name].update(route.target for route in life.routes)
        rates[name] = life.expressions()
    for action in cycle.actions:
        for name, value in action.set.items():
            rates[name].append(value)
        for added in action.add:
            rates.setdefault(added.target, []).extend([added.amount, *added.arrival])
    for reader, roots in rates.items():
        for name in _read_by(model, roots):
            found[name].add(reader)
    return found


def _read_by(model: Model, roots: list[Expr]) -> set[str]:
    """Deaths count as reading wherever the living go, since they are what is left over."""
    lives = life_cycle(model).lives
    names = {node.value for node in find(roots, *_READINGS)}
    names |= {node.value[0] for node in find(roots, "density")}
    for node in find(roots, "deaths"):
        names |= {route.target for route in lives[node.value].routes}
    return names


def _keeps_everyone(model: Model, life: Life) -> bool:
    """Whether nobody in the stage dies or gives birth."""
    if any(route.is_birth for route in life.routes):
        return False
    if model.time == "discrete":
        moves = (
            fate.rate * move.amount * move.applies for fate in life.fates for move in fate.moves
        )
        return _is_zero(model, ONE - add_up(moves))
    stage = model.stages[life.name]
    has_end = is_timed(stage) or any(math.isfinite(high) for _, high in stage.state.values())
    ending = [fate.dying for fate in life.triggered_by(Trigger.ENDING) if has_end]
    return _is_zero(model, add_up([life.death, *ending]))


def _is_zero(model: Model, root: Expr) -> bool:
    program = Program([root], parameter_values(model))
    return not program.needs and bool(np.all(np.abs(program({})[0]) < _ROUNDING))


def _only_adds(model: Model, name: str, rule: Expr) -> bool:
    """Whether what a variable gains does not depend on its own value."""
    if model.time == "continuous":
        return leaf("variable", name) not in find([rule], "variable")
    return _adds_to(name, rule)


def _adds_to(name: str, rule: Expr) -> bool:
    """The same for a rule that gives its next value."""
    own = leaf("variable", name)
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
    actions = {name: _cut_action(own, names) for name, own in model.actions.items()}
    return rebuilt(
        model,
        stages={n: _cut(model, s, names) for n, s in model.stages.items() if n not in names},
        variables={n: vars(own) for n, own in model.variables.items() if n not in names},
        define={name: value for name, value in model.define.items() if name not in reading},
        actions={name: own for name, own in actions.items() if own},
        outcomes={},
    )


def _cut_action(action: Action, names: Collection[str]) -> Action | None:
    add = Frozen({name: own for name, own in action.add.items() if name not in names})
    set_ = Frozen({name: own for name, own in action.set.items() if name not in names})
    is_left = action.remove or action.take or action.limit or add or set_
    return replace(action, add=add, set=set_) if is_left else None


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
