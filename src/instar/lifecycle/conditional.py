"""Arrivals whose distribution is chosen by a condition, or depends on another new trait.

`A if c else B` becomes two outcomes, with the amounts times c and times not c. For any one parent
one of them is 0, so every kind of litter keeps its distribution. A condition on parameters alone
needs none of this, since it picks one distribution for the whole run.

Where a first trait arrives at one value, that value takes the place of `new.z` in the second. So
engines meet `new.z` only after a z that is drawn.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

from instar.expressions import distributions
from instar.expressions.distributions import family_of, is_fixed
from instar.expressions.trees import ONE, Expr, call, find, leaf, substitute, times
from instar.lifecycle.fates import LifeCycle, Lives, Outcome, Trait

_PARTIAL = ("log", "log1p", "log2", "log10", "logit", "sqrt", "pow", "div", "index", "python")
"""Operations that may have no value where their branch is not taken."""


def split(cycle: LifeCycle) -> LifeCycle:
    """Of a bound life cycle."""

    def each(outcomes: Iterable[Outcome]) -> tuple[Outcome, ...]:
        parts = (part for outcome in outcomes for part in _parts(outcome, cycle.lives))
        if not cycle.lives:  # the stages of a matrix have no traits
            return tuple(parts)
        return tuple(_with_known_traits(part, cycle.lives[part.target].traits) for part in parts)

    lives = {
        name: replace(
            life,
            fates=tuple(fate._replace(outcomes=each(fate.outcomes)) for fate in life.fates),
            immigrants=each(life.immigrants),
            founders=each(life.founders),
        )
        for name, life in cycle.lives.items()
    }
    actions = tuple(action._replace(add=each(action.add)) for action in cycle.actions)
    return cycle._replace(lives=lives, actions=actions)


def _parts(outcome: Outcome, lives: Lives) -> Iterator[Outcome]:
    if not any(map(_needs_splitting, outcome.arrival)):
        yield outcome
        return
    options = map(_options, outcome.arrival, lives[outcome.target].traits)
    for picked in itertools.product(*options):
        conditions, arrival = zip(*picked, strict=True)
        is_taken = math.prod(conditions, start=ONE)
        yield outcome._replace(
            amount=times(is_taken, outcome.amount),
            arrival=arrival,
            share=is_taken * outcome.share if outcome.part_of else outcome.share,
        )


def _with_known_traits(outcome: Outcome, traits: tuple[Trait, ...]) -> Outcome:
    if len(traits) < 2 or not find(outcome.arrival, "new"):
        return outcome
    known: dict[Expr, Expr] = {}
    arrival = []
    for trait, written in zip(traits, outcome.arrival, strict=True):
        arrival.append(value := substitute(written, known))
        if value.op != "draw":  # those outside the range are put at its nearest end
            known[leaf("new", trait.name)] = call("min", call("max", value, trait.low), trait.high)
    return outcome._replace(arrival=tuple(arrival))


def _needs_splitting(value: Expr) -> bool:
    """A pdf() is sampled in a way of its own, so it always gets its own outcome."""
    if family_of(value) != "either":
        return False
    branches = distributions.branches(value)
    return any(not is_fixed(condition) or family_of(own) == "pdf" for condition, own in branches)


def _options(value: Expr, trait: Trait) -> list[tuple[Expr, Expr]]:
    if not _needs_splitting(value):
        return [(ONE, value)]
    branches = distributions.branches(value)
    return [(condition, _harmless(own, condition, trait)) for condition, own in branches]


def _harmless(value: Expr, condition: Expr, trait: Trait) -> Expr:
    """The same where the condition holds, and with some valid value where it does not."""

    def guarded(part: Expr, otherwise: Expr) -> Expr:
        return call("if", condition, part, otherwise) if find([part], *_PARTIAL) else part

    match family_of(value):
        case "":
            return guarded(value, trait.low)
        case "pdf":
            distance = (leaf("new", trait.name) - trait.low) / (trait.high - trait.low)
            density = call("if", condition, value.args[0], call("exp", -(distance**2)))
            return Expr("draw", [density], value.value)
        case "choice":
            return value
    return value if is_fixed(value) else distributions.used_where(value, condition)
