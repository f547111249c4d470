"""The steps of a run of the finite system, in which only the `awake` units move."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from instar.arrays import Floats, Mask
from instar.lifecycle.interpret import origin_of
from instar.lifecycle.long_run import jumps
from instar.numerics.continuation.dynamics import ABSENT, NO_CHANGE, Dynamics
from instar.numerics.continuation.search import exponential
from instar.numerics.continuation.steady_search import Community

Steps = Iterator[tuple[float, Floats]]
"""Each time and state. They stop early if the budget of evaluations is spent, or the rates fail."""

_EVALUATIONS_PER_STEP = 5
_CLASSES_PER_EVALUATION = 40
"""A step with this many classes spends about one more evaluation's time on its matrices."""
_FIRST_MOVE = 0.01
_MOST_FALL = 7
"""In a stage's logarithm, in one step."""
_JACOBIAN_STEP = 1e-7
_LEAST_FACTOR, _MOST_FACTOR, _SAFETY = 0.2, 4, 0.85
"""For the change in a step's length."""

# Rates that are nearly linear allow steps so long as to pass a narrow window or hump in them.
_FEW_CLASSES = 60
_SAMPLES_ON_THE_WAY = 128
_SHORT_MOVE = 0.01
_SPIKE = 0.02
"""A second difference between samples, as a share of the rates, that no smooth step has."""
_AT_BARRIER = 100
"""Stands for the error of such a step, as a multiple of the tolerance."""

# A unit's error is judged against its size, so that it comes through a deep trough. But that size
# is no less than these shares of:
_SHARE_OF_KIN = 1e-3  # the largest stage that feeds it
_SHARE_OF_PEAK = 1e-30  # its own largest size so far
_SHARE_OF_PEAK_NEAR_ZERO = (
    1e-6  # the same if it may pass through zero, or its typical size while empty
)


def censuses(system: Dynamics, state: Floats, awake: Mask, length: float, budget: int) -> Steps:
    classes = awake[system.unit_of]
    assert system.step
    for step in range(1, round(min(length / system.step, budget)) + 1):
        state = state + classes * system.change(state[None])[0]
        if not np.isfinite(state).all():
            return
        # A crash to exactly zero would make some rates 0 / 0.
        state = np.where(state == 0, ABSENT, state)
        yield step * system.step, state


def integrated(
    system: Dynamics, state: Floats, awake: Mask, length: float, budget: int, rtol: float
) -> Steps:
    classes = awake[system.unit_of]
    looks_for_barriers = classes.sum() <= _FEW_CLASSES and _may_have_barriers(system)
    sizes = _Sizes(system)
    cost = _EVALUATIONS_PER_STEP + (classes.sum() / _CLASSES_PER_EVALUATION) ** 3
    time, step = 0.0, 0.0
    has_failed = False
    about = None
    for _ in range(int(budget / cost)):
        about = about or _About(system, state, classes, sizes.of(state))
        step = min(step or _FIRST_MOVE / about.speed, about.longest_step(), length - time)
        move, error = exponential.step(about.slope, about.rates, about.matrix, step)
        miss = about.size_of(error) / rtol
        if miss <= 1 and looks_for_barriers and about.crosses_barrier(move):
            miss = _AT_BARRIER
        if miss <= 1:
            time += step
            state = _kept_positive(system, state, about.moved(move))
            about = None
            yield time, state
            if time >= length:
                return
        factor = _SAFETY * (miss + 1e-12) ** (-1 / exponential.ORDER)
        # Right after a failure, a longer step would most likely fail again.
        step *= min(max(factor, _LEAST_FACTOR), 1 if has_failed else _MOST_FACTOR)
        has_failed = miss > 1


def _may_have_barriers(system: Dynamics) -> bool:
    """On a mesh the look is costly, so it is kept for rates with thresholds."""
    return not system.has_mesh or jumps.has_jumps(origin_of(system.model))


def _kept_positive(system: Dynamics, before: Floats, after: Floats) -> Floats:
    """A variable whose losses vanish with it cannot pass through zero, however deep its trough."""
    is_variable = (~system.is_stage & ~system.is_lag)[system.unit_of]
    has_crossed = is_variable & (before > 0) & (after <= 0)
    if not has_crossed.any():
        return after
    at_zero = np.where(has_crossed, ABSENT, after)
    return np.where(system.change(at_zero[None])[0] > -NO_CHANGE, at_zero, after)


class _About:
    """The equations about one state, for moves of these classes as shares of their `sizes`."""

    def __init__(self, system: Dynamics, state: Floats, classes: Mask, sizes: Floats) -> None:
        self._system = system
        self._state = state
        self._classes = classes
        self._sizes = sizes[classes]
        self._is_count = system.is_stage[system.unit_of] & (system.even == 1)
        # The ripples of a mesh can take a stage that it feeds below zero, and will give that back.
        may_dip = system.has_mesh & system.is_supplied[system.unit_of]
        self._least = np.where(self._is_count & ~may_dip, ABSENT, -np.inf)
        moves = _JACOBIAN_STEP * np.eye(len(self._sizes) + 1, len(self._sizes))
        rates = self.slope(moves)
        self.rates: Floats = rates[-1]
        self.matrix: Floats = (rates[:-1] - rates[-1]).T / _JACOBIAN_STEP
        speed = float(np.abs(self.matrix).max(initial=0) + np.abs(self.rates).max(initial=0))
        # A step that suited the losses to `ABSENT` enemies would be long enough for them to tell.
        self.speed = speed if speed > NO_CHANGE else 1.0

    def moved(self, moves: Floats) -> Floats:
        states = self._state + np.zeros((*moves.shape[:-1], 1))
        states[..., self._classes] += moves * self._sizes
        return np.maximum(states, self._least)

    def slope(self, moves: Floats) -> Floats:
        states = self.moved(moves)
        changes = self._system.change(states)
        if not np.isfinite(changes).all():  # such as the root of a count that has dipped
            changes = self._system.change(
                np.where(self._is_count, np.maximum(states, ABSENT), states)
            )
        return changes[:, self._classes] / self._sizes

    def longest_step(self) -> float:
        """Errors are judged against the sizes before a step, so it must not fall far below them."""
        changes = np.zeros(len(self._state))
        changes[self._classes] = self.rates
        fastest_fall = -self._system.totals(changes)[self._system.is_stage].min(initial=0)
        return _MOST_FALL / fastest_fall if fastest_fall > 0 else math.inf

    def crosses_barrier(self, move: Floats) -> bool:
        """Whether the rates have a spike on the way, which the step's own samples have missed."""
        if np.abs(move).max(initial=0) < _SHORT_MOVE:
            return False
        rates = self.slope(np.outer(np.linspace(0, 1, _SAMPLES_ON_THE_WAY), move))
        on_line = np.linspace(rates[0], rates[-1], _SAMPLES_ON_THE_WAY)
        at_ends = np.abs(rates[[0, -1]]).max()
        is_abrupt = np.abs(np.diff(rates, 2, axis=0)).max() > _SPIKE * at_ends
        return bool(is_abrupt and np.abs(rates - on_line).max() > at_ends / 2)

    def size_of(self, error: Floats) -> float:
        whole = np.zeros(len(self._state))
        whole[self._classes] = np.abs(error)
        size = float(self._system.totals(whole).max())
        return math.inf if math.isnan(size) else size


class _Sizes:
    """Against which the error of each class is judged, as the run goes."""

    def __init__(self, system: Dynamics) -> None:
        community = Community(system)
        self._system = system
        self._peak = np.zeros(len(system.names))
        base = community.base
        feeds = np.array([community.closure(unit) for unit in np.eye(len(base), dtype=bool)])
        is_kin = feeds.T & (base | ~base[:, None])
        self._kin = is_kin & system.is_stage & system.is_stage[:, None]
        self._may_be_zero = ~system.is_stage & system.is_supplied

    def of(self, state: Floats) -> Floats:
        own = self._system.totals(np.abs(state))
        self._peak = np.maximum(self._peak, own)
        floor = np.where(self._may_be_zero, _SHARE_OF_PEAK_NEAR_ZERO, _SHARE_OF_PEAK) * self._peak
        empty = _SHARE_OF_PEAK_NEAR_ZERO * self._system.typical
        floor = np.where(self._peak < empty, empty, floor)
        kin = _SHARE_OF_KIN * (self._kin * own).max(axis=1)
        return np.maximum(own, np.maximum(floor, kin))[self._system.unit_of]
