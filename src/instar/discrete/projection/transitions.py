"""From the fates of a life cycle to the entries of its projection matrix."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats, Ints
from instar.discrete.projection.layout import Layout
from instar.errors import InputError
from instar.evaluation.evaluate import (
    Known,
    Program,
    check_distributions,
    evaluate,
    parameter_values,
)
from instar.evaluation.operations import Value
from instar.expressions.trees import ONE, Expr, find, times
from instar.lifecycle.arrivals import options_of
from instar.lifecycle.fates import Fate, Kind, Life, Outcome
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.validity import ROUNDOFF, immigration_limits, limits_of
from instar.model import rules
from instar.model.entries import Entries
from instar.model.matrix import MatrixStages
from instar.model.model import Model, scope_of

Evaluate = Callable[[Sequence[Expr], Known | None], list[Value]]
"""Gives the present values of bound expressions, with any further leaves."""


class Term(NamedTuple):
    """An outcome's flow, from the classes `picked` of its stage to the classes `rows`. An outcome
    whose age on arrival is a choice has a term for each age, with its `share`."""

    origin: str
    fate: Fate
    outcome: Outcome
    share: Expr
    rate: Expr
    picked: Ints
    rows: Ints
    arrival: tuple[Expr, ...]
    """A value or a distribution for each continuous trait of the target."""

    @property
    def part(self) -> Kind:
        return self.outcome.kind

    @property
    def target(self) -> str:
        return self.outcome.target

    @property
    def place(self) -> str:
        return self.outcome.place


class Transitions:
    """The model's fates as terms of a matrix, with the limits that their rates must keep."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.scope = scope_of(model)
        self.lives = life_cycle(model).lives
        self.layout = self.by_age = Layout.of(model)
        self.fixed = parameter_values(model) | dict(self.layout.trait_values())
        """The values of the parameters, and of each class's traits."""
        lives = self.lives.values()
        self.terms = [term for life in lives for term in self._terms(life)]
        self.limits = [
            limit
            for life in lives
            for limit in limits_of(life)
            if limit.where is ONE or np.any(evaluate(limit.where, self.fixed))
        ]
        self.immigrants = [outcome for life in lives for outcome in life.immigrants]
        self.immigration_limits = [limit for life in lives for limit in immigration_limits(life)]

    @property
    def rates(self) -> list[Expr]:
        return [term.rate for term in self.terms]

    def _terms(self, life: Life) -> Iterator[Term]:
        size = self.by_age.size_of(life.name)
        for fate in life.fates:
            for outcome in fate.outcomes:
                for rows, share in self._classes_entered(outcome, size):
                    applies = outcome.applies is ONE or evaluate(outcome.applies, self.fixed) != 0
                    picked = np.flatnonzero(applies & (rows >= 0))
                    rate = times(fate.rate, outcome.amount) * share
                    state = self.state_of(outcome)
                    yield Term(life.name, fate, outcome, share, rate, picked, rows[picked], state)

    def state_of(self, outcome: Outcome) -> tuple[Expr, ...]:
        """The arrival without its age."""
        return outcome.arrival[1:] if outcome.target in self.by_age.ages else outcome.arrival

    def _classes_entered(self, outcome: Outcome, origins: int) -> list[tuple[Ints, Expr]]:
        """For each class of the origin, the class entered, or -1 if there is none of that age."""
        start = self.by_age.span(outcome.target).start
        if outcome.target not in self.by_age.ages:
            return [(np.full(origins, start), ONE)]
        first, last = self.by_age.ages[outcome.target][[0, -1]]
        found = []
        for age, share in options_of(self.model, outcome.arrival[0]):
            ages = np.broadcast_to(self._whole_ages(age, f"{outcome.place}.age"), origins)
            rows = np.where((ages >= first) & (ages <= last), start + ages - first, -1)
            found.append((rows.astype(np.intp), share))
        return found

    def _whole_ages(self, age: Expr, place: str) -> Value:
        program = Program([age], self.fixed)
        if program.needs:
            raise InputError(place, "it may not change during a run", "Use ages and parameters.")
        (ages,) = program({})
        if not np.all(np.abs(ages - np.rint(ages)) < ROUNDOFF):
            raise InputError(place, "it is not a whole number", "Ages count whole steps.")
        return np.rint(ages)

    def entering_ages(self, newcomers: Outcome) -> list[tuple[int, Expr]]:
        """The classes, by age alone, of immigrants or founders, each with its share."""
        entered = self._classes_entered(newcomers, 1)
        if any(rows[0] < 0 for rows, _ in entered):
            first, last = self.by_age.ages[newcomers.target][[0, -1]]
            place = f"{newcomers.place}.age"
            raise InputError(place, "the stage has no such age", f"Use {first} to {last}.")
        return [(int(rows[0]), share) for rows, share in entered]

    def entrants(self, newcomers: Outcome, evaluate: Evaluate) -> Floats:
        """The classes of one immigrant or founder."""
        found = np.zeros(self.layout.size)
        for row, share in self.entering_ages(newcomers):
            found[row] += evaluate([share], None)[0]
        return found

    def spread(self, stage: str, value: Value) -> Floats:
        """A rate's value in each class of its stage."""
        return np.broadcast_to(value, self.layout.size_of(stage))

    def columns(self, term: Term) -> Ints:
        return self.layout.span(term.origin).start + term.picked

    def matrix(self, terms: Sequence[Term], values: Sequence[Value], evaluate: Evaluate) -> Any:
        """The sum of these terms, at these values of their rates."""
        pieces = [
            (term.rows, self.columns(term), self.spread(term.origin, value)[term.picked])
            for term, value in zip(terms, values, strict=True)
        ]
        return Entries.collect(self.layout.size, *map(np.concatenate, zip(*pieces, strict=True)))

    def parts(self, values: Sequence[Value], evaluate: Evaluate) -> dict[str, Any]:
        """Survival, reproduction, clones and the unsplit rest, at these values of the rates."""
        found = {}
        for part in Kind:
            chosen = [i for i, term in enumerate(self.terms) if term.part is part]
            terms = [self.terms[i] for i in chosen]
            found[part.value] = self.matrix(terms, [values[i] for i in chosen], evaluate)
        return found

    @cached_property
    def given_parts(self) -> dict[str, Entries] | None:
        """The matrices themselves, if that is how the model was given."""
        return self.model.stages.parts if isinstance(self.model.stages, MatrixStages) else None

    @property
    def is_split(self) -> bool:
        """Whether survival and reproduction are given apart."""
        if self.given_parts is not None:
            return not self.given_parts[Kind.UNSPLIT]
        return all(term.part is not Kind.UNSPLIT for term in self.terms)


def transitions_of(model: Model) -> Transitions:
    """Copies of a model share the work, unless a parameter sets a duration or an age."""
    check_distributions(model)
    shared = scope_of(model).remember(_shareable, model)
    if shared is None:
        return Transitions(model)
    own = copy.copy(shared)
    own.model = model
    own.fixed = shared.fixed | parameter_values(model)
    return own


def _shareable(model: Model) -> Transitions | None:
    scope = scope_of(model)
    shaping = [
        scope.bind(use.expression, use.stage) for use in rules.uses(scope) if use.shapes_layout
    ]
    return None if find(shaping, "parameter", "array") else Transitions(model)
