"""A model's actions, spelled out class by class for the compiled step."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from instar.arrays import Floats, Mask
from instar.discrete.stepping.acting import classes_of
from instar.discrete.stochastic.replicate_plan import Member, ReplicatePlan
from instar.evaluation.calling import Rates
from instar.expressions.trees import ONE, Expr, leaf
from instar.lifecycle.actions import Effect, Word

_INDICES = ("word", "action", "when", "value", "start", "stop", "joins_last")
EFFECT = np.dtype([*((name, np.intp) for name in _INDICES), ("least", float), ("most", float)])
"""An `Effect`, whose members are those from start to stop. `when` and `value` are rows."""
MEMBER = np.dtype([("column", np.intp), ("share", np.intp)])
"""A class or a variable. `share` is the row of its share of a removal, or of a release."""


class Acts(NamedTuple):
    """What the compiled actions work on."""

    effects: NDArray[Any]
    members: NDArray[Any]
    due: Mask
    """By step and action."""
    values: Rates
    values_now: Floats
    """By row and replicate."""
    fraction: Floats
    """By replicate: what was left over when the last release was rounded."""
    open_until: float
    """Before this time a release is still to come."""
    has_failed: Mask
    """One flag, which is raised if an action has an impossible value."""


class ActionPlan:
    def __init__(self, plan: ReplicatePlan) -> None:
        self._plan = plan
        self._rows: dict[Expr, int] = {}
        effects = []
        members: list[tuple[int, int]] = []
        for effect in plan.stepper.effects:
            start = len(members)
            members += self._members(effect)
            # The shares of a removal are with its members.
            value = self._row(ONE if effect.word is Word.REMOVE else effect.value)
            head = (effect.word, effect.action, self._row(effect.when), value)
            effects.append((*head, start, len(members), effect.joins_last, *effect.bounds))
        self.effects = np.array(effects, EFFECT)
        self.members = np.array(members, MEMBER)
        self.values = list(self._rows)

    def _row(self, value: Expr, own: Member = Member()) -> int:  # noqa: B008
        (prompt,) = self._plan.stepper.prompt([value])
        return self._rows.setdefault(self._plan.spell(prompt, own), len(self._rows))

    def _members(self, effect: Effect) -> Iterator[tuple[int, int]]:
        plan = self._plan
        if effect.release:
            for column, share in plan.stepper.transitions.entering_ages(effect.release):
                yield column, self._row(share)
        if effect.variable:
            yield plan.columns.index(leaf("variable", effect.variable)), self._row(ONE)
        share = effect.value if effect.word is Word.REMOVE else ONE
        for position, column in enumerate(classes_of(plan.layout, effect.stages).tolist()):
            yield column, self._row(share, Member(effect.stages[0], position))
