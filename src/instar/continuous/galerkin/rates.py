"""The change in a state of the elements, and the value of any expression in it.

stage:     dn/dt = growth and diffusion - loss * n + arrivals by every route
variable:  dv/dt = its own rule
lag(x, T): du/dt + (1 / T) du/ds = 0 for s in [0, 1], with u(0) = x; its value is u(1)
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from instar.arrays import Floats
from instar.continuous.galerkin.elements import Elements
from instar.continuous.galerkin.moving_thresholds import ABOVE, projected
from instar.continuous.galerkin.stage_elements import Motion, StageElements, densities
from instar.evaluation.evaluate import Known, Program
from instar.expressions.trees import Expr, find, fold, leaf
from instar.lifecycle.fates import LifeCycle, Lives, Route
from instar.lifecycle.flows import with_flows_as_sums

READINGS = ("total", "ending", "count", "density", "entries", "deaths", "variable", "lag")
_FASTEST_LOSS = 1e7
"""Caps a loss that grows without bound with age."""


@functools.lru_cache(maxsize=2048)
def _with_readings_as_leaves(root: Expr) -> Expr:
    """A reading is whatever a rate takes from the state of the population."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        return leaf("reading", node) if node.op in READINGS else Expr(node.op, args, node.value)

    return fold([root], visit, opaque=("total", "ending", "lag"))[root]


class Equations:
    """All that the rates need besides the state."""

    def __init__(
        self,
        cycle: LifeCycle,
        stages: Mapping[str, StageElements],
        lags: Mapping[Expr, float],
        memory: Elements,
        known: Known,
    ) -> None:
        self.cycle = cycle
        self.lives: Lives = cycle.lives
        """Those whose routes are followed."""
        self.stages = stages
        self.lags = lags
        """The length of each."""
        self.memory = memory
        """The elements that hold the past of a lag."""
        self.known = dict(known)
        for stage in stages.values():
            self.known |= stage.traits | stage.own
        self.shapes: dict[str | Expr, Floats] = {
            **{name: stage.volumes / stage.volumes.sum() for name, stage in stages.items()},
            **dict.fromkeys(cycle.variables, np.ones(1)),
            **dict.fromkeys(lags, memory.weights),
        }
        """For each stage, variable and lag: the classes of an even spread that adds up to 1."""
        self.spans: dict[str | Expr, slice] = {}
        start = 0
        for unit, shape in self.shapes.items():
            self.spans[unit] = slice(start, start + len(shape))
            start += len(shape)
        self.landings: dict[Route, Floats] = {}
        """Where each route arrives, kept if that does not depend on the state."""
        self._programs: dict[Expr, Program] = {}
        self._traits = frozenset(t for stage in stages.values() for t in stage.traits_on_elements)

    def program(self, root: Expr) -> Program:
        if root not in self._programs:
            self._programs[root] = self.as_written(projected(root, self._traits))
        return self._programs[root]

    def as_written(self, root: Expr) -> Program:
        return Program([_with_readings_as_leaves(root)], self.known)


class Rates:
    """For a batch of states. Every value is by state, and then by node. With a `resident`, the
    readings are taken from its state instead."""

    def __init__(self, equations: Equations, states: Floats, resident: Rates | None = None) -> None:
        self._equations = equations
        self._states = states
        self._resident = resident
        self._readings: dict[Expr, Any] = {}
        self._motions: dict[str, Motion] = {}

    def change(self) -> Floats:
        equations = self._equations
        spans = equations.spans
        change = np.zeros_like(self._states)
        for name, life in equations.lives.items():
            numbers = self._numbers(name)
            motion = self._motion(name)
            change[:, spans[name]] += motion.change - self.loss(name) * numbers
            for route in life.routes:
                flow = self.of(route.rate) * (motion.ending if route.at_end else numbers)
                change[:, spans[route.target]] += self._landed(route, flow)
            for route in life.immigration:
                change[:, spans[name]] += self._landed(route, self._by_state(route.rate))
        for name, rule in equations.cycle.variables.items():
            change[:, spans[name]] = self.of(rule)
        for lag, length in equations.lags.items():
            ageing, _ = equations.memory.transport(self._numbers(lag), 1)
            entering = equations.memory.entering(self.of(lag.args[0]))
            change[:, spans[lag]] = (ageing + entering) / length
        return change

    def loss(self, name: str) -> Any:
        loss = self.of(self._equations.lives[name].loss)
        return np.minimum(loss, _FASTEST_LOSS) if self._equations.stages[name].is_endless else loss

    def readings(self) -> list[Expr]:
        """All that have been taken so far."""
        return list(self._readings)

    def landing(self, route: Route) -> Floats:
        """In the first state. It has a row for each origin, or one for them all."""
        equations = self._equations
        if route in equations.landings:
            return equations.landings[route]
        arrival = [_with_readings_as_leaves(value) for value in route.arrival]
        read = {node: self._reading(node.value)[0] for node in find(arrival, "reading")}
        return equations.stages[route.target].arrivals(arrival, equations.known | read)

    def of(self, root: Expr) -> Any:
        return self._run(self._equations.program(root))

    def at_nodes(self, root: Expr) -> Any:
        """Without projecting moving thresholds, whose ripples can make a valid rate negative."""
        return self._run(self._equations.as_written(root))

    def _run(self, program: Program) -> Any:
        return program({need: self._needed(need) for need in program.needs})[0]

    def _needed(self, need: Expr) -> Any:
        if need.op != ABOVE:
            return self._reading(need.value)
        trait, threshold = need.value
        name, _ = trait.value
        return self._equations.stages[name].shares_above(trait, np.ravel(self.of(threshold)))

    def _by_state(self, root: Expr) -> Floats:
        """A column, even if the expression is constant."""
        return self.of(root) + np.zeros((len(self._states), 1))

    def _numbers(self, unit: str | Expr) -> Floats:
        return self._states[:, self._equations.spans[unit]]

    def _reading(self, node: Expr) -> Any:
        if node not in self._readings:
            source = self._resident or self
            self._readings[node] = source._read(node, asker=self._equations)
        return self._readings[node]

    def _read(self, node: Expr, asker: Equations) -> Floats:
        equations = self._equations
        match node.op:
            case "lag":
                return equations.memory.at_top(self._numbers(node))[:, None]
            case "density":
                stage, asking = node.value
                at_nodes = densities(equations.stages[stage], asker.stages[asking])
                return self._numbers(stage) @ at_nodes.T
            case "entries" | "deaths":
                return self._by_state(with_flows_as_sums(equations.cycle.lives, [node])[0])
            case "total" | "ending":
                return self._weighted_sum(node, asker)
        return self._numbers(node.value).sum(axis=1, keepdims=True)

    def _weighted_sum(self, node: Expr, asker: Equations) -> Floats:
        program = self._equations.program(node.args[0])
        if asker is not self._equations:  # then `self` in the weight is a mutant
            known = dict(self._equations.known)
            for stage in asker.stages.values():
                known |= stage.own
            program = Program([_with_readings_as_leaves(node.args[0])], known)
        name = node.value
        summed = self._numbers(name) if node.op == "total" else self._motion(name).ending
        total = (self._run(program) * summed).sum(axis=-1)
        # A weight that reads `self` has a first axis for the nodes of the stage that asks.
        return total.T if total.ndim == 2 else total[:, None]

    def _motion(self, name: str) -> Motion:
        if name not in self._motions:
            traits = self._equations.lives[name].traits
            growths = [self.of(trait.growth) for trait in traits]
            diffusions = [self.of(trait.diffusion) for trait in traits]
            stage = self._equations.stages[name]
            self._motions[name] = stage.motion(self._numbers(name), growths, diffusions)
        return self._motions[name]

    def _landed(self, route: Route, flow: Floats) -> Floats:
        """From a flow out of each node of the origin to one into each node of the target."""
        equations = self._equations
        if route not in equations.landings:
            arrival = tuple(_with_readings_as_leaves(value) for value in route.arrival)
            target = equations.stages[route.target]
            if _readings_in(arrival):
                return self._landed_by_state(target, arrival, flow)
            equations.landings[route] = target.arrivals(arrival, equations.known)
        return _shared_out(flow, equations.landings[route])

    def _landed_by_state(
        self, target: StageElements, arrival: tuple[Expr, ...], flow: Floats
    ) -> Floats:
        leaves = _readings_in(arrival)
        readings = [self._reading(node.value) for node in leaves]
        is_by_state = all(np.shape(own) == (len(flow), 1) for own in readings)
        if is_by_state and not self._resident and _is_one_point(arrival):
            # The states then take the place of origins, and one call serves them all.
            by_state = {node: own[:, 0] for node, own in zip(leaves, readings, strict=True)}
            landing = target.arrivals(arrival, self._equations.known | by_state)
            return flow.sum(axis=-1, keepdims=True) * landing
        shares: dict[bytes, Floats] = {}  # most rows of a Jacobian leave the readings alone
        found = []
        for row, own in enumerate(flow):
            values = [reading[0 if self._resident else row] for reading in readings]
            key = b"".join(np.asarray(value).tobytes() for value in values)
            if key not in shares:
                known = {**self._equations.known, **dict(zip(leaves, values, strict=True))}
                shares[key] = target.arrivals(arrival, known)
            found.append(_shared_out(own, shares[key]))
        return np.array(found)


@functools.lru_cache(maxsize=256)
def _readings_in(arrival: tuple[Expr, ...]) -> tuple[Expr, ...]:
    return tuple(find(arrival, "reading"))


@functools.lru_cache(maxsize=256)
def _is_one_point(arrival: tuple[Expr, ...]) -> bool:
    """Whether everyone arrives in the same state, whatever their origin."""
    return not find(arrival, "draw", "trait", "own")


def _shared_out(flow: Floats, shares: Floats) -> Floats:
    """`shares` has a row for each origin, or one for them all."""
    return flow @ shares if len(shares) > 1 else flow.sum(axis=-1, keepdims=True) * shares[0]
