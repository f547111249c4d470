"""A stage's rates along its trait at an equilibrium, their derivatives, and where they jump."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from instar.arrays import Floats
from instar.continuous.characteristic.feedbacks import Feedback, Role, Slopes
from instar.environment import laws
from instar.evaluation.evaluate import Known, Program
from instar.evaluation.switches import in_basic_terms, is_ordering
from instar.evaluation.thresholds import CONDITIONS, TRAIT_POINTS, flanks
from instar.expressions.trees import Expr, find, walk
from instar.lifecycle.durations import duration_law
from instar.lifecycle.fates import Life
from instar.lifecycle.validity import trait_range

# The rows of a table of rates.
GROWTH = 0
LOSS = 1
WEIGHTS = slice(2, None)
# Its columns.
VALUE = 0
BY_TRAIT = 1
BY_FEEDBACK = slice(2, None)

_SECTIONS = np.linspace(0, 1, 257)
_SECTIONINGS = 6
"""Enough to go from the grid's spacing to rounding."""
_WIDTHS_WITH_PEAKS = 64
"""In an endless range, narrow peaks are sought this many typical widths along it."""


class Threshold(NamedTuple):
    trait: float
    shift: Floats
    """How far it moves for a unit change in each feedback."""


class StageRules:
    """`sums` are the stage's own, and derivatives are taken by `leaves`. `width` is a typical
    distance along an endless trait."""

    def __init__(
        self,
        life: Life,
        motion: tuple[Expr, Expr],
        sums: Sequence[Feedback],
        leaves: Sequence[Expr],
        width: float,
    ) -> None:
        self.life = life
        self.width = width
        self.trait = life.traits[0].leaf
        self.is_ending = np.array([own.role is Role.ENDING for own in sums], dtype=bool)
        self.rules = [*motion, *(own.rule for own in sums)]
        self.slopes = Slopes(self.rules, [self.trait, *leaves])
        basic, _ = in_basic_terms(self.rules, [self.trait])
        self.conditions = {
            node: Slopes([_compared(node)], [self.trait, *leaves])
            for node in find(basic, *CONDITIONS)
            if self.trait in walk([node])
        }


def _compared(condition: Expr) -> Expr:
    """Whatever has a fixed value where the condition changes."""
    first = condition.args[0]
    return first - condition.args[1] if is_ordering(condition) else first


class StageRates:
    """With the feedbacks held at their `known` values."""

    def __init__(self, rules: StageRules, known: Known) -> None:
        self.rules = rules
        self._known = known
        self._program = rules.slopes.program(known)
        self._growth = Program([rules.rules[GROWTH]], known)
        self.low, self.high = trait_range(rules.life, 0, known)
        self.law: Any = duration_law(rules.life, known) if rules.life.drawn_duration else None
        self.is_drawn = self.law is not None and not isinstance(self.law, laws.Points)
        """Whether the stage ends at a rate that depends on age."""
        if self.law is not None:
            self.high = float(self.law.support()[1] if self.is_drawn else max(self.law.values))
        if np.isfinite(self.high):
            self.span = self.high - self.low
            self.grid = np.linspace(self.low, self.high, TRAIT_POINTS)
            searched = self.high
        else:
            self.span = rules.width
            shares = np.linspace(0, 1, 2 * TRAIT_POINTS)[:-1]
            self.grid = self.low + self.span * shares / (1 - shares)
            searched = self.low + _WIDTHS_WITH_PEAKS * self.span
        self.thresholds = sorted(self._thresholds(), key=lambda own: own.trait)
        self.flanks = flanks(rules.rules, rules.trait, self.low, searched, known)

    def table(self, traits: Any) -> Floats:
        return self.rules.slopes.table(self._program, {self.rules.trait: traits}, np.shape(traits))

    def growth(self, traits: Any) -> Floats:
        return self._growth({self.rules.trait: traits})[0] + np.zeros(np.shape(traits))

    def _thresholds(self) -> list[Threshold]:
        trait = self.rules.trait
        found: list[Threshold] = []
        for condition, slopes in self.rules.conditions.items():
            program = Program([condition], self._known)

            def mode(traits: Floats, program: Program = program) -> Floats:
                return program({trait: traits})[0] + np.zeros(traits.shape)

            changes = np.flatnonzero(np.abs(np.diff(mode(self.grid))) > 0)
            if len(changes):
                places = first_change(mode, self.grid[changes], self.grid[changes + 1])
                table = slopes.table(slopes.program(self._known), {trait: places}, places.shape)
                by_feedback = table[:, 0, BY_FEEDBACK]
                shifts = np.where(by_feedback == 0, 0, -by_feedback / table[:, 0, BY_TRAIT, None])
                found += map(Threshold, places.tolist(), shifts)
        return found


def first_change(function: Callable[[Floats], Any], starts: Floats, ends: Floats) -> Floats:
    """For each interval, the first point at which the function differs from its start."""
    rows = np.arange(len(starts))
    for _ in range(_SECTIONINGS):
        points = starts[:, None] + (ends - starts)[:, None] * _SECTIONS
        points[:, -1] = ends
        values = function(points)
        first = (values != values[:, :1]).argmax(axis=1)
        starts, ends = points[rows, first - 1], points[rows, first]
    return ends
