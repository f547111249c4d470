"""A model with repeating actions as a map, from just after one action to the same a period later.

A state that repeats is a fixed point of that map, and its Floquet multipliers are the eigenvalues
there. So the search for equilibria serves as it does in discrete time. In continuous time that is
the shooting method.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Self

import numpy as np

from instar.arrays import Floats
from instar.errors import ComputationError, Notice
from instar.lifecycle.actions import instants
from instar.lifecycle.long_run.actions.period import period_of, repeating
from instar.model.model import Model
from instar.numerics.continuation.dynamics import MOST_CLASSES, Dynamics, check_size
from instar.numerics.trajectory import Profile


class PeriodMap(Dynamics):
    """`between` is the system between the actions, all of which repeat for ever."""

    has_only_full_jacobian = True

    def __init__(self, between: Dynamics, is_rough: bool = False) -> None:
        check_size(len(between.even))
        self._between = between
        self._course = between.course(is_rough)
        self.model = between.model
        self.names = between.names
        self.unit_of = between.unit_of
        self.even = between.even
        self.has_mesh = between.has_mesh
        self.lags = between.lags
        self.period = period_of(repeating(self.model))

    @property
    def step(self) -> float:
        return self.period.length

    def _through_period(self, states: Floats, checked: bool = False) -> Iterator[Floats]:
        """Just before and just after each instant. The period ends with the last."""
        time = self.period.origin
        for instant in self.period.instants:
            yield (states := self._course.advanced(states, instant.time - time))
            yield (states := self._course.acted(states, instant.actions, checked))
            time = instant.time

    def change(self, states: Floats) -> Floats:
        with np.errstate(all="ignore"):
            *_, following = self._through_period(states)
        return following - states

    def values(self, state: Floats) -> dict[str, float]:
        return self._between.values(state)

    def check(self, state: Floats) -> list[Notice]:
        with np.errstate(all="ignore"):
            passed = self._through_period(state[None], checked=True)
            return [notice for [own] in passed for notice in self._between.check(own)]

    def profiles(self, state: Floats) -> dict[str, Profile]:
        return self._between.profiles(state)

    def founders(self) -> Floats:
        return self._between.founders()

    def start(self) -> Floats:
        """The model's initial state, taken to the beginning of the first period."""
        origin = self.period.origin
        with np.errstate(all="ignore"):
            states = self._course.advanced(self._between.start()[None], origin)
            for instant in instants(self.model, origin):
                states = self._course.acted(states, instant.actions)
        return np.asarray(np.nan_to_num(states[0]))

    def moved(self, model: Model) -> Self:
        other = type(self)(self._between.moved(model))
        if len(other.period.instants) != len(self.period.instants):
            cause = "the order in which the actions repeat changes with them"
            raise ComputationError("parameters", cause, "Vary another, or use sweep.")
        return other

    def on_same_mesh(self, model: Model) -> Self:
        return type(self)(self._between.on_same_mesh(model))

    def rougher(self) -> Self | None:
        return None if self._between.step else type(self)(self._between, is_rough=True)

    def finer(self, state: Floats) -> tuple[Self, Floats] | None:
        found = self._between.finer(state)
        if found is None or len(found[0].even) > MOST_CLASSES:
            return None
        return type(self)(found[0]), found[1]
