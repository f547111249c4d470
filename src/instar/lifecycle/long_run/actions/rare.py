"""What is left of the actions as a population becomes rare."""

from __future__ import annotations

import math
from collections.abc import Sequence

from instar.expressions.trees import ZERO, Expr, call, walk
from instar.lifecycle.fates import Action, Outcome, Pool
from instar.lifecycle.long_run.limit import Limits
from instar.lifecycle.long_run.series import INFINITY


class RareActions:
    """Those that repeat for ever, with the effects that are proportional to abundance."""

    def __init__(self, actions: Sequence[Action], limits: Limits) -> None:
        self._limits = limits
        self.left_out: list[str] = []
        """The places of quotas, releases and ceilings."""
        self.idle: list[str] = []
        """Those of the actions whose condition fails."""
        kept = [self._action(action) for action in actions if self._lasts(action)]
        self.actions = tuple(action for action in kept if action and has_effect(action))

    def _lasts(self, action: Action) -> bool:
        return action.every is not None and self._limits.is_null(call("lt", action.until, math.inf))

    def _action(self, action: Action) -> Action | None:
        value = self._limits.value
        when = value(action.when)
        if self._limits.is_null(when):
            self.idle.append(action.place)
            return None
        taken = [own._replace(number=self._part(own.place, own.number)) for own in action.take]
        return action._replace(
            when=when,
            remove={stage: value(share) for stage, share in action.remove.items()},
            take=tuple(pool for pool in taken if pool.number is not ZERO),
            add=tuple(own for own in map(self._births, action.add) if own.amount is not ZERO),
            limit=tuple(filter(None, map(self._ceiling, action.limit))),
            set={name: value(own) for name, own in action.set.items()},
        )

    def _part(self, place: str, amount: Expr) -> Expr:
        """That which is proportional to abundance."""
        found = self._limits.flow(amount) if self._limits.reads(amount) else ZERO
        is_boundless = bool({INFINITY, -INFINITY} & set(walk([found])))
        if is_boundless or not self._limits.is_null(self._limits.value(amount)):
            self.left_out.append(place)
        return ZERO if is_boundless else found

    def _births(self, added: Outcome) -> Outcome:
        amount = self._part(added.place, added.amount)
        return added._replace(amount=ZERO).rewritten(self._limits.value)._replace(amount=amount)

    def _ceiling(self, pool: Pool) -> Pool | None:
        """A rare population reaches only one that falls with it."""
        found = self._part(pool.place, pool.number)
        return None if pool.place in self.left_out else pool._replace(number=found)


def has_effect(action: Action) -> bool:
    return bool(action.remove or action.take or action.add or action.limit or action.set)


def conditions_and_shares(actions: Sequence[Action]) -> list[Expr]:
    """What actions read that does not scale with abundance."""
    return [
        root for own in actions for root in (own.when, *own.remove.values(), *own.set.values())
    ] + [value for own in actions for added in own.add for value in added.arrival]


def amounts(actions: Sequence[Action]) -> list[Expr]:
    """The numbers that are taken, added or allowed."""
    numbers = [pool.number for own in actions for pool in (*own.take, *own.limit)]
    return numbers + [added.amount for own in actions for added in own.add]


def action_roots(actions: Sequence[Action]) -> list[Expr]:
    return [*conditions_and_shares(actions), *amounts(actions)]
