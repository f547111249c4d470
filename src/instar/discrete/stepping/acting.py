"""Actions on expected numbers, at a census.

A quota or a ceiling thins the classes of its pool alike, which is the mean of picking at random.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from instar.arrays import Floats, Ints
from instar.discrete.projection.layout import Layout
from instar.discrete.projection.transitions import Evaluate, Transitions
from instar.evaluation.operations import Value
from instar.expressions.trees import Expr
from instar.lifecycle.actions import Effect, Word

LEAST_LEFT = 1e-12
"""A quota that leaves only this share has taken all there are, as three of 0.1 take 0.3."""


def roots_of(effects: Sequence[Effect]) -> list[Expr]:
    """All that these effects read."""
    arrivals = [value for own in effects if own.release for value in own.release.arrival]
    return [*(effect.value for effect in effects), *arrivals]


def classes_of(layout: Layout, stages: Sequence[str]) -> Ints:
    spans = map(layout.span, stages)
    return np.array([i for span in spans for i in range(span.start, span.stop)], dtype=np.intp)


class Acting:
    """The effects that are due together at some censuses."""

    def __init__(self, transitions: Transitions, effects: Sequence[Effect]) -> None:
        self._transitions = transitions
        self._effects = effects
        self._classes = [classes_of(transitions.layout, effect.stages) for effect in effects]
        self._variables = {name: k for k, name in enumerate(transitions.model.variables)}
        self.roots = [*(own.value for own in effects), *(own.when for own in effects)]
        """Each effect's value, and then each one's condition. The methods take these as `values`,
        worked out from the state just before."""

    def check(self, values: Sequence[Value], vector: Floats, time: float) -> None:
        for effect, classes, value in zip(self._effects, self._classes, values, strict=False):
            # A limit comes after the releases, so it can matter although nobody is there yet.
            if effect.stages and effect.word is not Word.LIMIT:
                value = np.broadcast_to(value, len(classes))[vector[classes] != 0]
            effect.check(value, time)

    def numbers(self, values: Sequence[Value], before: Floats, evaluate: Evaluate) -> Floats:
        vector = before.copy()
        for effect, classes, value in zip(self._effects, self._classes, values, strict=False):
            if effect.release and value != 0:
                vector += max(value, 0) * self._transitions.entrants(effect.release, evaluate)
            elif effect.stages:
                members = vector[classes]
                kept = _share_kept(effect.word, value, members.sum())
                vector[classes] = np.where(members == 0, 0.0, members * kept)
        return vector

    def variables(self, values: Sequence[Value], before: Floats) -> Floats:
        variables = before.copy()
        conditions = values[len(self._effects) :]
        for effect, value, holds in zip(self._effects, values, conditions, strict=False):
            if effect.variable and holds:
                variables[self._variables[effect.variable]] = value
        return variables


def _share_kept(word: Word, value: Value, total: float) -> Value | float:
    if word is Word.REMOVE:
        return np.clip(1 - value, 0, 1)
    if not total > 0:
        return 1.0
    if word is Word.LIMIT:
        return np.clip(value / total, 0, 1)
    kept = min(1 - value / total, 1.0)
    return kept if kept > LEAST_LEFT else 0.0
