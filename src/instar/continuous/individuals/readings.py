"""What totals, densities, flows and lags mean among whole individuals.

A flow of individuals is a series of instants, so it has no value at any one time. Where a
variable's change is proportional to a flow, the variable jumps at each event, which is exact.
Anywhere else a flow is read as its intensity: the sum of the rates that lead to it. Reaching the
end of a stage has no rate, so that part is counted over a window just before the present.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from instar.environment import inputs, laws
from instar.errors import InputError, Notice
from instar.evaluation.evaluate import Known, constant, evaluate
from instar.expressions.trees import (
    ONE,
    TIME,
    ZERO,
    Expr,
    call,
    find,
    fold,
    leaf,
    number,
    substitute,
    times,
)
from instar.expressions.vocabulary import POPULATION
from instar.lifecycle import flows
from instar.lifecycle.fates import Life
from instar.lifecycle.interpret import life_cycle
from instar.model.model import Model

ENDED = leaf("ended")
"""1 in an event that is the end of a stage. Each stage also has the leaves `entered` and `died`,
and each lag has `replayed`, its jump."""
_WINDOWS_PER_STAGE = 50
"""Endings are counted over this part of the stage's length, and so are seen half of that late."""


class Variable(NamedTuple):
    """One of the model's, or a running count of events."""

    initial: float
    change: Expr = ZERO
    jump: Expr = ZERO
    only_in: str | None = None
    """The stage whose events alone make it jump."""


class Lag(NamedTuple):
    source: Expr
    delay: float


class Sum(NamedTuple):
    """Of a weight over a stage, or with no weight its density. `asker` is the stage of `self`."""

    stage: str
    weight: Expr | None
    asker: str | None


class _Change(NamedTuple):
    smooth: Expr
    jump: Expr


class Readings:
    """Turns expressions into plain ones, whose leaves stand for the entries of these tables."""

    def __init__(self, model: Model, known: Known) -> None:
        self._model = model
        self.known = dict(known)
        self._lives = {
            name: life.rewritten(self._without_empty_lags)
            for name, life in life_cycle(model).lives.items()
        }
        self.notices: list[Notice] = []
        self.sums: dict[Expr, Sum] = {}
        """In order of dependence."""
        self.lags: dict[Expr, Lag] = {}
        self.variables: dict[Expr, Variable] = {}
        for name, rule in life_cycle(model).variables.items():
            smooth, jump = self._split(self._without_empty_lags(rule))
            initial = constant(model, model.variables[name].initial)
            variable = Variable(initial, self.plain(smooth), self.plain(jump))
            self.variables[leaf("variable", name)] = variable

    def constant(self, name: object, value: float) -> Expr:
        """A number that rests on parameters, as a leaf, so that changing it compiles nothing."""
        node = leaf("parameter", name)
        self.known[node] = np.float64(value)
        return node

    def plain(self, root: Expr) -> Expr:
        (root,) = flows.with_flows_as_sums(self._lives, [self._without_empty_lags(root)])
        return fold([root], self._visit, opaque=("lag",))[root]

    def _without_empty_lags(self, root: Expr) -> Expr:
        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op == "lag" and self._delay(node) == 0:
                return args[0]
            return Expr(node.op, args, node.value)

        return fold([root], visit)[root]

    def _delay(self, lag: Expr) -> float:
        delay = float(evaluate(lag.args[1], self.known))
        if not delay >= 0:
            raise InputError("lag()", f"its length is {delay:g}", "Give 0 or more.")
        return delay

    def _visit(self, node: Expr, args: list[Expr]) -> Expr:
        match node.op:
            case "total":
                return self._total(node.value, args[0])
            case "ending":
                return self._recent_endings(node.value, args[0])
            case "density":
                self.sums[node] = Sum(node.value[0], None, node.value[1])
                return node
            case _ if node.op == "input" or inputs.is_lagged_draw(self._model, node):
                return inputs.as_function_of_time(self._model, node)
            case "lag":
                return self._lagged(node)
        return Expr(node.op, args, node.value)

    def _total(self, stage: str, weight: Expr) -> Expr:
        selves = find([weight], "own")
        if not find([weight], "trait", "pair", "density"):  # it is the same for all
            weight = substitute(weight, {own: leaf("trait", own.value) for own in selves})
            return times(weight, leaf("count", stage))
        node = leaf("pair" if selves else "sum", (stage, weight))
        self.sums[node] = Sum(stage, weight, selves[0].value[0] if selves else None)
        return node

    def _lagged(self, lag: Expr) -> Expr:
        node = leaf("lagged", lag)
        if node not in self.lags:
            self.lags[node] = Lag(ZERO, self._delay(lag))  # a flow may depend on its own past
            self.lags[node] = Lag(self.plain(lag.args[0]), self._delay(lag))
        return node

    def _recent_endings(self, stage: str, weight: Expr) -> Expr:
        count = leaf("variable", ("endings", stage, weight))
        length = self._typical_length(self._lives[stage]) / _WINDOWS_PER_STAGE
        window = self.constant((stage, "window"), length)
        self.variables[count] = Variable(0.0, jump=times(ENDED, weight), only_in=stage)
        message = (
            f"Among individuals, the flow out of the end of {stage} is counted over the last "
            f"{length:.3g} time units."
        )
        self.notices.append(Notice("flow_window", message))
        return (count - self._lagged(call("lag", count, window))) / window

    def _typical_length(self, life: Life) -> float:
        """The mean duration; or the time to cross the range, for a rare population in mean
        conditions; or failing those, one time unit."""
        if life.duration is not None:
            lengths = [laws.mean(life.duration)]
        else:
            lengths = [(own.high - own.low) / call("abs", own.growth) for own in life.traits]
        middles = {own.leaf: (own.low + own.high) / 2 for own in life.traits}

        def typical(node: Expr, args: list[Expr]) -> Expr:
            match node.op:
                case "input":
                    return inputs.mean(self._model, node.value)
                case "variable":
                    return number(constant(self._model, self._model.variables[node.value].initial))
                case "lag":
                    return args[0]
                case op if op in (*POPULATION, "time"):
                    return ZERO
            return middles.get(node, Expr(node.op, args, node.value))

        found = [float(evaluate(fold([own], typical)[own], self.known)) for own in lengths]
        return min((length for length in found if 0 < length < math.inf), default=1.0)

    def _split(self, change: Expr) -> _Change:
        """A variable's change, as a smooth part and a jump for the terms that are proportional to
        flows."""

        def visit(node: Expr, parts: list[_Change]) -> _Change:
            if node.op in ("entries", "deaths"):
                return _Change(
                    ZERO, leaf("entered" if node.op == "entries" else "died", node.value)
                )
            if all(part.jump is ZERO for part in parts):
                return _Change(node, ZERO)
            if node.op == "lag":
                return self._split_lag(node, parts[0])
            return _split_arithmetic(node, parts)

        return fold([change], visit)[change]

    def _split_lag(self, lag: Expr, inside: _Change) -> _Change:
        """The jumps are added up, and played again after the delay. Until then the lag has its
        initial value."""
        delay = lag.args[1]
        count = leaf("variable", ("jumps", inside.jump))
        self.variables[count] = Variable(0.0, jump=self.plain(inside.jump))
        replayed = leaf("replayed", self._lagged(call("lag", count, delay)))
        later = ZERO if inside.smooth is ZERO else call("lag", inside.smooth, delay)
        return _Change(call("if", call("lt", TIME, delay), lag, later), replayed)


def _split_arithmetic(node: Expr, parts: Sequence[_Change]) -> _Change:
    first, last = parts[0], parts[-1]
    match node.op:
        case "add":
            return _Change(first.smooth + last.smooth, first.jump + last.jump)
        case "sub":
            return _Change(first.smooth - last.smooth, first.jump - last.jump)
        case "neg":
            return _Change(-first.smooth, -first.jump)
        case "mul" if last.jump is ZERO:
            return _Change(first.smooth * last.smooth, times(first.jump, last.smooth))
        case "mul" if first.jump is ZERO:
            return _Change(first.smooth * last.smooth, times(first.smooth, last.jump))
        case "div" if last.jump is ZERO:
            return _Change(first.smooth / last.smooth, times(first.jump, ONE / last.smooth))
        case "if":
            condition, chosen = node.args[0], parts[1]
            smooth = call("if", condition, chosen.smooth, last.smooth)
            return _Change(smooth, call("if", condition, chosen.jump, last.jump))
    return _Change(node, ZERO)
