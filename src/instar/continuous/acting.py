"""What the actions of one instant do to expected numbers, whichever solver holds them.

A solver stops at the instant, and shows its state as a `Population`. Every value is worked out from
that state first. A take or a ceiling falls on everyone in its stages alike, so it is a rescaling.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from instar.arrays import Floats
from instar.environment import inputs
from instar.evaluation.evaluate import Known, Program
from instar.expressions.trees import TIME, ZERO, Expr, find, fold, substitute
from instar.lifecycle.actions import SAME_TIME, Effect, Instant, Word
from instar.lifecycle.fates import Outcome
from instar.model.model import Model

_PERSONAL = ("trait", "density", "pair")
"""The leaves that differ between individuals, once a solver has taken out the totals."""
_JUST_AFTER = 1 + 1e-12
"""Inputs are read at this multiple of the time, since 0.3 / 0.1 is a little under 3."""


class Population(Protocol):
    """The state of a solver that has stopped."""

    def number_in(self, stage: str) -> float: ...

    def rescale(self, stage: str, before: float, after: float) -> None:
        """Leave `after` in every `before`. Their ratio would not leave a whole number whole."""

    def remove_by_traits(self, stage: str, removals: Sequence[Effect], given: Known) -> None:
        """Each takes its share of those whom the others spare."""

    def release(self, outcome: Outcome, number: float, given: Known) -> None: ...

    def assign(self, variable: str, value: float) -> None: ...


def expressions_of(effect: Effect) -> list[Expr]:
    return [effect.when, effect.value, *(effect.release.arrival if effect.release else ())]


def all_expressions(effects: Sequence[Effect]) -> list[Expr]:
    return [root for effect in effects for root in expressions_of(effect)]


def in_solver_terms(
    model: Model, effects: Sequence[Effect], resolve: Callable[[Sequence[Expr]], list[Expr]]
) -> list[Effect]:
    """With their expressions as `resolve` gives them. An input that changes at the instant has
    its new value."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "input" or inputs.is_lagged_draw(model, node):
            return substitute(inputs.as_function_of_time(model, node), {TIME: TIME * _JUST_AFTER})
        return node if node.op == "lag" else Expr(node.op, args, node.value)

    roots = all_expressions(effects)
    timed = fold(roots, visit, opaque=("lag",))
    resolved = dict(zip(roots, resolve([timed[root] for root in roots]), strict=True))

    def in_terms(effect: Effect) -> Effect:
        release = effect.release
        if release:
            release = release._replace(arrival=tuple(resolved[own] for own in release.arrival))
        return effect._replace(
            when=resolved[effect.when], value=resolved[effect.value], release=release
        )

    return [in_terms(effect) for effect in effects]


def on_instants(times: Floats, due: Sequence[Instant]) -> Floats:
    """The output times, with those that miss an instant only by rounding moved onto it."""
    if not due:
        return times
    moments = np.array([instant.time for instant in due])
    following = np.minimum(moments.searchsorted(times * (1 - SAME_TIME)), len(due) - 1)
    nearest = moments[following]
    return np.where(np.abs(nearest - times) <= SAME_TIME * times, nearest, times)


class Actor:
    """Carries out effects, as `in_solver_terms` gives them, at these parameter values."""

    def __init__(self, effects: Sequence[Effect], known: Known) -> None:
        self._effects = effects
        self._known = known
        self._by_traits = {own.value for own in effects if find([own.value], *_PERSONAL)}
        self._plans: dict[tuple[int, ...], tuple[list[Effect], Program]] = {}

    def _plan(self, actions: tuple[int, ...]) -> tuple[list[Effect], Program]:
        """The effects of these actions, and a program for their conditions, then their values."""
        if actions not in self._plans:
            due = [effect for effect in self._effects if effect.action in actions]
            values = [ZERO if own.value in self._by_traits else own.value for own in due]
            self._plans[actions] = due, Program([*(own.when for own in due), *values], self._known)
        return self._plans[actions]

    def act(self, instant: Instant, state: Known, population: Population) -> bool:
        """`state` has the values that the effects read. Says whether any was carried out."""
        given = {**state, TIME: np.float64(instant.time)}
        due, program = self._plan(instant.actions)
        results = [float(result) for result in program(given)]
        wanted = [
            (effect, value)
            for effect, when, value in zip(due, results, results[len(due) :], strict=False)
            if when
        ]
        by_traits: dict[str, list[Effect]] = {}
        for effect, _ in wanted:
            if effect.value in self._by_traits:
                by_traits.setdefault(effect.stages[0], []).append(effect)
        for stage, removals in by_traits.items():
            population.remove_by_traits(stage, removals, given)
        for effect, value in wanted:
            if effect.value not in self._by_traits:
                _carry_out(effect, value, population, given)
        return bool(wanted)


def _carry_out(effect: Effect, value: float, population: Population, given: Known) -> None:
    total = sum(map(population.number_in, effect.stages))
    if effect.word in (Word.REMOVE, Word.TAKE) and total <= 0:
        return
    least, most = effect.bounds
    if not least <= value <= most:
        effect.check(value, float(given[TIME]))

    def reduce(before: float, after: float) -> None:
        if before > max(after, 0.0):
            for stage in effect.stages:
                population.rescale(stage, before, max(after, 0.0))

    match effect.word:
        case Word.REMOVE:
            reduce(1.0, 1 - value)
        case Word.TAKE:
            reduce(total, total - value)
        case Word.ADD if effect.release and value > 0:
            population.release(effect.release, value, given)
        case Word.LIMIT:
            reduce(total, value)
        case Word.SET:
            population.assign(effect.variable, value)
