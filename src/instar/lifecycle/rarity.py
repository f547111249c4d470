"""The life cycle of a rare population in an unchanging environment."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from instar.arrays import Floats
from instar.evaluation.evaluate import (
    Program,
    check_distributions,
    parameter_values,
)
from instar.expressions.trees import (
    ONE,
    TIME,
    ZERO,
    Expr,
    find,
    fold,
    leaf,
    number,
    substitute,
)
from instar.expressions.vocabulary import POPULATION
from instar.lifecycle import steady
from instar.lifecycle.fates import Kind, Life
from instar.lifecycle.interpret import as_written, life_cycle
from instar.lifecycle.validity import check_constant_rates, trait_range
from instar.model import rules
from instar.model.flows import Group
from instar.model.model import Model, rebuilt, scope_of
from instar.model.rewriting import mapped
from instar.model.scope import as_parsed
from instar.model.stage import altered

_FAINT = 1e-6
"""A density that is low, but at which no rate is 0 / 0."""
_PROBES = np.linspace(0.03, 0.97, 9)
_FURTHEST_PROBE = 1e3


class Rare:
    """A continuous model's `lives`, with rates that depend only on parameters and own traits."""

    def __init__(self, model: Model, at: float | None = None) -> None:
        check_distributions(model)
        check_constant_rates(model)
        self.model = model
        self._at = at
        self._written = life_cycle(model).lives
        rates = [rate for life in self._written.values() for rate in life.rates()]
        self._is_crowded = bool(find(rates, *POPULATION))
        self.notices = steady.low_density_assumptions(model, rates, at)
        self._readings: dict[Expr, Expr] = {}
        """A numbered leaf for each way in which the rates read the population."""
        self._rates = [self._held(rate) for rate in rates]

    def _held(self, root: Expr) -> Expr:
        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op in POPULATION:
                return self._readings.setdefault(node, leaf("reading", len(self._readings)))
            return Expr(node.op, args, node.value) if args else node

        (root,) = steady.held(self.model, [root], self._at)
        return fold([root], visit, opaque=("total",))[root]

    @cached_property
    def _across_traits(self) -> Program:
        known = parameter_values(self.model)
        for life in self._written.values():
            for position, trait in enumerate(life.traits):
                low, high = trait_range(life, position, known)
                known[trait.leaf] = low + min(high - low, _FURTHEST_PROBE) * _PROBES
        return Program(self._rates, known)

    def _surroundings(self, time: float, density: float, mix: int) -> dict[Expr, float]:
        """With a `mix` of 1 the readings differ, in proportions that no model would single out."""
        readings = {
            own: density * (1 + mix * math.sqrt(own.value)) for own in self._readings.values()
        }
        return {TIME: time, steady.MIX: mix, **readings}

    def sample(self, time: float, density: float = _FAINT, mix: int = 0) -> Floats:
        """All the rates, at a few values of the traits."""
        given = {n: np.float64(x) for n, x in self._surroundings(time, density, mix).items()}
        return np.concatenate([np.ravel(value) for value in self._across_traits(given)])

    def lives(self) -> dict[str, Life]:
        time, density = steady.limit_point(self._rates, self.sample, self._at, self._is_crowded)

        def fixed(root: Expr) -> Expr:
            held = self._held(root)
            values = self._surroundings(time, density, mix=0)
            return substitute(held, {node: number(value) for node, value in values.items()})

        return {name: life.rewritten(fixed) for name, life in self._written.items()}


def is_linear(model: Model) -> bool:
    """Whether individuals live without regard to each other, or to any variable."""
    scope = scope_of(model)
    roots = [scope.bind(use.expression, use.stage) for use in rules.uses_in_stages(scope)]
    return not find(roots, *POPULATION, "variable")


def when_rare(model: Model) -> Model:
    """The linear model of a rare population: no crowding or immigration, and variables held. If it
    would start empty, it starts with one newborn."""
    held = {as_parsed(name): ZERO for name in model.stages}
    held |= {as_parsed(name): variable.initial for name, variable in model.variables.items()}

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op in ("total", "density", "entries", "deaths"):
            return ZERO
        if node.op == "lag" and args[0].op != "name":
            return args[0]
        return held.get(node.value, node) if node.op == "name" else Expr(node.op, args, node.value)

    stages = {
        name: altered(mapped(stage, visit), immigration=None)
        for name, stage in model.stages.items()
    }
    if not any(stage.initial for stage in stages.values()):
        for name, newcomers in _first_arrivals(model).items():
            stages[name] = altered(stages[name], initial=(Group(ONE, mapped(newcomers, visit)),))
    return rebuilt(model, stages=stages, define=mapped(model.define, visit), variables={})


def _first_arrivals(model: Model) -> dict[str, Mapping[str, Expr]]:
    """For each stage that has them, the state of its immigrants, or else of its newborns."""
    lives = as_written(model).lives
    outcomes = [outcome for life in lives.values() for outcome in life.immigrants]
    for life in lives.values():
        outcomes += [o for fate in life.fates for o in fate.outcomes if o.kind is Kind.BIRTH]
    found: dict[str, Mapping[str, Expr]] = {}
    for outcome in outcomes:
        names = [trait.name for trait in lives[outcome.target].traits]
        state = dict(zip(names, outcome.arrival, strict=True))
        if "progress" in state:
            state.pop("age", None)  # a start is given by one or the other
        found.setdefault(outcome.target, state)
    return found
