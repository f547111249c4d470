"""Every stage as individuals who move through a range of traits. A timed stage's trait is its
clock."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from instar.continuous.delay.balance import life_of
from instar.errors import InputError, located
from instar.expressions.distributions import arrival_parts
from instar.expressions.trees import ONE, ZERO, Expr, leaf, number, substitute, walk
from instar.model.model import Model, scope_of
from instar.model.stage import Stage


class Trait(NamedTuple):
    name: str
    leaf: Expr
    low: Expr
    high: Expr
    growth: Expr
    diffusion: Expr


class Entry(NamedTuple):
    """A way into a stage, with a value or a distribution for each of that stage's traits."""

    place: str
    target: str
    rate: Expr
    arrival: tuple[Expr, ...]
    is_birth: bool = False
    at_end: bool = False


class Part(NamedTuple):
    """One stage. Its `entries` lead out of it; its `immigration` and `founders` lead in."""

    name: str
    traits: tuple[Trait, ...]
    loss: Expr
    death: Expr
    entries: tuple[Entry, ...]
    checks: Mapping[str, Expr]
    duration: Expr | None
    """The distribution of the time in the stage, if it has one."""
    immigration: tuple[Entry, ...]
    founders: tuple[Entry, ...]
    densities: tuple[Expr, ...]

    def rates(self) -> list[Expr]:
        """Whatever decides the life of an individual."""
        own = [x for trait in self.traits for x in (trait.growth, trait.diffusion)]
        return [
            self.loss,
            *own,
            *(x for e in self.entries for x in (e.rate, *arrival_parts(e.arrival))),
        ]

    def rewritten(self, change: Callable[[Expr], Expr]) -> Part:
        def entries(items: tuple[Entry, ...]) -> tuple[Entry, ...]:
            return tuple(
                e._replace(rate=change(e.rate), arrival=tuple(map(change, e.arrival)))
                for e in items
            )

        return self._replace(
            traits=tuple(
                t._replace(growth=change(t.growth), diffusion=change(t.diffusion))
                for t in self.traits
            ),
            loss=change(self.loss),
            death=change(self.death),
            entries=entries(self.entries),
            checks={place: change(rate) for place, rate in self.checks.items()},
            immigration=entries(self.immigration),
            densities=tuple(map(change, self.densities)),
        )


class Structure:
    """The model's stages as parts, with its variables and definitions in the same terms."""

    def __init__(self, model: Model) -> None:
        self._model, self._scope = model, scope_of(model)
        scope = self._scope
        self._lives = {name: life_of(scope, name, stage) for name, stage in model.stages.items()}
        changes = {name: scope.bind(v.change) for name, v in model.variables.items() if v.change}
        defines = scope.population_defines()
        written = [*changes.values(), *defines.values()]
        for name, stage in model.stages.items():
            states = [x for link in self._lives[name].links for x in link.flow.arrival.values()]
            written += [
                *self._lives[name].checks.values(),
                *(scope.bind(x, name) for x in (*states, *stage.growth.values())),
            ]
            written += [scope.bind(group.amount, name) for group in stage.initial]
        self._used = {node.value for node in walk(written) if node.op in ("trait", "own")}
        self._aliases: dict[Expr, Expr] = {}
        self._traits = {name: self._traits_of(name, stage) for name, stage in model.stages.items()}
        self.parts = {
            name: self._part(name, stage).rewritten(self.canonical)
            for name, stage in model.stages.items()
        }
        self.changes = {name: self.canonical(value) for name, value in changes.items()}
        self.defines = {name: self.canonical(value) for name, value in defines.items()}

    def canonical(self, expression: Expr) -> Expr:
        return substitute(expression, self._aliases) if self._aliases else expression

    def _traits_of(self, name: str, stage: Stage) -> tuple[Trait, ...]:
        def trait(
            label: str, low: Expr, high: Expr, growth: Expr | None, spread: Expr | None = None
        ) -> Trait:
            rates = (self._scope.bind(rate or ZERO, name) for rate in (growth, spread))
            return Trait(label, leaf("trait", (name, label)), low, high, *rates)

        found, endless = [], number(math.inf)
        duration = stage.duration and self._scope.bind(stage.duration)
        if stage.development is not None:
            found.append(trait("progress", ZERO, ONE, stage.development))
            found += [trait("age", ZERO, endless, ONE)] * ((name, "age") in self._used)
        elif duration is not None and duration.op == "draw":
            if (name, "progress") in self._used:
                raise InputError(
                    f"stages.{name}", "progress needs a fixed duration, or development", "Use age."
                )
            found.append(trait("age", ZERO, endless, ONE))
        elif duration is not None:
            found.append(trait("age", ZERO, duration, ONE))
            self._aliases |= {
                leaf(op, (name, "progress")): leaf(op, (name, "age")) / duration
                for op in ("trait", "own")
            }
        for label, (low, high) in stage.state.items():
            found.append(
                trait(
                    label,
                    number(low),
                    number(high),
                    stage.growth.get(label),
                    stage.diffusion.get(label),
                )
            )
        if len(found) > 2:
            raise InputError(
                f"stages.{name}", "with its clock it has three traits", "Keep to two in all."
            )
        return tuple(found)

    def _arrival(
        self, target: str, given: Mapping[str, Expr], origin: str | None, carries: bool
    ) -> tuple[Expr, ...]:
        state = {key: self._scope.bind(value, origin) for key, value in given.items()}
        found = []
        for trait in self._traits[target]:
            if (
                trait.name == "age"
                and "progress" in state
                and self._model.stages[target].development is None
            ):
                state["age"] = _scaled(state.pop("progress"), trait.high)
            carried = (
                carries and origin is not None and trait.name in self._model.stages[origin].state
            )
            found.append(
                state.pop(trait.name, leaf("trait", (origin, trait.name)) if carried else trait.low)
            )
        for key in (key for key, value in state.items() if value is not ZERO):
            raise InputError(key, "it does not place an individual in this stage", "Give progress.")
        return tuple(found)

    def _part(self, name: str, stage: Stage) -> Part:
        life, bind = self._lives[name], self._scope.bind

        def entry(place: str, target: str, rate: Expr, given: Mapping[str, Expr],
        origin: str | None = None,
                  is_birth: bool = False, at_end: bool = False) -> Entry:  # fmt: skip
            with located(place := f"stages.{name}.{place}"):
                return Entry(
                    place,
                    target,
                    rate,
                    self._arrival(target, given, origin, not is_birth),
                    is_birth,
                    at_end,
                )

        links = [
            entry(k.place, k.target, k.rate, k.flow.arrival, name, k.is_birth, k.at_end)
            for k in life.links
        ]
        flow, duration = stage.immigration, stage.duration and bind(stage.duration)
        counted = [
            group for group in stage.initial if not group.is_density and group.amount is not ZERO
        ]
        return Part(
            name,
            self._traits[name],
            life.loss,
            life.death,
            tuple(links),
            life.checks,
            duration if duration is not None and duration.op == "draw" else None,
            (entry("immigration", name, bind(flow.rate), flow.arrival),) if flow else (),
            tuple(entry("initial", name, bind(group.amount), group.arrival) for group in counted),
            tuple(bind(group.amount, name) for group in stage.initial if group.is_density),
        )


def _scaled(progress: Expr, duration: Expr) -> Expr:
    """The age that goes with a progress, which may be uniform."""
    if progress is ZERO:
        return ZERO
    if duration.value == math.inf or (progress.op == "draw" and progress.value[0] != "uniform"):
        raise InputError(
            "progress", "here it must be a number or uniform(), with a fixed duration", "Give age."
        )
    return (
        Expr("draw", [arg * duration for arg in progress.args], progress.value)
        if progress.op == "draw"
        else progress * duration
    )
