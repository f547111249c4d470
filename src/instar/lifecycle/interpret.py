"""From the words of a model to its fates. Only `readers` knows what a stage's keys mean."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace

from instar.errors import InputError
from instar.expressions.trees import ZERO, Expr, find, leaf, substitute
from instar.lifecycle import conditional
from instar.lifecycle.fates import (
    Action,
    Life,
    LifeCycle,
)
from instar.lifecycle.readers.continuous import TimeReader
from instar.lifecycle.readers.discrete import StepReader
from instar.model import rules
from instar.model.model import Model, scope_of, with_scope, with_values_of


def life_cycle(model: Model) -> LifeCycle:
    """With bound expressions. Parameter values play no part, so copies of a model share it."""
    return scope_of(model).remember(_bound, model)


def as_written(model: Model) -> LifeCycle:
    """With the user's own names, for printing and for writing another model."""
    return scope_of(model).remember(_written, model)


def all_roots(model: Model) -> list[Expr]:
    """Every expression of the model, bound."""
    return scope_of(model).remember(_all_roots, model)


def reinterpreted(model: Model, cycle: LifeCycle) -> Model:
    """A model that engines take to have this life cycle, such as that of its rare population.
    Its words are as they were, so it is not for printing, saving or pickling."""
    roots = [*cycle.variables.values(), *cycle.defines.values()]
    for life in cycle.lives.values():
        roots += life.expressions()
        roots += [life.duration or ZERO, *(trait.high for trait in life.traits)]
    for action in cycle.actions:
        roots += action.expressions()
    results: dict[Callable[[Model], object], object] = {
        _bound: cycle._replace(lives=_with_late_entries(dict(cycle.lives), cycle.actions)),
        _all_roots: list(dict.fromkeys(roots)),
        _itself: origin_of(model),
    }
    return with_scope(model, scope_of(model).remembering(results))


def origin_of(model: Model) -> Model:
    """The model before it was `reinterpreted`."""
    return with_values_of(scope_of(model).remember(_itself, model), model)


def _itself(model: Model) -> Model:
    return model


def _all_roots(model: Model) -> list[Expr]:
    scope = scope_of(model)
    bound = [scope.bind(use.expression, use.stage) for use in rules.uses(scope)]
    return [*bound, *scope.population_defines().values()]


def _written(model: Model) -> LifeCycle:
    assert scope_of(model).is_plain, "a model's groups must be expanded first"
    reader = (StepReader if model.time == "discrete" else TimeReader)(model, all_roots(model))
    return LifeCycle(
        {name: reader.life(name) for name in reader.stages},
        {name: own.change or own.update or ZERO for name, own in model.variables.items()},
        {name: model.define[name] for name in scope_of(model).population_defines()},
        tuple(reader.action(name, action) for name, action in model.actions.items()),
    )


def _bound(model: Model) -> LifeCycle:
    scope, written = scope_of(model), as_written(model)
    aliases = _progress_as_age(model, written) if model.time == "continuous" else {}

    def bind(expression: Expr, stage: str | None = None) -> Expr:
        bound = scope.bind(expression, stage)
        return substitute(bound, aliases) if aliases else bound

    lives = {}
    for name, life in written.lives.items():
        traits = [
            trait._replace(leaf=bind(trait.leaf, name), high=bind(trait.high))
            for trait in life.traits
        ]
        life = replace(life, traits=tuple(traits), duration=life.duration and bind(life.duration))
        lives[name] = life.rewritten(functools.partial(bind, stage=name), outside=bind)
    cycle = LifeCycle(
        lives,
        {name: bind(rule) for name, rule in written.variables.items()},
        {name: bind(value) for name, value in written.defines.items()},
        tuple(action.rewritten(bind, by_stage=bind) for action in written.actions),
    )
    cycle = conditional.split(cycle)
    return cycle._replace(lives=_with_late_entries(dict(cycle.lives), cycle.actions))


def _with_late_entries(lives: dict[str, Life], actions: tuple[Action, ...]) -> dict[str, Life]:
    outcomes = [own for life in lives.values() for fate in life.fates for own in fate.outcomes]
    outcomes += [own for action in actions for own in action.add]
    found = dict(lives)
    for name, life in lives.items():
        if life.drawn_duration:
            entries = [own for own in outcomes if own.target == name]
            entries += [*life.immigrants, *life.founders]
            late = tuple(own for own in entries if own.arrival[0] is not ZERO)
            found[name] = replace(life, late_entries=late)
    return found


def _progress_as_age(model: Model, written: LifeCycle) -> dict[Expr, Expr]:
    """A stage with a duration keeps only its age, and progress follows from that."""
    aliases = {}
    for node in find(all_roots(model), "trait", "own"):
        name, trait = node.value
        life = written.lives[name]
        if trait != "progress" or life.duration is None:
            continue
        if life.drawn_duration:
            cause = "progress needs a fixed duration, or development"
            raise InputError(f"stages.{name}", cause, "Use age.")
        aliases[node] = leaf(node.op, (name, "age")) / scope_of(model).bind(life.duration)
    return aliases


def has_state(model: Model) -> bool:
    """Whether any stage has a continuous state, such as size."""
    return scope_of(model).remember(_has_state, model)


def _has_state(model: Model) -> bool:
    return any(stage.state for stage in rules.written_stages(scope_of(model)).values())
