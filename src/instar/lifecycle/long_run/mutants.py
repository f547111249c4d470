"""Rare mutants, as further stages that live in the resident's totals and affect nobody.

A mutant's rates are the resident's with other values of some parameters. Inside `total()` and
`lag()` the parameters stay the resident's, since those are the environment.

An infection that is written as a move of hosts, `S.becomes.I`, is a birth for the strain. If F is
that flow and L its linear part in the infected, a rare strain gets F * L(mutant) / L(resident): its
share of the force of infection. A twin then has fitness 0 however F saturates.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from instar.errors import InputError, listing
from instar.expressions.trees import ONE, ZERO, Expr, call, find, fold, leaf, times, walk
from instar.lifecycle.fates import Life, Outcome, Route
from instar.lifecycle.interpret import life_cycle, reinterpreted
from instar.lifecycle.long_run.limit import Limits
from instar.lifecycle.long_run.rarity import individual_rates, sending
from instar.lifecycle.long_run.reach import arrows_of, founded, parts_of, with_outcomes
from instar.model.model import Model, rebuilt

_MOST_CARRIERS = 4
"""The stages that one rate of infection may add up."""


class Evolving(NamedTuple):
    stages: list[str]
    is_infection: bool = False


def evolving(model: Model, keys: Sequence[str], chosen: Sequence[str] | None) -> Evolving:
    """The `chosen` stages, or else the one life cycle on which the traits act. That is a disease's
    if they act on its transmission, or on no host's life cycle, and on nothing else in hosts."""
    lives = life_cycle(model).lives
    names = {key.partition("[")[0] for key in keys}
    infections = list(_infections(model))
    if chosen is not None:
        outside = [own for own in infections if own.origin not in chosen]
        return Evolving(list(chosen), any(own.route.target in chosen for own in outside))

    def acts_on(roots: Sequence[Expr], opaque: Collection[str] = ("total", "lag")) -> bool:
        return any(n.op in ("parameter", "array") and n.value in names for n in walk(roots, opaque))

    touched = [name for name, life in lives.items() if acts_on(_all_of(life))]
    arrows = {name: {route.target for route in life.routes} for name, life in lives.items()}
    hosts = [p for p in parts_of(arrows) if set(p) & set(touched) and arrows[p[0]] & set(p)]
    diseases = []
    for part in _diseases(model, infections):
        into = [own.route for own in infections if own.route.target in part]
        healthy = [rate for name in lives.keys() - part for rate in _all_of(lives[name])]
        elsewhere = list(map(Limits(model, part).value, healthy))
        transmits = acts_on([route.rate for route in into], opaque=())
        if not acts_on(elsewhere) and (transmits or (set(part) & set(touched) and not hosts)):
            diseases.append(part)
    found = diseases or hosts
    if not found:
        cause = "it does not act on the life cycle of any stage"
        raise InputError("trait", cause, "Choose a parameter in a stage's rates.")
    if len(found) > 1:
        cause = f"it acts on several populations ({listing(touched)})"
        raise InputError("trait", cause, "Choose the one that evolves with --stages.")
    return Evolving(found[0], is_infection=bool(diseases))


def _all_of(life: Life) -> list[Expr]:
    ends = [trait.high for trait in life.traits]
    return [*individual_rates(life), *ends, life.duration or ZERO]


class _Infection(NamedTuple):
    origin: str | None
    """None if it is written as immigration."""
    route: Route
    carriers: tuple[str, ...]
    """The stages without which it does not happen."""


def _infections(model: Model) -> Iterator[_Infection]:
    lives = life_cycle(model).lives
    for name, life in lives.items():
        moves = [(name, route) for route in life.routes if not route.is_birth]
        for origin, route in [*moves, *((None, route) for route in life.immigration)]:
            read = dict.fromkeys(node.value for node in find([route.rate], "count", "total"))
            others = [stage for stage in read if stage != origin]
            sizes = range(1, _MOST_CARRIERS + 1)
            groups = (group for size in sizes for group in itertools.combinations(others, size))
            vanishing = [g for g in groups if Limits(model, g).value(route.rate) is ZERO]
            least = [g for g in vanishing if not any(set(own) < set(g) for own in vanishing)]
            # In beta * S * I, written as immigration, the carrier is the one that is fed.
            own = [g for g in least if route.target in g] or least
            if own and route.target != origin:
                yield _Infection(origin, route, own[0])


def _diseases(model: Model, infections: list[_Infection]) -> list[list[str]]:
    """The groups of stages that renew each other by infection."""
    susceptible = {own.origin for own in infections} - {c for i in infections for c in i.carriers}
    arrows = {n: own - susceptible for n, own in arrows_of(model).items() if n not in susceptible}
    links = [(c, own.route.target) for own in infections for c in own.carriers]
    links = [(carrier, target) for carrier, target in links if target in arrows]
    for carrier, target in links:
        arrows[carrier].add(target)
    return [part for part in parts_of(arrows) if any(set(link) <= set(part) for link in links)]


class Mutants:
    """`model` holds the resident and so many mutants, each of which is one of the `groups`."""

    def __init__(self, model: Model, who: Evolving, keys: Sequence[str], count: int) -> None:
        self._keys = keys
        self._names = list(dict.fromkeys(key.partition("[")[0] for key in keys))
        self._count = count
        self.groups = [[_stage_name(name, k) for name in who.stages] for k in range(count)]
        stages, parameters = dict(model.stages), dict(model.parameters)
        for k in range(count):
            stages |= {_stage_name(name, k): model.stages[name] for name in who.stages}
            parameters |= {_parameter_name(name, k): parameters[name] for name in self._names}
        cycle = life_cycle(founded(model, who.stages))
        lives = dict(cycle.lives)
        for k in range(count):
            mutant = _Mutant(model, who.stages, self._names, k)
            lives |= {_stage_name(n, k): mutant.life(cycle.lives[n]) for n in who.stages}
            for name in cycle.lives.keys() - who.stages if who.is_infection else ():
                sent = [mutant.infections(f.rate, f.outcomes) for f in cycle.lives[name].fates]
                lives[name] = sending(model, lives[name], sent)
        larger = rebuilt(model, stages=stages, parameters=parameters)
        defines = dict.fromkeys(cycle.defines, ZERO)
        self.model = reinterpreted(larger, cycle._replace(lives=lives, defines=defines))

    def values(
        self, resident: Sequence[float], mutants: Sequence[Sequence[float]]
    ) -> dict[str, Any]:
        """The parameters for these traits."""
        found = dict(zip(self._keys, map(float, resident), strict=True))
        for k, traits in zip(range(self._count), mutants, strict=True):
            for key, value in zip(self._keys, traits, strict=True):
                name, bracket, element = key.partition("[")
                found[_parameter_name(name, k) + bracket + element] = float(value)
        return found


def _stage_name(name: str, mutant: int) -> str:
    return f"{name} (mutant {mutant + 1})"


def _parameter_name(name: str, mutant: int) -> str:
    return f"{name}_of_mutant_{mutant + 1}"


class _Mutant:
    def __init__(self, model: Model, stages: list[str], parameters: list[str], index: int) -> None:
        self._stages: Mapping[str, str] = {name: _stage_name(name, index) for name in stages}
        self._parameters = {name: _parameter_name(name, index) for name in parameters}
        self._limits = Limits(model, stages)

    def life(self, life: Life) -> Life:
        own = with_outcomes(life, lambda fate: self._into_own(fate.outcomes))
        own = replace(own, immigrants=(), founders=tuple(self._into_own(life.founders)))
        own = own.rewritten(self._rate)
        traits = [t._replace(leaf=self._rate(t.leaf), high=self._rate(t.high)) for t in own.traits]
        return replace(
            own,
            name=self._stages[life.name],
            traits=tuple(traits),
            duration=life.duration and self._rate(life.duration),
            immigrants=self.infections(ONE, life.immigrants),
        )

    def _into_own(self, outcomes: Sequence[Outcome]) -> Iterator[Outcome]:
        for outcome in outcomes:
            if outcome.target in self._stages:
                yield outcome._replace(target=self._stages[outcome.target])

    def infections(self, rate: Expr, outcomes: Sequence[Outcome]) -> tuple[Outcome, ...]:
        """The mutant's part in those of these flows that the evolving stages cause."""
        found = []
        for outcome in self._into_own(outcomes):
            flow = times(rate, outcome.amount)
            if (force := self._limits.flow(flow)) is not ZERO:
                amount = times(call("if", force, flow / force, ONE), self._carried(force))
                arrival = tuple(map(self._rate, outcome.arrival))
                found.append(outcome._replace(amount=amount, arrival=arrival))
        return tuple(found)

    def _leaf(self, node: Expr) -> Expr:
        if node.op in ("parameter", "array") and node.value in self._parameters:
            return leaf(node.op, self._parameters[node.value])
        if node.op in ("trait", "own") and node.value[0] in self._stages:
            return leaf(node.op, (self._stages[node.value[0]], node.value[1]))
        return node

    def _rate(self, root: Expr) -> Expr:
        """For a mutant individual, among residents."""

        def as_asker(node: Expr, args: list[Expr]) -> Expr:
            if node.op == "own":
                return self._leaf(node)
            return Expr(node.op, args, node.value) if args else node

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op == "total":
                weight = fold(node.args[:1], as_asker, opaque=("total", "lag"))[node.args[0]]
                return Expr("total", [weight, node.args[1]], node.value)
            if node.op == "density":
                stage, asker = node.value
                return leaf("density", (stage, self._stages.get(asker, asker)))
            return Expr(node.op, args, node.value) if args else self._leaf(node)

        return fold([root], visit, opaque=("total", "lag"))[root]

    def _carried(self, force: Expr) -> Expr:
        """The force of infection from the mutant's own stages."""

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op == "total" and node.value not in self._stages:
                return node
            if node.op in ("count", "numbers", "total", "entries", "deaths"):
                return Expr(node.op, args, self._stages.get(node.value, node.value))
            if node.op == "density":
                stage, asker = node.value
                return leaf("density", (self._stages.get(stage, stage), asker))
            return Expr(node.op, args, node.value) if args else self._leaf(node)

        return fold([force], visit)[force]
