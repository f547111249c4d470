"""Who enters and leaves each stage, when all its individuals have the same rates.

A method keeps each stage's `count`, and for a timed stage the flow `exit` of those who finish it.
From those, these expressions give the stage's inflow, per-capita loss and speed of development.
Variables and lags are units of the same kind: a variable only has an inflow, and a lag is a unit
whose exit is its inflow, later.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from instar.arrays import Mask
from instar.environment import inputs
from instar.errors import ComputationError, InputError
from instar.expressions.trees import ONE, ZERO, Expr, add_up, find, fold, leaf, product, walk
from instar.model.flows import Flow
from instar.model.model import Model, scope_of
from instar.model.scope import Scope
from instar.model.stage import Stage, is_timed


class Link(NamedTuple):
    """A flow from a stage, at a per-capita `rate`; or, `at_end`, a share of those who finish it."""

    place: str
    target: str
    rate: Expr
    flow: Flow
    is_birth: bool
    at_end: bool = False


class Life(NamedTuple):
    """What an individual of one stage does, as bound expressions."""

    loss: Expr
    death: Expr
    links: list[Link]
    checks: dict[str, Expr]
    """By place, what may not be negative."""


def life_of(scope: Scope, name: str, stage: Stage) -> Life:
    checks: dict[str, Expr] = {}

    def rate(place: str, written: Expr | None) -> Expr:
        if written is None:
            return ZERO
        checks[f"stages.{name}.{place}"] = bound = scope.bind(written, name)
        return bound

    def flows(prefix: str, owner: object, factor: Expr, *kinds: str) -> Iterator[Link]:
        for kind in kinds:
            for target, flow in getattr(owner, kind).items():
                place = f"{prefix}{kind}.{target}"
                amount = times(factor, rate(place, flow.rate))
                yield Link(
                    place, target, amount, flow, kind in ("produces", "clones"), kind == "next"
                )

    def rest(place: str, shares: Mapping[str, Flow]) -> Expr:
        left = ONE - add_up(scope.bind(flow.rate, name) for flow in shares.values())
        checks[f"stages.{name}.{place}: 1 less the shares"] = left
        return left

    links = list(flows("", stage, ONE, "becomes", "produces", "clones", "next"))
    death = rate("mortality", stage.mortality)
    loss = death + add_up(link.rate for link in links if not link.is_birth and not link.at_end)
    rest("next", stage.next)
    for key, event in stage.events.items():
        happening = rate(f"events.{key}.rate", event.rate)
        links += flows(f"events.{key}.", event, happening, "becomes", "produces", "clones")
        loss += happening
        death += times(happening, rest(f"events.{key}.becomes", event.becomes))
    rate("development", stage.development)
    for trait, spread in stage.diffusion.items():
        rate(f"diffusion.{trait}", spread)
    return Life(loss, death, links, checks)


def times(a: Expr, b: Expr) -> Expr:
    return product("times", a, b)


def has_uniform_stages(model: Model) -> bool:
    """Whether no rate tells the individuals of a stage apart, and all enter at its start."""
    scope = scope_of(model)
    roots = [*scope.population_defines().values()]
    roots += [scope.bind(v.change) for v in model.variables.values() if v.change]
    for name, stage in model.stages.items():
        life = life_of(scope, name, stage)
        entrances = [link.flow for link in life.links] + [stage.immigration] * bool(
            stage.immigration
        )
        if stage.state or any(flow and set(flow.arrival.values()) - {ZERO} for flow in entrances):
            return False
        starts = [scope.bind(value) for group in stage.initial for value in group.arrival.values()]
        if any(group.is_density for group in stage.initial) or find(starts, "draw"):
            return False
        roots += [
            *life.checks.values(),
            *([scope.bind(stage.immigration.rate)] if stage.immigration else []),
        ]
    return not find(roots, "trait", "own", "density")


class Balance:
    """The equations of a model whose stages are uniform. Parameter values play no part."""

    def __init__(self, model: Model) -> None:
        scope = scope_of(model)
        self._model = model
        self.lives = {name: life_of(scope, name, stage) for name, stage in model.stages.items()}
        self.checks = {
            place: rate for life in self.lives.values() for place, rate in life.checks.items()
        }
        arrivals = self._arrivals(scope)
        self._flows = self._entries_and_deaths(arrivals)
        inflow = [add_up(amount for amount, _ in arrivals[name]) for name in model.stages]
        inflow += [scope.bind(v.change) for v in model.variables.values() if v.change]
        loss = [life.loss for life in self.lives.values()]
        speed = [scope.bind(s.development or ONE, name) for name, s in model.stages.items()]
        defines = scope.population_defines()
        lags = find([*inflow, *loss, *speed, *defines.values()], "lag")
        self.lags = [node for node in lags if not inputs.is_lagged_draw(model, node)]
        self.names = [
            *model.stages,
            *model.variables,
            *(f"lag {i + 1}" for i in range(len(self.lags))),
        ]
        others = len(self.names) - len(loss)
        self.inflow = self.resolved([*inflow, *(lag.args[0] for lag in self.lags)])
        self.loss = self.resolved(loss) + [ZERO] * others
        self.speed = self.resolved(speed) + [ONE] * others
        self.defines = dict(zip(defines, self.resolved(list(defines.values())), strict=True))
        self.checks = dict(zip(self.checks, self.resolved(list(self.checks.values())), strict=True))

    def _arrivals(self, scope: Scope) -> dict[str, list[tuple[Expr, bool]]]:
        """Each flow into each stage, and whether it is new to the stage."""
        found: dict[str, list[tuple[Expr, bool]]] = {name: [] for name in self.lives}
        for name, stage in self._model.stages.items():
            for link in self.lives[name].links:
                amount = times(link.rate, leaf("exit" if link.at_end else "count", name))
                found[link.target].append((amount, link.is_birth or link.target != name))
            if stage.immigration is not None:
                self.checks[f"stages.{name}.immigration"] = rate = scope.bind(
                    stage.immigration.rate
                )
                found[name].append((rate, True))
        return found

    def _entries_and_deaths(self, arrivals: dict[str, list[tuple[Expr, bool]]]) -> dict[Expr, Expr]:
        flows = {}
        for name, life in self.lives.items():
            flows[leaf("entries", name)] = add_up(amount for amount, new in arrivals[name] if new)
            lost = ONE - add_up(link.rate for link in life.links if link.at_end)
            ending = lost * leaf("exit", name) if is_timed(self._model.stages[name]) else ZERO
            flows[leaf("deaths", name)] = times(life.death, leaf("count", name)) + ending
        return flows

    def resolved(self, roots: Sequence[Expr], within: tuple[Expr, ...] = ()) -> list[Expr]:
        """In terms of time, constants, and the counts and exits of the units."""

        def visit(node: Expr, args: list[Expr]) -> Expr:
            match node.op:
                case "variable":
                    return leaf("count", node.value)
                case "total":
                    return times(args[0], leaf("count", node.value))
                case _ if node.op == "input" or inputs.is_lagged_draw(self._model, node):
                    return inputs.as_function_of_time(self._model, node)
                case "lag":
                    return leaf("exit", f"lag {self.lags.index(node) + 1}")
                case "entries" | "deaths":
                    if node in within:
                        raise circular_flow(node)
                    return self.resolved([self._flows[node]], (*within, node))[0]
            return Expr(node.op, args, node.value)

        results = fold(roots, visit, opaque=("lag",))
        return [results[root] for root in roots]

    @cached_property
    def is_counted(self) -> Mask:
        """For each unit, whether any rate reads its count."""
        used = set(walk([*self.inflow, *self.loss, *self.speed]))
        return np.array([leaf("count", name) in used for name in self.names])


def circular_flow(node: Expr) -> InputError:
    cause = f"{node.op}({node.value}) depends on a rate that uses it"
    return InputError(f"stages.{node.value}", cause, "Name the flow in [define], and use lag().")


def blow_up(model: Model, name: str, time: float) -> ComputationError:
    place = f"{'stages' if name in model.stages else 'variables'}.{name} at t = {time:.6g}"
    remedy = (
        "Look for growth that speeds up with density, a division by zero, or the log or root of "
        "a negative number."
    )
    return ComputationError(place, "it blows up, or its rates stop being numbers", remedy)
