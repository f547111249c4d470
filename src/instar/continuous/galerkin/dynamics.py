"""A model in continuous time as ordinary differential equations on elements."""

from __future__ import annotations

import copy
import functools
from collections.abc import Collection
from dataclasses import replace
from typing import Any, Self

import numpy as np

from instar.arrays import Floats
from instar.continuous.galerkin.elements import elements
from instar.continuous.galerkin.stage_elements import SHORTEST, StageElements
from instar.errors import ComputationError, InputError, Notice
from instar.evaluation.derivative import CORNERS
from instar.evaluation.evaluate import Program, evaluate
from instar.evaluation.thresholds import CONDITIONS, may_peak
from instar.expressions.trees import ZERO, Expr, find, fold, leaf, walk
from instar.lifecycle.fates import Fate, Life, Route
from instar.lifecycle.flows import with_flows_as_sums
from instar.lifecycle.interpret import all_roots, life_cycle
from instar.lifecycle.steady import held_values
from instar.lifecycle.validity import (
    check_constant_rates,
    immigration_limits,
    limits_of,
    refuse_broken,
)
from instar.model.model import Model, scope_of
from instar.numerics.continuation.dynamics import MOST_CLASSES, Dynamics, check_size

_ORDERS = (12, 18, 27, 40, 60, 90)
_ORDERS_OF_TWO = (6, 9, 13, 18, 25)
_SURROUNDINGS = ("total", "ending", "count", "density", "entries", "deaths", "variable", "lag")
_FASTEST = 1e7
"""Caps a loss that grows without bound with age."""


@functools.lru_cache(maxsize=2048)
def _flat(root: Expr) -> Expr:
    """With each reading of the population wrapped in a leaf."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        return (
            leaf("reading", node) if node.op in _SURROUNDINGS else Expr(node.op, args, node.value)
        )

    return fold([root], visit, opaque=("total", "ending", "lag"))[root]


def _shaping_parameters(model: Model) -> set[str]:
    """Those that can move an edge of an element, or where arrivals land."""
    parts, roots = life_cycle(model).lives.values(), all_roots(model)
    rough = [
        node
        for node in (*find(roots, *CORNERS, *CONDITIONS), *may_peak(roots))
        if find([node], "trait")
    ]
    shapes = [
        x for part in parts for x in (part.drawn_duration or ZERO, *(t.high for t in part.traits))
    ]
    shapes += [x for part in parts for e in (*part.routes, *part.immigration) for x in e.arrival]
    if find([*rough, *shapes], "input"):
        return set(model.parameters)
    return {node.value for node in find([*rough, *shapes], "parameter", "array")}


class ContinuousDynamics(Dynamics):
    def __init__(
        self, model: Model, at: float | None, level: int = 0, like: ContinuousDynamics | None = None
    ) -> None:
        check_constant_rates(model)
        self.model, self._at, self._level = model, at, level
        self.cycle = cycle = life_cycle(model)
        self.parts, known = cycle.lives, held_values(model, at)
        self._orders = (
            _ORDERS_OF_TWO if any(len(p.traits) > 1 for p in self.parts.values()) else _ORDERS
        )
        roots = [
            rate
            for part in self.parts.values()
            for rate in (*part.rates(), *(e.rate for e in part.immigration))
        ]
        roots += [*cycle.variables.values(), *cycle.defines.values()]
        shaping = scope_of(model).remember(_shaping_parameters, model)
        same = (
            like
            and like._level == level
            and all(model.parameters[n] == like.model.parameters[n] for n in shaping)
        )
        self.stages: dict[str, StageElements] = (
            like.stages
            if like and same
            else {
                name: StageElements(
                    part, roots, known, self._orders[level], like.stages[name] if like else None
                )
                for name, part in self.parts.items()
            }
        )
        self.lags = {
            node: max(float(evaluate(node.args[1], known)), SHORTEST) for node in find(roots, "lag")
        }
        self.memory = elements((0.0, 1.0), _ORDERS[level])
        self.names = [
            *model.stages,
            *model.variables,
            *(f"lag {k + 1}" for k in range(len(self.lags))),
        ]
        shapes = [stage.volumes / stage.volumes.sum() for stage in self.stages.values()]
        shapes += [np.ones(1)] * len(model.variables) + [self.memory.weights] * len(self.lags)
        self.even = np.concatenate(shapes)
        self.unit_of = np.repeat(np.arange(len(shapes)), list(map(len, shapes)))
        ends = np.cumsum([0, *map(len, shapes)]).tolist()
        self.spans = dict(
            zip(
                [*model.stages, *model.variables, *self.lags],
                map(slice, ends, ends[1:]),
                strict=True,
            )
        )
        self.has_mesh = bool(self.lags) or any(part.traits for part in self.parts.values())
        for stage in self.stages.values():
            known |= stage.traits | stage.own
        self.known = known
        self._programs: dict[Expr, Program] = {}
        self.landings: dict[Route, Floats] = like.landings if like and same else {}
        if not level:
            check_size(len(self.even))

    def program(self, root: Expr) -> Program:
        if root not in self._programs:
            self._programs[root] = Program([_flat(root)], self.known)
        return self._programs[root]

    def change(self, states: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return _Moment(self, states).change()

    def values(self, state: Floats) -> dict[str, float]:
        moment = _Moment(self, state[None])
        found = dict(
            zip(
                [*self.model.stages, *self.model.variables],
                self.totals(state).tolist(),
                strict=False,
            )
        )
        return found | {
            name: float(np.ravel(moment.of(x))[0]) for name, x in self.cycle.defines.items()
        }

    def check(self, state: Floats) -> list[Notice]:
        moment = _Moment(self, state[None])
        for name, part in self.parts.items():
            is_occupied = state[self.spans[name]].sum() > 1e-90
            limits = [*immigration_limits(part), *(limits_of(part) if is_occupied else ())]
            refuse_broken(limits, [moment.of(limit.value) for limit in limits], " at equilibrium")
        return []

    def founders(self) -> Floats:
        def number(part: Life) -> float:
            spread = [
                evaluate(x, self.known) * self.stages[part.name].volumes for x in part.densities
            ]
            return float(
                sum(evaluate(e.amount, self.known) for e in part.founders) + np.sum(spread)
            )

        return np.array([number(part) for part in self.parts.values()])

    def moved(self, model: Model) -> Self:
        other = type(self)(model, self._at, self._level, self)
        if not np.array_equal(other.unit_of, self.unit_of):
            raise ComputationError(
                "parameters",
                "a threshold meets another, or an end of its range",
                "Split the range there.",
            )
        return other

    def finer(self, state: Floats) -> tuple[Self, Floats] | None:
        if not self.has_mesh or self._level + 1 == len(self._orders):
            return None
        fine = type(self)(self.model, self._at, self._level + 1, self)
        if len(fine.even) > MOST_CLASSES:
            return None
        onto = (
            self.memory.basis(fine.memory.points)
            / self.memory.weights
            * fine.memory.weights[:, None]
        )
        pieces = [
            fine.stages[name].carried(stage, state[self.spans[name]])
            for name, stage in self.stages.items()
        ]
        pieces += [state[self.spans[name]] for name in self.model.variables]
        return fine, np.concatenate(
            [*pieces, *(onto @ state[self.spans[lag]] for lag in self.lags)]
        )

    def without_births(self, stages: Collection[str]) -> Self:
        other = copy.copy(self)

        def without(life: Life, fate: Fate) -> Fate:
            kept = [
                outcome
                for outcome in fate.outcomes
                if outcome.target not in stages or (life.name in stages and not outcome.is_birth)
            ]
            return fate._replace(outcomes=tuple(kept))

        other.parts = {
            name: replace(life, fates=tuple(without(life, fate) for fate in life.fates))
            for name, life in self.parts.items()
        }
        return other

    def life_among(self, resident: Self, state: Floats) -> Floats:
        states = np.vstack([np.eye(len(self.even)), np.zeros(len(self.even))])
        with np.errstate(all="ignore"):
            changes = _Moment(self, states, _Moment(resident, state[None])).change()
        return (changes[:-1] - changes[-1]).T

    def lives(self) -> dict[str, tuple[list[str], list[Expr]]]:
        return {
            name: (
                [e.target for e in part.routes],
                [*part.rates(), *(t.high for t in part.traits), part.drawn_duration or ZERO],
            )
            for name, part in self.parts.items()
        }


class _Moment:
    """The rates for a batch of states. Every value is by state, and then by node."""

    def __init__(
        self, system: ContinuousDynamics, states: Floats, resident: _Moment | None = None
    ) -> None:
        self.system, self.states, self._resident = system, states, resident
        self._readings: dict[Expr, Any] = {}
        self._motions: dict[str, tuple[Floats, Floats]] = {}

    def numbers(self, unit: Any) -> Floats:
        return self.states[:, self.system.spans[unit]]

    def of(self, root: Expr) -> Any:
        program = self.system.program(root)
        return program({need: self.reading(need.value) for need in program.needs})[0]

    def reading(self, node: Expr) -> Any:
        if node not in self._readings:
            self._readings[node] = (self._resident or self).read(node, self.system)
        return self._readings[node]

    def read(self, node: Expr, asker: ContinuousDynamics) -> Any:
        system, name = self.system, node.value
        if node.op == "lag":
            return system.memory.at_top(self.numbers(node))[:, None]
        if node.op == "density":
            stage, own = system.stages[name[0]], asker.stages[name[1]]
            points = [
                own.traits[leaf("trait", (name[1], t.name))]
                for t in stage.part.traits
                if leaf("trait", (name[1], t.name)) in own.traits
            ]
            if len(stage.axes) != 1 or not points:
                raise InputError(
                    "density()", "equilibria need a stage with just one trait here", "Use simulate."
                )
            axis, z = stage.axes[0], points[0]
            inside = (z >= axis.edges[0]) & ((z <= axis.edges[-1]) | (axis.tail > 0))
            return (self.numbers(name[0]) / axis.weights * axis.stretch) @ axis.basis(z).T * inside
        if node.op in ("entries", "deaths"):
            (flow,) = with_flows_as_sums(system.cycle.lives, [node])
            return self.of(flow) + np.zeros((len(self.states), 1))
        if node.op in ("total", "ending"):
            program = system.program(node.args[0])
            if asker is not system:
                selves = {key: z for stage in asker.stages.values() for key, z in stage.own.items()}
                program = Program([_flat(node.args[0])], system.known | selves)
            (weight,) = program({need: self.reading(need.value) for need in program.needs})
            numbers = self.numbers(name) if node.op == "total" else self._motion(name)[1]
            total = (weight * numbers).sum(axis=-1)
            return total.T if total.ndim == 2 else total[:, None]
        return self.numbers(name).sum(axis=1, keepdims=True)

    def _motion(self, name: str) -> tuple[Floats, Floats]:
        if name not in self._motions:
            traits = self.system.parts[name].traits
            self._motions[name] = self.system.stages[name].motion(
                self.numbers(name),
                [self.of(t.growth) for t in traits],
                [self.of(t.diffusion) for t in traits],
            )
        return self._motions[name]

    def _flow(self, origin: str | None, entry: Route) -> Floats:
        if origin is None:
            return self.of(entry.rate) + np.zeros((len(self.states), 1))
        return self.of(entry.rate) * (
            self._motion(origin)[1] if entry.at_end else self.numbers(origin)
        )

    def _landed(self, entry: Route, flow: Floats) -> Floats:
        system, target = self.system, self.system.stages[entry.target]

        def spread(flow: Floats, shares: Floats) -> Floats:
            return (
                flow @ shares if len(shares) > 1 else flow.sum(axis=-1, keepdims=True) * shares[0]
            )

        if entry in system.landings:
            return spread(flow, system.landings[entry])
        arrival = [_flat(value) for value in entry.arrival]
        readings = {n: self.reading(n.value) for n in walk(arrival) if n.op == "reading"}
        if not readings:
            system.landings[entry] = target.arrivals(arrival, system.known)
            return spread(flow, system.landings[entry])
        rows = (
            {n: value[k % len(value)] for n, value in readings.items()} for k in range(len(flow))
        )
        return np.array(
            [
                spread(own, target.arrivals(arrival, system.known | row))
                for own, row in zip(flow, rows, strict=True)
            ]
        )

    def change(self) -> Floats:
        system, change = self.system, np.zeros_like(self.states)
        for name, part in system.parts.items():
            loss = self.of(part.loss)
            if any(axis.tail for axis in system.stages[name].axes):
                loss = np.minimum(loss, _FASTEST)
            change[:, system.spans[name]] += self._motion(name)[0] - loss * self.numbers(name)
            for origin, entries in ((name, part.routes), (None, part.immigration)):
                for entry in entries:
                    change[:, system.spans[entry.target]] += self._landed(
                        entry, self._flow(origin, entry)
                    )
        for name, rate in system.cycle.variables.items():
            change[:, system.spans[name]] = self.of(rate)
        for node, length in system.lags.items():
            moved, _ = system.memory.transport(self.numbers(node), np.ones(1))
            change[:, system.spans[node]] = (
                moved + self.of(node.args[0]) * system.memory.basis(0.0)
            ) / length
        return change
