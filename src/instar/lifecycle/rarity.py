"""The life cycle of a rare population in an unchanging environment."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from instar.arrays import Floats
from instar.errors import Notice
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
    walk,
)
from instar.expressions.vocabulary import POPULATION
from instar.lifecycle import steady
from instar.lifecycle.fates import Kind, Life
from instar.lifecycle.interpret import as_written, life_cycle
from instar.lifecycle.validity import trait_range
from instar.model import rules
from instar.model.flows import Group
from instar.model.model import Model, rebuilt, scope_of
from instar.model.rewriting import mapped
from instar.model.scope import as_parsed
from instar.model.stage import altered


class Rare:
    """`lives` have rates that depend only on parameters and on an individual's own traits."""

    def __init__(self, model: Model, at: float | None = None) -> None:
        check_distributions(model)
        self.model, self._at = model, at
        self._written = life_cycle(model).lives
        rates = [rate for life in self._written.values() for rate in life.rates()]
        self._crowded = any(node.op in POPULATION for node in walk(rates))
        self.notices = steady.low_density_assumptions(
            model, rates, self._crowded
        ) + steady.assumptions(model, rates, at)
        if any(life.immigration for life in self._written.values()):
            self.notices.append(Notice("no_immigration", "Immigration is left out."))
        self._crowds: dict[Expr, Expr] = {}
        self._rates = [self._held(rate) for rate in rates]

    def _held(self, root: Expr) -> Expr:
        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op in POPULATION:
                return self._crowds.setdefault(node, leaf("crowd", len(self._crowds)))
            return Expr(node.op, args, node.value) if args else node

        (root,) = steady.steady(self.model, [root], self._at)
        root = substitute(root, steady.initial_variables(self.model, scope_of(self.model).bind))
        return fold([root], visit, opaque=("total",))[root]

    @cached_property
    def _across_traits(self) -> Program:
        known = parameter_values(self.model)
        for life in self._written.values():
            for position, trait in enumerate(life.traits):
                low, high = trait_range(life, position, known)
                known[trait.leaf] = low + min(high - low, 1e3) * np.linspace(0.03, 0.97, 9)
        return Program(self._rates, known)

    def _place(self, time: float, density: float, mix: int) -> dict[Expr, float]:
        return {TIME: time, steady.MIX: mix} | {
            c: density * (1 + mix * math.sqrt(c.value)) for c in self._crowds.values()
        }

    def sample(self, time: float, density: float = 1e-6, mix: int = 0) -> Floats:
        """All the rates, at a few values of the traits."""
        given = {node: np.float64(value) for node, value in self._place(time, density, mix).items()}
        return np.concatenate([np.ravel(value) for value in self._across_traits(given)])

    def lives(self) -> dict[str, Life]:
        point = steady.limit_point(self._rates, self.sample, self._at, self._crowded)

        def fixed(root: Expr) -> Expr:
            held = self._held(root)
            return substitute(held, {n: number(x) for n, x in self._place(*point, 0).items()})

        return {name: life.rewritten(fixed) for name, life in self._written.items()}


def is_linear(model: Model) -> bool:
    """Whether individuals live without regard to each other, or to any variable."""
    scope = scope_of(model)
    in_stages = [use for use in rules.uses(scope) if use.place.startswith("stages")]
    roots = [scope.bind(use.expression, use.stage) for use in in_stages]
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
