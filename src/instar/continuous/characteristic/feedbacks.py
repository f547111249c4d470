"""The few numbers through which individuals affect each other, and the rule for each."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.evaluation.derivative import derivatives
from instar.evaluation.evaluate import Known, Program
from instar.expressions.trees import ONE, ZERO, Expr, find, fold, leaf, substitute, times, walk
from instar.lifecycle.fates import Life, LifeCycle, Route
from instar.lifecycle.flows import inflow, summed, with_flows_as_sums


class NoEquation(Exception):
    """The model has no characteristic equation of this form, at least at this state."""


class Role(Enum):
    CHANGES = auto()
    """A variable, or a stage without traits. The rule is its rate of change."""
    LAGS = auto()
    """The rule is what it was a fixed time ago."""
    ENTERS = auto()
    """The flow into a stage at one point. The rule is that flow."""
    TOTAL = auto()
    """The rule is a weight, which is summed over a stage."""
    ENDING = auto()
    """The same, over those who reach the end of the stage in a unit of time."""


class Feedback(NamedTuple):
    role: Role
    unit: str | Expr
    """The stage, variable or lag that it belongs to."""
    source: Expr
    """As the model would write it."""
    rule: Expr
    """In terms of the leaves of other feedbacks."""
    arrival: Expr = ZERO
    """For entrants, their trait."""


class Feedbacks:
    """Each has a leaf, which stands for it in the rules."""

    def __init__(self, cycle: LifeCycle) -> None:
        self.cycle = cycle
        self.by_leaf: dict[Expr, Feedback] = {}
        self.leaving_at_top: set[str] = set()
        """Stages whose trait is passed on at their end, which is taken to be its top."""
        self._seen: set[Expr] = set()
        self.motion: dict[str, tuple[Expr, Expr]] = {}
        """The growth and the loss in each stage with a trait."""
        for name in cycle.variables:
            self.flat(leaf("variable", name))
        for name, life in cycle.lives.items():
            if not life.traits:
                self.flat(leaf("count", name))
            elif len(life.traits) > 1 or life.traits[0].diffusion is not ZERO:
                raise NoEquation("lives do not follow one path")
            else:
                self.motion[name] = (self.flat(life.traits[0].growth), self.flat(life.loss))
                self._add_entrants(name)

    def flat(self, root: Expr) -> Expr:
        """With a leaf in place of whatever is read from the population."""
        root = with_flows_as_sums(self.cycle.lives, [root])[0]
        return fold([root], self._visit, opaque=("total", "ending", "lag"))[root]

    def _visit(self, node: Expr, args: list[Expr]) -> Expr:
        if node.op in ("density", "own"):
            raise NoEquation("each trait value has surroundings of its own")
        if node.op == "variable":
            return self._added(node, Role.CHANGES, node.value, self.cycle.variables[node.value])
        if node.op == "lag":
            return self._added(node, Role.LAGS, node, node.args[0])
        if node.op in ("count", "total", "ending"):
            return self._sum(node, self.cycle.lives[node.value])
        return Expr(node.op, args, node.value)

    def _sum(self, node: Expr, life: Life) -> Expr:
        if life.traits:
            role = Role.ENDING if node.op == "ending" else Role.TOTAL
            return self._added(node, role, life.name, node.args[0] if node.args else ONE)
        if node.op == "count":
            change = inflow(self.cycle.lives, life.name) - times(life.loss, node)
            return self._added(node, Role.CHANGES, life.name, change)
        if node.op == "ending":
            return ZERO
        return times(self.flat(node.args[0]), self.flat(leaf("count", life.name)))

    def _added(self, node: Expr, role: Role, unit: str | Expr, rule: Expr) -> Expr:
        own = leaf("feedback", node)
        if own not in self._seen:
            self._seen.add(own)  # first, since a rule may read its own result
            self.by_leaf[own] = Feedback(role, unit, node, self.flat(rule))
        return own

    def _add_entrants(self, target: str) -> None:
        flows: dict[Expr, Expr] = {}
        for arrival, flow in self._ways_into(target):
            flows[arrival] = flows.get(arrival, ZERO) + flow
        for written, flow in flows.items():
            arrival = self.flat(written)
            if find([arrival], "trait") or (arrival.op == "draw" and find([arrival], "feedback")):
                raise NoEquation("entrants do not start from a few points")
            entrants = Feedback(Role.ENTERS, target, flow, self.flat(flow), arrival)
            self.by_leaf[leaf("feedback", (target, arrival))] = entrants

    def _ways_into(self, target: str) -> Iterator[tuple[Expr, Expr]]:
        """The trait on arrival, and the flow."""
        for route in self.cycle.lives[target].immigration:
            yield route.arrival[0], route.rate
        for life in self.cycle.lives.values():
            for route in life.routes:
                if route.target == target:
                    yield self._arrival(life, route), summed(life.name, route.rate, route.at_end)

    def _arrival(self, origin: Life, route: Route) -> Expr:
        arrival = route.arrival[0]
        if not route.at_end or not origin.traits or origin.drawn_duration:
            return arrival
        trait = origin.traits[0]
        if trait.leaf not in walk([arrival]) or find([arrival], "total"):
            return arrival
        self.leaving_at_top.add(origin.name)
        return substitute(arrival, {trait.leaf: trait.high})


class Slopes:
    """Some rules, with their derivatives by some leaves."""

    def __init__(self, rules: Sequence[Expr], leaves: Sequence[Expr]) -> None:
        self._shape = (len(rules), 1 + len(leaves))
        read = set(walk(rules))
        columns = [rules, *(derivatives(rules, by) if by in read else [] for by in leaves)]
        self._entries = {
            (row, column): entry
            for column, entries in enumerate(columns)
            for row, entry in enumerate(entries)
            if entry is not ZERO
        }

    def program(self, known: Known) -> Program:
        return Program(self._entries.values(), known)

    def table(self, program: Program, given: Known, shape: tuple[int, ...] = ()) -> Floats:
        """By point, by rule, and then the value followed by each derivative."""
        found = np.zeros(shape + self._shape)
        for (row, column), value in zip(self._entries, program(given), strict=True):
            found[..., row, column] = value
        return found

    def at(self, known: Known) -> Floats:
        return self.table(self.program(known), {})
