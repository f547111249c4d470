"""What the actions of one instant do to a rare population, for each individual in it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from instar.evaluation.derivative import derivatives
from instar.evaluation.evaluate import Program
from instar.expressions.trees import ONE, ZERO, Expr, add_up, call, find, leaf, times, walk
from instar.expressions.vocabulary import POPULATION
from instar.lifecycle.fates import Action, Outcome, Pool
from instar.lifecycle.interpret import life_cycle
from instar.lifecycle.long_run import steady
from instar.lifecycle.validity import Limit, refuse_broken
from instar.model.model import Model

BY_PROPORTIONS = "what the actions do to a rare population depends on its proportions"


class Birth(NamedTuple):
    parent: str
    outcome: Outcome
    """Its amount is per individual of the parent's stage, before any are removed."""


class Effect:
    """`kept` has each individual's chance of staying, by stage. The actions are `RareActions`."""

    def __init__(self, stages: Sequence[str], actions: Sequence[Action]) -> None:
        self._stages = stages
        self.kept = dict.fromkeys(stages, ONE)
        self.births: list[Birth] = []
        for action in actions:
            for stage, share in action.remove.items():
                self.kept[stage] *= ONE - if_done(action, share, ZERO)
        for action in actions:
            for pool in action.take:
                self._take(pool._replace(number=if_done(action, pool.number, ZERO)))
        for action in actions:
            for added in action.add:
                self._add(added._replace(amount=if_done(action, added.amount, ZERO)))
        for action in actions:
            for pool in action.limit:
                self._limit(action, pool)

    @property
    def roots(self) -> list[Expr]:
        born = [root for _, own in self.births for root in (own.amount, *own.arrival)]
        return [*self.kept.values(), *born]

    @property
    def is_linear(self) -> bool:
        return not find(self.roots, *POPULATION)

    def number_after(self, stage: str) -> Expr:
        born = (sum_over(parent, own.amount) for parent, own in self.births if own.target == stage)
        return sum_over(stage, self.kept[stage]) + add_up(born)

    def _take(self, pool: Pool) -> None:
        if (share := self._even_share(pool)) is not None:
            for stage in pool.stages:
                self.kept[stage] = call("max", self.kept[stage] - share, 0)
        else:
            self._thin(pool, ONE - self._share_of_present(pool))

    def _add(self, added: Outcome) -> None:
        weights = _weights(added.amount)
        if weights is None:
            everyone = add_up(leaf("count", stage) for stage in self._stages)
            weights = dict.fromkeys(self._stages, call("if", everyone, added.amount / everyone, 0))
        self.births += [Birth(name, added._replace(amount=own)) for name, own in weights.items()]

    def _limit(self, action: Action, pool: Pool) -> None:
        has_births = any(own.target in pool.stages for _, own in self.births)
        if pool.number is ZERO:
            self._thin(pool, if_done(action, ZERO, ONE))
        elif not has_births and (share := self._even_share(pool)) is not None:
            for stage in pool.stages:
                self.kept[stage] = call("min", self.kept[stage], if_done(action, share, ONE))
        else:
            self._thin(pool, if_done(action, self._share_of_present(pool), ONE))

    def _even_share(self, pool: Pool) -> Expr | None:
        """The number as a share of those who were in the pool, if they have all fared alike."""
        weights = _weights(pool.number)
        if weights is None or weights.keys() != set(pool.stages):
            return None
        shares = set(weights.values())
        kept = {self.kept[stage] for stage in pool.stages}
        if len(shares) > 1 or len(kept) > 1 or any(map(reads_own_traits, shares | kept)):
            return None
        return shares.pop()

    def _share_of_present(self, pool: Pool) -> Expr:
        present = add_up(map(self.number_after, pool.stages))
        return call("if", call("lt", pool.number, present), pool.number / present, 1)

    def _thin(self, pool: Pool, staying: Expr) -> None:
        for stage in pool.stages:
            self.kept[stage] *= staying
        self.births = [
            Birth(parent, own._replace(amount=own.amount * staying))
            if own.target in pool.stages
            else Birth(parent, own)
            for parent, own in self.births
        ]


def if_done(action: Action, value: Expr, otherwise: Expr) -> Expr:
    return value if action.when is ONE else call("if", action.when, value, otherwise)


def reads_own_traits(root: Expr) -> bool:
    traits = [node for node in walk([root], opaque=("total",)) if node.op == "trait"]
    return bool(traits or find([root], "own", "density"))


def sum_over(stage: str, weight: Expr) -> Expr:
    if reads_own_traits(weight):
        return Expr("total", [weight, leaf("numbers", stage)], stage)
    return times(weight, leaf("count", stage))


def _weights(amount: Expr) -> dict[str, Expr] | None:
    """By stage, what each individual adds to the amount. None if it is no such sum."""
    found: dict[str, Expr] = {}
    if find(find([amount], "lag"), *POPULATION):
        return None
    for node in find([amount], *POPULATION):
        if node.op not in ("count", "total"):
            return None
        (slope,) = derivatives([amount], node)
        weight = slope * node.args[0] if node.op == "total" else slope
        if find([weight], *POPULATION):
            return None
        found[node.value] = found.get(node.value, ZERO) + weight
    return found


def check_effects(rare: Model) -> None:
    """Refuse shares and numbers that are impossible in a typical environment."""
    limits = []
    for action in life_cycle(rare).actions:
        for stage, share in action.remove.items():
            limits.append(
                Limit(f"{action.place}.remove.{stage}", if_done(action, share, ZERO), most=1.0)
            )
        numbers = [(pool.place, pool.number) for pool in (*action.take, *action.limit)]
        for place, amount in [*numbers, *((own.place, own.amount) for own in action.add)]:
            limits += [Limit(place, weight) for weight in (_weights(amount) or {}).values()]
    limits = [limit for limit in limits if not find([limit.value], *POPULATION)]
    roots = steady.roughly(rare, [limit.value for limit in limits])
    refuse_broken(limits, Program(roots, steady.across_traits(rare))({}))
