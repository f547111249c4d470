"""What a simulation must keep track of: the traits that matter, and whether rates ever stand still.

A trait that nothing reads and that cannot end a stage is left out, so it changes no result.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

from instar.continuous.individuals.readings import Readings
from instar.evaluation.evaluate import Known
from instar.expressions.trees import TIME, ZERO, Expr, leaf, substitute, walk
from instar.lifecycle.actions import Effect, effects
from instar.lifecycle.fates import Life, Outcome, Trait
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.validity import Limit, immigration_limits, limits_of
from instar.model.model import Model
from instar.numerics.spells import SERIES

_ANY_SIGN = -math.inf


class Needs:
    """The life cycle in plain expressions. `with_series` says whether they are to be reported."""

    def __init__(
        self, model: Model, known: Known, with_series: bool, tests: Sequence[Expr] = ()
    ) -> None:
        cycle = life_cycle(model)
        self.readings = readings = Readings(model, known)
        self.lives = {name: life.rewritten(readings.plain) for name, life in cycle.lives.items()}
        self.series: list[Expr] = []
        if with_series:
            self.series += [leaf("count", name) for name in cycle.lives]
            self.series += [leaf("variable", name) for name in cycle.variables]
            self.series += map(readings.plain, cycle.defines.values())
        named = {leaf(SERIES, name): leaf("count", name) for name in cycle.lives}
        named |= {leaf(SERIES, name): value for name, value in cycle.defines.items()}
        self.tests = [readings.plain(substitute(test, named)) for test in tests]
        self.effects = [self._plain_effect(effect) for effect in effects(model)]
        acting = [root for effect in self.effects for root in (effect.when, effect.value)]
        self.limits: dict[str | None, list[Limit]] = {
            name: list(limits_of(life)) for name, life in self.lives.items()
        }
        """By stage. Those of the whole population are under None."""
        self.limits[None] = [
            own for life in self.lives.values() for own in immigration_limits(life)
        ]
        for name in cycle.variables:
            change = readings.variables[leaf("variable", name)].change
            self.limits[None].append(Limit(f"variables.{name}.change", change, _ANY_SIGN))

        self.followed: dict[str, list[Trait]] = {name: [] for name in self.lives}
        while True:  # following one trait can call for another
            self.felt = self._reached(self._causes())
            """Every expression that bears on what happens."""
            self.used = self.felt | self._reached([*self.series, *self.tests, *acting])
            followed = {name: self._to_follow(life) for name, life in self.lives.items()}
            if followed == self.followed:
                break
            self.followed = followed
        for name, traits in followed.items():
            self.limits[name] += [
                Limit(f"stages.{name}.growth.{trait.name}", trait.growth, _ANY_SIGN)
                for trait in traits
                if trait.growth.op != "number" and not trait.is_clock
            ]

    def _plain_effect(self, effect: Effect) -> Effect:
        plain = self.readings.plain
        release = effect.release and effect.release.rewritten(plain)
        return effect._replace(when=plain(effect.when), value=plain(effect.value), release=release)

    @property
    def releases(self) -> list[Outcome]:
        return [effect.release for effect in self.effects if effect.release]

    @property
    def rates(self) -> list[Expr]:
        """The whole of each expression that bears on what happens, with the weights of its sums."""
        sums = [own for node, own in self.readings.sums.items() if node in self.felt]
        return [*self._causes(), *(own.weight for own in sums if own.weight)]

    def _outcomes(self) -> Iterator[Outcome]:
        for life in self.lives.values():
            yield from (outcome for fate in life.fates for outcome in fate.outcomes)
            yield from (*life.immigrants, *life.founders)
        yield from self.releases

    def _causes(self) -> list[Expr]:
        found = [limit.value for limits in self.limits.values() for limit in limits]
        found += [lag.source for lag in self.readings.lags.values()]
        found += [variable.jump for variable in self.readings.variables.values()]
        for traits in self.followed.values():
            found += [rate for trait in traits for rate in (trait.growth, trait.diffusion)]
        for outcome in self._outcomes():
            found += [outcome.arrival[position] for position in self.positions(outcome.target)]
        return found

    def _reached(self, roots: Iterable[Expr]) -> set[Expr]:
        """The nodes of these expressions, and of the sums in them."""
        found = set(walk(roots))
        for node, own in reversed(self.readings.sums.items()):
            if node in found and own.weight:
                found |= set(walk([own.weight]))
            elif node in found:
                for trait in self.lives[own.stage].traits:
                    found |= {trait.leaf, leaf("trait", (own.asker, trait.name))}
        return found | {leaf("trait", node.value) for node in found if node.op == "own"}

    def _to_follow(self, life: Life) -> list[Trait]:
        return [trait for trait in life.traits if trait.leaf in self.used or _can_end(trait, life)]

    def positions(self, stage: str) -> list[int]:
        """Of the traits that are followed, among all those of the stage."""
        return [self.lives[stage].traits.index(trait) for trait in self.followed[stage]]

    def has_members(self, stage: str) -> bool:
        """Whether its individuals differ in more than the time at which they will leave."""
        return any(own.leaf in self.used or not own.is_clock for own in self.followed[stage])

    def _drifting(self) -> set[Expr]:
        """The leaves that change between events, apart from lags."""
        variables = self.readings.variables
        found = {TIME, *(node for node in variables if variables[node].change is not ZERO)}
        for traits in self.followed.values():
            found |= {own.leaf for own in traits if (own.growth, own.diffusion) != (ZERO, ZERO)}
        return found

    @property
    def is_steady(self) -> bool:
        """Whether nothing changes between events but the clocks of queues."""
        moving = {node for node in self._drifting() if node is not TIME}
        has_motion = any(
            node.op == "variable" or self.has_members(node.value[0]) for node in moving
        )
        return not has_motion and TIME not in self.felt

    def is_stepwise(self, source: Expr) -> bool:
        """Whether a lagged quantity changes only in jumps."""
        reached = self._reached([source])
        has_lags = any(node.op == "lagged" for node in reached)
        return self.is_steady or not (has_lags or reached & self._drifting())

    @property
    def has_drifting_tests(self) -> bool:
        """Whether a condition can change between events."""
        lags = self.readings.lags
        smooth = {node for node, lag in lags.items() if not self.is_stepwise(lag.source)}
        return bool(self._reached(self.tests) & (self._drifting() | smooth))


def _can_end(trait: Trait, life: Life) -> bool:
    if trait.is_clock:
        return trait is life.traits[0]
    if trait.growth.op != "number":
        return True
    ahead = trait.high if trait.growth.value > 0 else trait.low
    return trait.growth is not ZERO and math.isfinite(ahead.value)
