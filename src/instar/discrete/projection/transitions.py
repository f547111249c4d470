"""From the flows of a life cycle to the entries of its projection matrix."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats, Ints
from instar.discrete.projection.layout import Layout
from instar.errors import InputError, located
from instar.evaluation.evaluate import (
    Known,
    Program,
    check_distributions,
    evaluate,
    parameter_values,
)
from instar.evaluation.operations import Value
from instar.expressions.trees import ONE, ZERO, Expr, add_up, call, find, leaf, product
from instar.model import rules
from instar.model.entries import Entries
from instar.model.fields import Frozen
from instar.model.flows import Flow
from instar.model.matrix import PARTS, MatrixStages
from instar.model.model import Model, scope_of
from instar.model.stage import Stage

Evaluate = Callable[[Sequence[Expr], Known | None], list[Value]]
"""Gives the present values of bound expressions, with any further leaves."""
DEAD, TOO_YOUNG = -1, -2
_PART_OF = {key: part for part, key in PARTS.items()}


class Term(NamedTuple):
    """One flow: from the classes `picked` of its stage to the classes `rows`."""

    part: str
    origin: str
    rate: Expr
    picked: Ints
    rows: Ints
    target: str
    arrival: tuple[Expr, ...]
    """A value or a distribution for each continuous trait of the target."""
    place: str
    flow: Flow | None = None
    event: str = ""


class Limit(NamedTuple):
    """A rate, or a sum of them, that must lie between 0 and `most` in every occupied class."""

    place: str
    stage: str
    value: Expr
    most: float | Floats
    meaning: str = ""


class Transitions:
    """The model's flows as terms of a matrix, with the limits that their rates must keep."""

    def __init__(self, model: Model) -> None:
        self.model, self.layout, self.scope = model, Layout.of(model), scope_of(model)
        self.by_age = self.layout
        self.stages = rules.written_stages(self.scope)
        self.fixed = parameter_values(model) | dict(self.layout.trait_values())
        self.terms: list[Term] = []
        self.limits: list[Limit] = []
        self.joint: list[Term] = []
        """Survival through an event, times the offspring that the event leaves."""
        self.litters: dict[str, tuple[Expr, Expr]] = {}
        """By stage: the variance of one step's offspring, and their mean from events alone."""
        for name, stage in self.stages.items():
            self._add_stage(name, stage)

    @property
    def rates(self) -> list[Expr]:
        return [term.rate for term in self.terms]

    def _add_stage(self, name: str, stage: Stage) -> None:
        chances = [self._rate(name, f"becomes.{y}", flow.rate) for y, flow in stage.becomes.items()]
        self.terms += self._survivors(name, "becomes", stage.becomes, ONE)
        for target, flow in stage.contributes.items():
            place = f"contributes.{target}"
            self.terms += self._terms("unsplit", name, place, target, flow, ONE)
        _, variance = self._births(name, "", stage.produces, stage.clones, ONE)
        from_events = ZERO
        for key, event in stage.events.items():
            place, first = f"events.{key}", len(self.terms)
            chances.append(chance := self._rate(name, f"{place}.rate", event.rate))
            mean, spread = self._births(name, f"{place}.", event.produces, event.clones, chance)
            from_events += _times(chance, mean)
            variance += _times(chance, spread + mean * mean)
            moves = list(self._survivors(name, f"{place}.becomes", event.becomes, chance))
            self.terms[first:] = [
                term._replace(event=key) for term in (*self.terms[first:], *moves)
            ]
            self.joint += [move._replace(rate=_times(move.rate, mean)) for move in moves]
            self._shares(name, f"{place}.becomes", event.becomes)
        self._shares(name, "next", stage.next)
        self.limits.append(Limit(f"stages.{name}", name, add_up(chances), 1, "survival"))
        self.litters[name] = variance - from_events * from_events, from_events

    def _rate(self, name: str, place: str, written: Expr, most: float = np.inf) -> Expr:
        rate = self.scope.bind(written, name)
        self.limits.append(Limit(f"stages.{name}.{place}", name, rate, most, "bernoulli"))
        return rate

    def _shares(self, name: str, place: str, flows: Mapping[str, Flow]) -> None:
        if flows:
            total = add_up(self.scope.bind(flow.rate, name) for flow in flows.values())
            self.limits.append(Limit(f"stages.{name}.{place}", name, total, 1, "shares"))

    def _births(
        self, name: str, place: str, produces: Mapping[str, Flow], clones: Mapping[str, Flow],
        chance: Expr,
    ) -> tuple[Expr, Expr]:  # fmt: skip
        """Add the terms, and return the mean and variance of the offspring."""
        mean = variance = ZERO
        for key, flows in (("produces", produces), ("clones", clones)):
            for target, flow in flows.items():
                here = f"{place}{key}.{target}"
                self.terms += self._terms(_PART_OF[key], name, here, target, flow, chance)
                rate = self._rate(
                    name, here, flow.rate, 1 if flow.litter == "bernoulli" else np.inf
                )
                mean, variance = mean + rate, variance + self._litter_variance(name, here, flow)
        return mean, variance

    def _litter_variance(self, name: str, place: str, flow: Flow) -> Expr:
        mean = self.scope.bind(flow.rate, name)
        if flow.dispersion is not None:
            return mean + mean * mean / self._rate(name, f"{place}.litter", flow.dispersion)
        if flow.litter == "poisson":
            return mean
        fraction = call("mod", mean, 1)
        return fraction * (ONE - fraction)

    def _survivors(
        self, name: str, place: str, flows: Mapping[str, Flow], chance: Expr
    ) -> Iterator[Term]:
        stage = self.stages[name]
        for target, flow in flows.items():
            yield from self._terms("survival", name, f"{place}.{target}", target, flow, chance)
            if target == name and stage.duration is not None:
                alive = _times(chance, self.scope.bind(flow.rate, name))

                def grown(onward: str, flow: Flow = flow) -> dict[str, Expr]:
                    """Traits change on the last step as on any other."""
                    return {k: v for k, v in flow.arrival.items() if k in self.stages[onward].state}

                leaving = self._targets(name, name, flow.arrival, surviving=True)
                for onward, share in stage.next.items():
                    for rows, weight in leaving:
                        yield from self._terms(
                            "survival", name, f"next.{onward}", onward,
                            replace(share, arrival=Frozen(grown(onward) | dict(share.arrival))),
                            alive * weight,
                            np.flatnonzero(rows == DEAD),
                        )  # fmt: skip

    def _terms(
        self, part: str, name: str, place: str, target: str, flow: Flow, factor: Expr,
        only: Ints | None = None,
    ) -> Iterator[Term]:  # fmt: skip
        rate = _times(factor, self._rate(name, place, flow.rate))
        surviving = part == "survival" and only is None
        state = self.arrival_state(name, target, flow.arrival, carries=part == "survival")
        with located(f"stages.{name}.{place}"):
            targets = self._targets(name, target, flow.arrival, surviving)
        for rows, weight in targets:
            wanted = np.arange(len(rows)) if only is None else only
            illegal = np.zeros(len(rows), dtype=bool)
            illegal[wanted] = rows[wanted] < (DEAD if surviving else 0)
            if illegal.any():
                most = np.where(illegal, 0, np.inf)
                self.limits.append(Limit(f"stages.{name}.{place}", name, rate, most, "age"))
            picked = wanted[rows[wanted] >= 0]
            yield Term(
                part,
                name,
                rate * weight,
                picked,
                rows[picked],
                target,
                state,
                f"stages.{name}.{place}",
                flow,
            )

    def arrival_state(
        self, origin: str | None, target: str, given: Mapping[str, Expr], carries: bool
    ) -> tuple[Expr, ...]:
        return tuple(
            self.scope.bind(given[trait], origin)
            if trait in given or not carries
            else leaf("trait", (origin, trait))
            for trait in self.stages[target].state
        )

    def _targets(
        self, origin: str | None, target: str, arrival: Mapping[str, Expr], surviving: bool = False
    ) -> list[tuple[Ints, Expr]]:
        """For each class of the origin, the class entered; several, with weights, for a choice."""
        layout, stage = self.by_age, self.stages[target]
        arrival = {key: value for key, value in arrival.items() if key not in stage.state}
        size = 1 if origin is None else int(layout.sizes[layout.position[origin]])
        start = layout.span(target).start
        if target not in layout.ages:
            return [(np.full(size, start), ONE)]
        first, last = layout.ages[target][[0, -1]]
        options: list[tuple[Value, Expr]] = [(first, ONE)]
        if arrival:
            options = self._stated_ages(origin, arrival, last + 1)
        elif (
            surviving and origin and (origin == target or (stage.ages and self.stages[origin].ages))
        ):
            options = [(layout.ages[origin] + 1, ONE)]
        found = []
        for age, weight in options:
            age = np.broadcast_to(np.minimum(age, last) if stage.open_ended else age, size)
            rows = np.where(age > last, DEAD, start + age - first)
            found.append((np.where(age < first, TOO_YOUNG, rows).astype(np.intp), weight))
        return found

    def _stated_ages(
        self, origin: str | None, arrival: Mapping[str, Expr], duration: int
    ) -> list[tuple[Value, Expr]]:
        ((trait, written),) = arrival.items()
        bound = self.scope.bind(written, origin)
        options = [(bound, ONE)]
        if bound.op == "draw":
            if bound.value[0] != "choice":
                raise InputError(trait, "ages are whole numbers", "Use a number, or choice().")
            values, *weights = bound.args
            count = len(evaluate(values, self.fixed))
            shares = [call("index", weights[0], i) if weights else ONE for i in range(count)]
            options = [(call("index", values, i), s / add_up(shares)) for i, s in enumerate(shares)]
        program = Program([age for age, _ in options], self.fixed)
        if program.needs:
            raise InputError(trait, "it may not change during a run", "Use ages and parameters.")
        ages = program({})
        if trait == "progress":
            ages = [np.floor(age * duration + 1e-9) - (age == 1) for age in ages]
        if not all(np.all(np.abs(age - np.rint(age)) < 1e-9) for age in ages):
            raise InputError(trait, "it is not a whole number", "Ages count whole steps.")
        return [(np.rint(age), weight) for age, (_, weight) in zip(ages, options, strict=True)]

    def entrants(self, name: str, arrival: Mapping[str, Expr], evaluate: Evaluate) -> Floats:
        """The classes of one immigrant or founder."""
        found = np.zeros(self.layout.size)
        for row, share in self.entering_ages(name, arrival):
            found[row] += evaluate([share], None)[0]
        return found

    def entering_ages(self, name: str, arrival: Mapping[str, Expr]) -> list[tuple[int, Expr]]:
        targets = self._targets(None, name, arrival)
        if any(rows[0] < 0 for rows, _ in targets):
            first, last = self.layout.ages[name][[0, -1]]
            raise InputError("age", "the stage has no such age", f"Use {first} to {last}.")
        return [(int(rows[0]), weight) for rows, weight in targets]

    def spread(self, stage: str, value: Value) -> Floats:
        """A rate's value in each class of its stage."""
        return np.broadcast_to(value, int(self.layout.sizes[self.layout.position[stage]]))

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
        for part in PARTS:
            chosen = [i for i, term in enumerate(self.terms) if term.part == part]
            found[part] = self.matrix(
                [self.terms[i] for i in chosen], [values[i] for i in chosen], evaluate
            )
        return found

    @cached_property
    def given_parts(self) -> dict[str, Entries] | None:
        """The matrices themselves, if that is how the model was given."""
        return self.model.stages.parts if isinstance(self.model.stages, MatrixStages) else None


def transitions_of(model: Model) -> Transitions:
    """Copies of a model share the work, unless a parameter sets a duration or an age."""
    check_distributions(model)
    shared = scope_of(model).remember(_shareable, model)
    if shared is None:
        return Transitions(model)
    own = copy.copy(shared)
    own.model, own.fixed = model, shared.fixed | parameter_values(model)
    return own


def _shareable(model: Model) -> Transitions | None:
    scope = scope_of(model)
    shaping = [
        scope.bind(use.expression, use.stage) for use in rules.uses(scope) if use.shapes_layout
    ]
    return None if find(shaping, "parameter", "array") else Transitions(model)


def _times(a: Expr, b: Expr) -> Expr:
    return product("times", a, b)
