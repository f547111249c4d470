"""Who enters and leaves each stage, when all its individuals have the same rates.

    d count/dt = inflow - loss * count - exit

is each stage's balance (Gurney, Nisbet and Lawton 1983), where `exit` is the flow of those who
finish it. The solver keeps counts and exits. From those, the expressions here give the inflow, the
per-capita loss and the speed of development. Stages, variables and lags are all *units* of this
kind: a variable only has an inflow, and a lag is a unit whose exit is its inflow, later.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from instar.arrays import Mask
from instar.continuous.acting import all_expressions, expressions_of, in_solver_terms
from instar.environment import inputs
from instar.expressions.trees import ONE, ZERO, Expr, find, fold, leaf, times, walk
from instar.lifecycle import flows
from instar.lifecycle.actions import effects
from instar.lifecycle.fates import Life
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.validity import Limit, immigration_limits, least_margin, limits_of
from instar.model.model import Model


def _all_limits(life: Life) -> list[Limit]:
    return [*limits_of(life), *immigration_limits(life)]


def why_not_uniform(model: Model) -> str:
    """The word by which the individuals of a stage differ, or enter it after its start; if any."""
    cycle = life_cycle(model)
    roots = [(f"define.{name}", value) for name, value in cycle.defines.items()]
    roots += [(f"variables.{name}", value) for name, value in cycle.variables.items()]
    for life in cycle.lives.values():
        if life.state:
            return f"stages.{life.name} has a state"
        for route in (*life.routes, *life.immigration):
            if any(value is not ZERO for value in route.arrival):
                return f"{route.place} gives a state on arrival"
        starts = [value for founders in life.founders for value in founders.arrival]
        if life.densities or find(starts, "draw"):
            return f"stages.{life.name}.initial is spread out"
        if life.drawn_duration and any(value is not ZERO for value in starts):
            return f"stages.{life.name}.initial is part-way through a drawn duration"
    for effect in effects(model):
        if effect.release and any(value is not ZERO for value in effect.release.arrival):
            return f"{effect.place} gives a state on arrival"
        roots += [(effect.place, root) for root in expressions_of(effect)]
    limits = [limit for life in cycle.lives.values() for limit in _all_limits(life)]
    for place, root in [*((limit.place, limit.value) for limit in limits), *roots]:
        for node in find([root], "trait", "own", "density"):
            return f"{place} reads {'density()' if node.op == 'density' else node.value[1]}"
    return ""


class Balance:
    """The equations of a model whose stages are uniform. Parameter values play no part."""

    def __init__(self, model: Model) -> None:
        cycle = life_cycle(model)
        self._model = model
        self.lives = cycle.lives
        lives = cycle.lives.values()
        inflow = [flows.inflow(self.lives, name) for name in self.lives]
        inflow += cycle.variables.values()
        loss = [life.loss for life in lives]
        speed = [life.traits[0].growth if life.traits else ONE for life in lives]
        limits = [limit for life in lives for limit in _all_limits(life)]

        # The past of a random input is in its table, so that lag needs no unit.
        roots = [*inflow, *loss, *speed, *cycle.defines.values(), least_margin(limits)]
        lags = find([*roots, *all_expressions(effects(model))], "lag")
        self.lags = [node for node in lags if not inputs.is_lagged_draw(model, node)]
        self.names = [*cycle.lives, *cycle.variables, *map(self._name_of_lag, self.lags)]
        """Of the units: the stages, then the variables, then the lags."""

        others = len(self.names) - len(lives)
        self.inflow = self._resolved([*inflow, *(lag.args[0] for lag in self.lags)])
        self.loss = self._resolved(loss) + [ZERO] * others
        self.speed = self._resolved(speed) + [ONE] * others
        self.defines = {name: self._resolved([value])[0] for name, value in cycle.defines.items()}
        self.limits = [limit._replace(value=self._resolved([limit.value])[0]) for limit in limits]
        self.effects = in_solver_terms(model, effects(model), self._resolved)

    def _name_of_lag(self, lag: Expr) -> str:
        return f"lag {self.lags.index(lag) + 1}"

    def _resolved(self, roots: Sequence[Expr]) -> list[Expr]:
        """In terms of time, constants, and the counts and exits of the units."""

        def visit(node: Expr, args: list[Expr]) -> Expr:
            match node.op:
                case "variable":
                    return leaf("count", node.value)
                case "total":
                    return times(args[0], leaf("count", node.value))
                case "ending":
                    return times(args[0], leaf("exit", node.value))
                case _ if node.op == "input" or inputs.is_lagged_draw(self._model, node):
                    return inputs.as_function_of_time(self._model, node)
                case "lag":
                    return leaf("exit", self._name_of_lag(node))
            return Expr(node.op, args, node.value)

        roots = flows.with_flows_as_sums(self.lives, roots)
        results = fold(roots, visit, opaque=("lag",))
        return [results[root] for root in roots]

    @cached_property
    def is_counted(self) -> Mask:
        """For each unit, whether its count is needed during a step: if any rate reads it, or if
        its own rates read an exit, which may be infinite only while the stage is empty."""
        used = set(walk([*self.inflow, *self.loss, *self.speed]))
        return np.array(
            [
                leaf("count", name) in used or bool(find([loss, speed], "exit"))
                for name, loss, speed in zip(self.names, self.loss, self.speed, strict=True)
            ]
        )
