"""Equilibria on either side of a jump in a rate, and states that slide along its threshold.

Pushed back from both sides, a state in continuous time stays on the threshold, with a mixture of
the rates of the two (Filippov 1988). It is the limit of an ordinary equilibrium, as a ramp that
stands for the jump is made narrower. Its distance from the threshold goes as the ramp's width.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from instar.arrays import Floats, Mask
from instar.errors import Undefined
from instar.lifecycle.long_run import jumps
from instar.numerics.continuation.dynamics import Dynamics
from instar.numerics.continuation.newton import Point, SteadyEquations
from instar.numerics.continuation.steady_state import SteadyState

WIDE = 0.02
"""A ramp that continuation does not step over."""
_NARROW = (4e-4, 2e-4, 1e-4)
_NARROWING = (WIDE, 0.015, 8e-3, 2e-3, *_NARROW)
_MOST_RETREATS = 6
"""Where Newton's method fails, a width half way from the last is tried first."""
_TO_NO_WIDTH = np.array([1, -6, 8]) / 3
_TO_NO_WIDTH_ROUGHLY = np.array([0, -1, 2])
"""The weights of the narrow widths in a quadratic and in a linear extrapolation."""
_MOST_REGIMES = 16
_ROUNDING = 1e-9
_REACH = 10
"""In widths: how far from a threshold a state on its ramp can be."""
_SHARP = 1e-6
_NARROWEST = 2e-7
"""Ramps are halved until the values have the first relative error, as they must be where two
thresholds are close. Differences cannot find the slope of one that is narrower than the second."""


def regimes(system: Dynamics) -> Iterator[Dynamics]:
    """The system with its conditions held, in each combination. If there are too many, those that
    are nearest to all false or to all true come first."""
    found = jumps.conditions(system.model)
    if not found:
        return
    flips = (
        {node: (node in flipped) != usual for node in found}
        for count in range(len(found) // 2 + 1)
        for flipped in itertools.combinations(found, count)
        for usual in (False, True)
    )
    for sides in itertools.islice(flips, min(2 ** len(found), _MOST_REGIMES)):
        yield system.on_same_mesh(jumps.on_sides(system.model, sides))


def with_ramps(system: Dynamics, width: float, keeps_ties: bool = False) -> Dynamics:
    typical = float(system.typical.min())
    return system.on_same_mesh(jumps.with_ramps(system.model, width, typical, keeps_ties))


class SlidingState(SteadyState):
    """Its system and roots are those of the narrowest of three ramps."""

    def __init__(self, on_ramps: Sequence[SteadyState], least_error: float = _ROUNDING) -> None:
        narrowest = on_ramps[-1]
        super().__init__(narrowest.system, narrowest.state, narrowest.present)
        self._on_ramps = on_ramps
        self._least_error = least_error
        self.limit: Floats = _TO_NO_WIDTH @ np.array([one.state for one in on_ramps])

    def _extrapolated(self, weights: Floats) -> dict[str, float]:
        values = weights @ np.array([list(one.values.values()) for one in self._on_ramps])
        return dict(zip(self._on_ramps[0].values, values.tolist(), strict=True))

    @functools.cached_property
    def errors(self) -> dict[str, float]:
        """Of the values, from the width of the ramps."""
        close, rough = map(self._extrapolated, (_TO_NO_WIDTH, _TO_NO_WIDTH_ROUGHLY))
        least = self._least_error
        return {name: abs(close[name] - rough[name]) + least * abs(close[name]) for name in close}

    def at_no_width(self, measure: Callable[[SteadyState], float]) -> tuple[float, float]:
        """The limit of a measure of the states on the ramps, and its error."""
        found = np.array([measure(one) for one in self._on_ramps])
        limit = float(_TO_NO_WIDTH @ found)
        error = abs(limit - _TO_NO_WIDTH_ROUGHLY @ found) + self._least_error * abs(limit)
        return limit, float(error)

    @functools.cached_property
    def values(self) -> dict[str, float]:
        found = self._extrapolated(_TO_NO_WIDTH)
        return {
            name: value if abs(value) > self.errors[name] else 0.0 for name, value in found.items()
        }

    @property
    def relative_error(self) -> float:
        """The largest among the stages and variables that are not zero."""
        sizes = {name: abs(self.values[name]) for name in self.names}
        return max(
            (self.errors[name] / size for name, size in sizes.items() if size), default=_ROUNDING
        )

    def moved(self, parameters: dict[str, float]) -> SlidingState:
        return SlidingState([one.moved(parameters) for one in self._on_ramps], self._least_error)

    @functools.cached_property
    def finer(self) -> SlidingState | None:
        found = [one.finer for one in self._on_ramps if one.finer]
        return SlidingState(found, self._least_error) if len(found) == len(self._on_ramps) else None

    @property
    def is_pushed_back(self) -> bool:
        """If not, the threshold only divides those that go one way from those that go the other."""
        try:
            roots = self.inner_roots
        except Undefined:
            return False
        return not ((roots.imag == 0) & (roots.real > 0)).any()


class Ramps:
    """The system with ramps of any width."""

    def __init__(self, system: Dynamics) -> None:
        self._as_written = system
        self._of_width = functools.cache(functools.partial(with_ramps, system))
        self.widest = self._of_width(WIDE)

    def narrowed(self, guess: Floats, present: Mask) -> SlidingState | None:
        """From near an equilibrium on the widest. It may turn out to lie off the threshold."""
        return self._followed(_NARROWING, guess, present)

    def widened(self, guess: Floats, present: Mask) -> SlidingState | None:
        """From a state that is already on the threshold."""
        return self._followed(_NARROW[::-1], guess, present)

    def _followed(
        self, widths: Sequence[float], guess: Floats, present: Mask
    ) -> SlidingState | None:
        waiting, retreats = list(widths), 0
        found: dict[float, Floats] = {}
        while waiting:
            width = waiting[0]
            start = Point(_predicted(found, width) if found else guess, 0.0)
            if point := SteadyEquations(self._of_width(width), present).solve(start):
                found[waiting.pop(0)] = point.state
            elif found and retreats < _MOST_RETREATS:
                retreats += 1
                waiting.insert(0, math.sqrt(width * list(found)[-1]))
            else:
                return None
        return self._sharpened({width: found[width] for width in _NARROW}, present)

    def _sharpened(self, found: dict[float, Floats], present: Mask) -> SlidingState:
        """From the states on three ramps, each half as wide as the last."""
        while True:
            widths = list(found)[-len(_NARROW) :]
            on_ramps = [SteadyState(self._of_width(w), found[w], present) for w in widths]
            state = SlidingState(on_ramps)
            is_placed = self._is_placed(state)
            if is_placed and state.relative_error < _SHARP:
                return state
            width = widths[-1] / 2
            start = Point(_predicted(found, width), 0.0)
            equations = SteadyEquations(self._of_width(width), present)
            if width < _NARROWEST or not (point := equations.solve(start)):
                return state if is_placed else SlidingState(on_ramps, _REACH * widths[-1])
            found[width] = point.state

    def _is_placed(self, state: SlidingState) -> bool:
        """Whether, within its error, a rate jumps or the state is steady without a mixture. Ramps
        that overlap lead to a place between their thresholds, where neither is so."""
        system = self._as_written
        sizes = np.abs(state.limit)
        is_none = np.array([not state.values.get(name, 1) for name in system.names])
        sizes = np.where(is_none[system.unit_of], system.spread(system.typical), sizes)
        signs = np.random.default_rng(0).choice([-1, 1], (8, len(system.names)))[:, system.unit_of]
        moves = 2 * state.relative_error * signs * sizes * state.present[system.unit_of]
        near, far = (
            system.totals(np.abs(system.change(state.limit + m) - system.change(state.limit - m)))
            for m in (moves, 10 * moves)
        )
        # Where the rates are smooth, the nearer difference is a tenth of the other.
        has_jump = (near > far / 2)[far > _ROUNDING * state.relative_error].any()
        change = system.totals(np.abs(system.change(state.limit[None])))[0]
        return bool(has_jump or (change <= far.max(axis=0))[state.present].all())


def _predicted(states: dict[float, Floats], width: float) -> Floats:
    """On the line through the last two."""
    *earlier, last = states
    if not earlier:
        return states[last]
    slope = (states[last] - states[earlier[-1]]) / (last - earlier[-1])
    return states[last] + slope * (width - last)
