"""A model in continuous time as ordinary differential equations on elements.

The state holds the numbers at each stage's nodes, then the variables, then the past of each lag.
Finer systems keep the edges and raise the order of the polynomials.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from instar.arrays import Floats, Mask
from instar.continuous.galerkin.elements import SHORTEST, elements
from instar.continuous.galerkin.rates import Equations, Rates
from instar.continuous.galerkin.stage_elements import StageElements
from instar.errors import ComputationError, Notice
from instar.evaluation.derivative import CORNERS
from instar.evaluation.evaluate import evaluate
from instar.evaluation.operations import Value
from instar.evaluation.thresholds import CONDITIONS, may_peak
from instar.expressions.trees import ZERO, Expr, find
from instar.lifecycle.actions import check_constant_actions, effects
from instar.lifecycle.fates import Fate, Life, LifeCycle
from instar.lifecycle.interpret import all_roots, life_cycle
from instar.lifecycle.long_run.categories import in_average_year
from instar.lifecycle.long_run.steady import held_values
from instar.lifecycle.long_run.time_scales import lifetime
from instar.lifecycle.many_traits import refuse_mesh
from instar.lifecycle.validity import (
    Limit,
    check_constant_rates,
    immigration_limits,
    limits_of,
    refuse_broken,
)
from instar.model.model import Model, scope_of
from instar.numerics.characteristic import CharacteristicMatrix
from instar.numerics.continuation.dynamics import (
    MOST_CLASSES,
    Course,
    Dynamics,
    ExactValues,
    Split,
    check_size,
)
from instar.numerics.continuation.jacobians import scales
from instar.numerics.continuation.large.flow import FlowJacobian
from instar.numerics.continuation.large.roots import perron_root
from instar.numerics.tolerances import HUGE
from instar.numerics.trajectory import Profile

_ORDERS = (12, 18, 27, 40, 60, 90)
"""The nodes in an element, by level of refinement."""
_ORDERS_WITH_TWO_TRAITS = (6, 9, 13, 18, 25)
_MOST_IN_ALL, _MOST_IN_STAGE = 20_000, 3_000
"""Classes on the first mesh, where the Jacobian is sparse. Some tables of a stage are full."""
_FINEST_IF_SPARSE = 2
"""The last level of refinement. A smooth model with so many elements has converged by then."""
_MOST_GROWTH = 2.5
"""Refinement may exceed the limits on classes by this factor."""
_EMPTY = 1e-90
"""A stage that holds fewer is absent, and its rates need not be valid."""


class ContinuousDynamics(Dynamics):
    """`like` is the same model at other parameter values or another level. Whatever is unchanged
    is taken from it."""

    def __init__(
        self,
        model: Model,
        at: float | None,
        level: int = 0,
        like: ContinuousDynamics | None = None,
        keeps_mesh: bool = False,
    ) -> None:
        check_constant_rates(model)
        self.model = model = in_average_year(model)
        self._at = at
        self._level = level
        cycle = life_cycle(model)
        remedy = "Use equilibrium, simulate or sweep, which follow cohorts."
        refuse_mesh(cycle.lives.values(), "solving for a steady state", remedy)
        most_traits = max((len(life.traits) for life in cycle.lives.values()), default=0)
        self._orders = _ORDERS_WITH_TWO_TRAITS if most_traits > 1 else _ORDERS
        self._equations: Equations = self._discretised(cycle, like, keeps_mesh)
        self.lags = list(self._equations.lags)
        lags = [f"lag {k + 1}" for k in range(len(self.lags))]
        self.names = [*model.stages, *model.variables, *lags]
        shapes = list(self._equations.shapes.values())
        self.even = np.concatenate(shapes)
        self.unit_of = np.repeat(np.arange(len(shapes)), [len(shape) for shape in shapes])
        self.has_mesh = bool(lags) or most_traits > 0
        if level == 0 and not keeps_mesh:
            self._check_size()
        self._pace: float | None = like._pace if like else None
        if like is None:
            self._check_fixed_rates()

    @cached_property
    def _feels_only_sums(self) -> bool:
        """Otherwise each class reads something of its own, and the Jacobian is a full matrix."""
        return not find(all_roots(self.model), "own", "density")

    @property
    def _largest_stage(self) -> int:
        return max((len(stage.volumes) for stage in self._equations.stages.values()), default=0)

    def _check_size(self) -> None:
        if len(self.even) <= MOST_CLASSES:
            return
        check_size(len(self.names), counted="stages and variables")
        if not self._feels_only_sums:
            check_size(len(self.even), counted="classes that read self or density()")
        check_size(len(self.even), _MOST_IN_ALL)
        check_size(self._largest_stage, _MOST_IN_STAGE, "classes in one stage")

    @property
    def _is_worth_its_size(self) -> bool:
        fullness = max(len(self.even) / _MOST_IN_ALL, self._largest_stage / _MOST_IN_STAGE)
        is_allowed = fullness <= _MOST_GROWTH and self._level <= _FINEST_IF_SPARSE
        return is_allowed and self._feels_only_sums

    def _check_fixed_rates(self) -> None:
        """Those that no state affects. The search would only find no equilibrium with them."""
        for life in self._equations.lives.values():
            for limit in (*immigration_limits(life), *limits_of(life)):
                program = self._equations.program(limit.value)
                if not program.needs:
                    self._refuse_broken(life, limit, program({})[0])

    def _refuse_broken(self, life: Life, limit: Limit, value: Value, when: str = "") -> None:
        if self._equations.stages[life.name].is_endless:
            value = np.minimum(value, HUGE)  # a rate that rises with age may overflow in the tail
        refuse_broken([limit], [value], when)

    def _discretised(
        self, cycle: LifeCycle, like: ContinuousDynamics | None, keeps_mesh: bool
    ) -> Equations:
        known = held_values(self.model, self._at)
        roots = _all_rates(cycle)
        lags = {
            node: max(float(evaluate(node.args[1], known)), SHORTEST) for node in find(roots, "lag")
        }
        memory = elements((0.0, 1.0), _ORDERS[self._level])
        if like and not keeps_mesh and self._has_elements_of(like):
            equations = Equations(cycle, like._equations.stages, lags, memory, known)
            equations.landings = like._equations.landings
            return equations
        earlier = like._equations.stages if like else {}
        stages = {n: own for n, own in earlier.items() if keeps_mesh and n in cycle.lives}
        for name, life in cycle.lives.items():
            if name not in stages:
                order = self._orders[self._level]
                stages[name] = StageElements(life, roots, known, order, earlier.get(name))
        return Equations(cycle, stages, lags, memory, known)

    def _has_elements_of(self, other: ContinuousDynamics) -> bool:
        shaping = scope_of(self.model).remember(_shaping_parameters, self.model)
        return other._level == self._level and all(
            self.model.parameters[name] == other.model.parameters[name] for name in shaping
        )

    def change(self, states: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return Rates(self._equations, states).change()

    def course(self, is_rough: bool) -> Course:
        from instar.continuous.galerkin.pulses import PulsedCourse

        assert not self.has_mesh
        check_constant_actions(self.model)
        return PulsedCourse(self._equations, effects(self.model), is_rough)

    def values(self, state: Floats) -> dict[str, float]:
        names = [*self.model.stages, *self.model.variables]
        found = dict(zip(names, self.totals(state).tolist(), strict=False))
        defines = self._equations.cycle.defines
        return found | dict(zip(defines, self.read(state, list(defines.values())), strict=True))

    @property
    def equations(self) -> Equations:
        return self._equations

    def read(self, state: Floats, expressions: Sequence[Expr]) -> list[float]:
        """The values of expressions that are one number for the whole population."""
        rates = Rates(self._equations, state[None])
        return [float(np.ravel(rates.of(expression))[0]) for expression in expressions]

    def check(self, state: Floats) -> list[Notice]:
        rates = Rates(self._equations, state[None])
        for name, life in self._equations.lives.items():
            limits = immigration_limits(life)
            if state[self._equations.spans[name]].sum() > _EMPTY:
                limits += limits_of(life)
            for limit in limits:
                self._refuse_broken(life, limit, rates.at_nodes(limit.value), " at equilibrium")
        return []

    def profiles(self, state: Floats) -> dict[str, Profile]:
        stages, spans = self._equations.stages, self._equations.spans
        return {name: own.profile(state[spans[name]]) for name, own in stages.items() if own.axes}

    def founders(self) -> Floats:
        known = self._equations.known
        pieces = [np.zeros(0)]
        for name, life in self._equations.lives.items():
            stage = self._equations.stages[name]
            numbers = np.zeros(len(stage.volumes))
            for density in life.densities:
                numbers += evaluate(density, known) * stage.volumes
            for founders in life.founders:
                shares = stage.arrivals(founders.arrival, known)[0]
                numbers += evaluate(founders.amount, known) * shares
            pieces.append(numbers)
        return np.concatenate(pieces)

    def moved(self, model: Model) -> Self:
        other = type(self)(model, self._at, self._level, like=self)
        if not np.array_equal(other.unit_of, self.unit_of):
            cause = "a threshold meets another, or an end of its range"
            raise ComputationError("parameters", cause, "Split the range there.")
        return other

    def on_same_mesh(self, model: Model) -> Self:
        return type(self)(model, self._at, self._level, like=self, keeps_mesh=True)

    def finer(self, state: Floats) -> tuple[Self, Floats] | None:
        if not self.has_mesh or self._level + 1 == len(self._orders):
            return None
        other = type(self)(self.model, self._at, self._level + 1, like=self)
        if len(other.even) > MOST_CLASSES and not other._is_worth_its_size:
            return None
        coarse, fine = self._equations, other._equations
        pieces = [
            fine.stages[name].carried(stage, state[coarse.spans[name]])
            for name, stage in coarse.stages.items()
        ]
        pieces += [state[coarse.spans[name]] for name in self.model.variables]
        for lag in coarse.lags:
            past = state[coarse.spans[lag]] / coarse.memory.weights
            pieces.append(fine.memory.interpolation(coarse.memory) @ past * fine.memory.weights)
        return other, np.concatenate(pieces)

    def without_births(self, stages: Collection[str]) -> Self:
        def without(life: Life, fate: Fate) -> Fate:
            kept = [
                outcome
                for outcome in fate.outcomes
                if outcome.target not in stages or (life.name in stages and not outcome.is_birth)
            ]
            return fate._replace(outcomes=tuple(kept))

        other = copy.copy(self)
        other._equations = copy.copy(self._equations)
        other._equations.lives = {
            name: replace(life, fates=tuple(without(life, fate) for fate in life.fates))
            for name, life in self._equations.lives.items()
        }
        return other

    def life_among(self, resident: Self, state: Floats) -> Floats:
        # The change is linear in the state, apart from immigration, which the last row measures.
        states = np.vstack([np.eye(len(self.even)), np.zeros(len(self.even))])
        with np.errstate(all="ignore"):
            surroundings = Rates(resident._equations, state[None])
            changes = Rates(self._equations, states, surroundings).change()
        return (changes[:-1] - changes[-1]).T

    def characteristic_matrices(
        self, state: Floats, present: Mask, rare: bool
    ) -> list[CharacteristicMatrix]:
        from instar.continuous.characteristic.equation import matrices_at

        return matrices_at(self, state, present, rare)

    def exact_values(self, state: Floats, present: Mask) -> ExactValues | None:
        from instar.continuous.characteristic.equation import exact_values_at

        return exact_values_at(self, state, present)

    def _pace_of_life(self) -> float:
        self._pace = self._pace or 1 / lifetime(self.model)
        return self._pace

    def split(self, state: Floats) -> Split | None:
        if len(self.even) <= MOST_CLASSES:
            return None
        from instar.continuous.galerkin.held_life import HeldLife

        with np.errstate(all="ignore"):
            held = HeldLife(self._equations, Rates(self._equations, state[None]))
            return Split(held.entries(), held.sums(), self._feels_only_sums, self._pace_of_life())

    def mutant_growth(self, resident: Self, state: Floats, classes: Mask) -> float:
        if len(self.even) <= MOST_CLASSES:
            return super().mutant_growth(resident, state, classes)
        from instar.continuous.galerkin.held_life import HeldLife

        with np.errstate(all="ignore"):
            surroundings = Rates(resident._equations, state[None])
            held = HeldLife(self._equations, Rates(self._equations, state[None], surroundings))
        sizes = scales(resident, state)[self.unit_of] * np.sqrt(self.even)
        whole = FlowJacobian(held.entries(), *held.routes_apart(), sizes, pace=self._pace_of_life())
        return perron_root(whole.among(np.flatnonzero(classes)))


def _all_rates(cycle: LifeCycle) -> list[Expr]:
    roots = []
    for life in cycle.lives.values():
        roots += [*life.rates(), *(route.rate for route in life.immigration)]
    return [*roots, *cycle.variables.values(), *cycle.defines.values()]


def _ends(life: Life) -> list[Expr]:
    """Whatever decides where the stage ends."""
    return [*(trait.high for trait in life.traits), life.drawn_duration or ZERO]


def _shaping_parameters(model: Model) -> set[str]:
    """Those that can move an edge of an element, or where arrivals land."""
    roots = all_roots(model)
    rough = [*find(roots, *CORNERS, *CONDITIONS), *may_peak(roots)]
    shaping = [node for node in rough if find([node], "trait")]
    for life in life_cycle(model).lives.values():
        shaping += _ends(life)
        shaping += [value for route in (*life.routes, *life.immigration) for value in route.arrival]
    if find(shaping, "input"):
        return set(model.parameters)
    return {node.value for node in find(shaping, "parameter", "array")}
