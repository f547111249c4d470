"""The traits of a stage, and the state in which an individual arrives in it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

from instar.errors import InputError
from instar.expressions import distributions
from instar.expressions.algebra import Algebra
from instar.expressions.trees import ONE, ZERO, Expr, add_up, call, leaf, number
from instar.lifecycle.fates import Trait
from instar.model.model import Model, scope_of
from instar.model.scope import as_parsed
from instar.model.stage import Stage

AGE = leaf("name", "age")
ENDLESS = number(math.inf)
WHOLE_SLACK = 1e-9
"""Keeps a product such as 0.3 * 10 from being rounded down to 2."""


class Option(NamedTuple):
    value: Expr
    share: Expr


def options_of(model: Model, value: Expr) -> list[Option]:
    """The values of a choice(), with their shares. Any other expression is its one option."""
    if value.op != "draw" or value.value[0] != "choice":
        return [Option(value, ONE)]
    elements = scope_of(model).elements
    values = elements(value.args[0])
    weights = elements(value.args[1]) if len(value.args) > 1 else [ONE] * len(values)
    total = add_up(weights)
    return [Option(own, weight / total) for own, weight in zip(values, weights, strict=False)]


def looked_up(model: Model, value: Expr) -> Expr:
    """A distribution as one node, however it is written or named. Anything else is as it was."""
    return scope_of(model).reduced(value)


def traits_of(model: Model, stage: Stage, reads_age: bool) -> tuple[Trait, ...]:
    """`reads_age` says whether anything uses the stage's age, which development does not keep."""
    clocks = _age_in_steps(model, stage) if model.time == "discrete" else _clocks(model, stage)
    if stage.development is not None and reads_age:
        clocks.append(_clock("age", ZERO, ENDLESS))
    state = [
        Trait(
            name,
            leaf("name", as_parsed(name)),
            number(low),
            number(high),
            stage.growth.get(name, ZERO),
            stage.diffusion.get(name, ZERO),
        )
        for name, (low, high) in stage.state.items()
    ]
    return (*clocks, *state)


def _clock(name: str, low: Expr, high: Expr, speed: Expr = ONE) -> Trait:
    return Trait(name, leaf("name", name), low, high, speed, is_clock=True)


def _clocks(model: Model, stage: Stage) -> list[Trait]:
    if stage.development is not None:
        return [_clock("progress", ZERO, ONE, stage.development)]
    if stage.duration is None:
        return []
    is_drawn = looked_up(model, stage.duration).op == "draw"
    return [_clock("age", ZERO, ENDLESS if is_drawn else stage.duration)]


def _age_in_steps(model: Model, stage: Stage) -> list[Trait]:
    if stage.ages:
        return [_clock("age", number(stage.ages[0]), number(stage.ages[1]))]
    if stage.duration is None:
        return []
    if looked_up(model, stage.duration).op == "draw":
        remedy = "For a spread of durations use ages, with a chance of leaving at each."
        raise InputError("duration", "in discrete time it cannot be a distribution", remedy)
    if stage.duration.op == "number":
        return [_clock("age", ZERO, number(round(stage.duration.value, 0) - 1))]
    return [_clock("age", ZERO, call("round", stage.duration) - 1)]


def state_on_arrival(traits: tuple[Trait, ...], given: Mapping[str, Expr]) -> tuple[Expr, ...]:
    """A clock that is not given starts afresh. Any other trait is carried over by those who move;
    the model's rules see to it that they have it."""
    return tuple(
        given.get(trait.name, trait.low if trait.is_clock else trait.leaf) for trait in traits
    )


def clock_in_time(model: Model, stage: Stage, given: Mapping[str, Expr]) -> dict[str, Expr]:
    """In continuous time: what is given, with progress through a duration turned into age."""
    found = dict(given)
    if stage.duration is None or "progress" not in found:
        return found
    progress = found.pop("progress")
    if progress is ZERO:
        return found
    if looked_up(model, stage.duration).op == "draw":
        cause = "the duration is a distribution, so only a count of founders can start part-way"
        raise InputError("progress", cause, "Give age.")
    return found | {"age": _scaled(model, progress, stage.duration)}


def _scaled(model: Model, value: Expr, factor: Expr) -> Expr:
    if distributions.family_of(value) == "uniform":  # a duration is never negative
        return Expr("draw", [end * factor for end in value.args], value.value)
    return Algebra(scope_of(model).elements).scaled(value, factor)


def stated_ages(model: Model, clock: Trait, given: Mapping[str, Expr]) -> list[Option]:
    """In discrete time: the ages that a flow gives, as such or as progress; or none."""
    key = next((key for key in ("age", "progress") if key in given), None)
    if key is None:
        return []
    if given[key].op == "draw" and given[key].value[0] != "choice":
        raise InputError(key, "ages are whole numbers", "Use a number, or choice().")
    options = options_of(model, given[key])
    if key == "age":
        return options
    # A progress of 1 is the last step, not the one after it.
    return [
        Option(call("floor", done * (clock.high + 1) + WHOLE_SLACK) - call("eq", done, 1), share)
        for done, share in options
    ]


def as_choice(options: list[Option]) -> Expr:
    if len(options) == 1:
        return options[0].value
    return distributions.choice(*zip(*options, strict=True))
